"""One table from files whose columns differ: every column that any of them has, with what was missing reported."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.words import fold
from oasis_spark.errors import InputError, counted, some
from oasis_spark.notices import warn
from oasis_spark.tables.listing import Partition
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.parse import LINE
from oasis_spark.tables.text.sniff import Expect

NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Piece:
    """Files that have the same columns."""

    frame: DataFrame
    paths: list[str]


def with_partition(frame: DataFrame, partition: Partition) -> DataFrame:
    own = set(map(fold, frame.columns))
    values = {key: None if value == NO_PARTITION else value for key, value in partition if fold(key) not in own}
    return frame.select("*", *(F.lit(value).cast("string").alias(key) for key, value in values.items()))


def _common_type(kinds: set[T.DataType]) -> T.DataType | None:
    kinds = kinds - {T.NullType()} or kinds
    if len(kinds) == 1:
        return next(iter(kinds))
    if all(isinstance(kind, T.IntegralType | T.BooleanType) for kind in kinds):
        return T.LongType()
    if all(isinstance(kind, T.IntegralType | T.BooleanType | T.FloatType | T.DoubleType) for kind in kinds):
        return T.DoubleType()
    # None of these depends on the session's time zone to be written as text.
    textual = T.NumericType | T.BooleanType | T.StringType | T.DateType | T.TimestampNTZType
    return T.StringType() if all(isinstance(kind, textual) for kind in kinds) else None


def _as_type(table: InputTable, name: str, kind: T.DataType) -> Column:
    if table.find(name) is None:
        return F.lit(None).cast(kind)
    raw, own = table.typed(name)
    if isinstance(own, T.FloatType | T.DoubleType) and isinstance(kind, T.StringType):
        whole = (F.abs(raw) < 2.0**53) & (raw == F.rint(raw))
        return F.when(whole, raw.cast("long").cast("string")).otherwise(raw.cast("string"))
    return raw.cast(kind)


def union_all(frames: list[DataFrame]) -> DataFrame:
    """Stack the frames by halves, since Spark analyses the whole plan again at each union."""
    middle = len(frames) // 2
    return union_all(frames[:middle]).union(union_all(frames[middle:])) if middle else frames[0]


def union(pieces: list[Piece], source: str, expect: Expect) -> InputTable:
    tables = [InputTable.of(piece.frame, source, expect.section) for piece in pieces]
    if len(tables) == 1:
        return tables[0]
    repeated = frozenset().union(*(table.repeated for table in tables))
    names = {fold(name): name for table in reversed(tables) for name in table.names if fold(name) not in repeated}
    order = dict.fromkeys(fold(name) for table in tables for name in table.names if fold(name) in names)
    kinds, unreadable, missing = {}, {}, []
    for name in (names[key] for key in order):
        found = {table.typed(name)[1] for table in tables if table.find(name)}
        lacking = [
            path for table, piece in zip(tables, pieces, strict=True) if not table.find(name) for path in piece.paths
        ]
        if lacking and fold(name) in map(fold, expect.ids) and fold(name) not in ("arm", "cluster"):
            raise InputError(
                f'{lacking[0]}: has no column "{name}", which other files of {source} have. Move it if it is not part'
                " of the table."
            )
        if lacking:
            missing.append(f'"{name}" from {counted(len(lacking), "file")} (first: {lacking[0]})')
        if kind := _common_type(found):
            kinds[name] = kind
        else:
            listed = " and ".join(sorted(kind.simpleString() for kind in found))
            unreadable[fold(name)] = f"is {listed} in different files. Export it with one type"
    frames = [
        table.frame.select(*(_as_type(table, name, kind).alias(name) for name, kind in kinds.items()), LINE)
        for table in tables
    ]
    message = f"{source}: its files have different columns. Missing, and so read as empty: {some(missing)}."
    return replace(
        InputTable.of(union_all(frames), source, expect.section),
        repeated=repeated,
        unreadable=unreadable,
        warnings=(warn("columns_differ", message),) if missing else (),
    )
