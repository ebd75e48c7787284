"""Parquet, ORC and JSON Lines files as DataFrames. Spark is given the files themselves, so it can skip none."""

import datetime as dt
import io
import struct
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from py4j.protocol import Py4JJavaError
from pyarrow import orc
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_type

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.errors import InputError, StoreError
from oasis_spark.runtime.failures import explained, load_files
from oasis_spark.runtime.files import Entry, Store, literal, reason
from oasis_spark.tables import json_maps, json_shape
from oasis_spark.tables.listing import DataFile
from oasis_spark.tables.storage import with_orc_times
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.parse import LINE
from oasis_spark.tables.text.sniff import Expect
from oasis_spark.tables.union import NO_PARTITION, Piece, union, with_partition

_CORRUPT = "_oasis_corrupt"
_FOOTER_BYTES = 64_000
_LONGEST_ORC_FOOTER = 32_000_000
_THREADS = 8
# The types that a partition may have besides text, each with how a value of that type is written.
_SPELLINGS: dict[T.DataType, Callable[[str], str]] = {
    T.LongType(): lambda text: str(np.int64(int(text))),
    T.DateType(): lambda text: dt.date.fromisoformat(text).isoformat(),
    T.TimestampNTZType(): lambda text: f"{dt.datetime.fromisoformat(text):%Y-%m-%d %H:%M:%S}",
}
_NANOS_AS_LONG = "spark.sql.legacy.parquet.nanosAsLong"


def _parquet_schema(store: Store, file: Entry) -> tuple[str, pa.Schema, int]:
    """Return the file's own description of its columns, their Arrow types, and its number of rows."""
    tail = store.read(file.path, start=max(file.size - _FOOTER_BYTES, 0))
    if (
        tail.endswith(b"PAR1")
        and len(tail) >= 8
        and len(tail) < (size := struct.unpack("<I", tail[-8:-4])[0] + 8) <= file.size
    ):
        tail = store.read(file.path, start=file.size - size)
    try:
        footer = pq.read_metadata(io.BytesIO(tail))
        return str(footer.schema).partition("{")[2], footer.schema.to_arrow_schema(), footer.num_rows
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{file.path}: cannot be read as parquet ({reason(error)}). Export it again.") from None


def _orc_schema(store: Store, file: Entry) -> tuple[str, pa.Schema, int]:
    """Return the same for an ORC file. Only a footer that is unusually long takes a second read."""
    for size in (_FOOTER_BYTES, _LONGEST_ORC_FOOTER):
        try:
            footer = orc.ORCFile(io.BytesIO(store.read(file.path, start=max(file.size - size, 0))))
            return (
                footer.schema.to_string(show_field_metadata=True, truncate_metadata=False),
                footer.schema,
                footer.nrows,
            )
        except StoreError:
            raise
        except (pa.ArrowException, OSError) as error:
            cause = reason(error)
    raise InputError(f"{file.path}: cannot be read as orc ({cause}). Export it again.")


def _is_nanoseconds(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) and kind.unit == "ns")


def _plain_type(spark: SparkSession, kind: pa.DataType) -> T.DataType | None:
    """Return Spark's type for a column that it can surely read."""
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    if pa.types.is_struct(kind):
        fields = [T.StructField(each.name, own) for each in kind if (own := _plain_type(spark, each.type))]
        return T.StructType(fields) if fields else None
    if pa.types.is_map(kind):
        key, value = _plain_type(spark, kind.key_type), _plain_type(spark, kind.item_type)
        return T.MapType(key, value) if key is not None and value is not None else None
    if pa.types.is_list(kind) or pa.types.is_large_list(kind):
        return None if (element := _plain_type(spark, kind.value_type)) is None else T.ArrayType(element)
    if _is_nanoseconds(kind):
        return T.LongType() if spark.conf.get(_NANOS_AS_LONG, "false") == "true" else None
    if pa.types.is_timestamp(kind):
        return T.TimestampType() if kind.tz else T.TimestampNTZType()
    if pa.types.is_unsigned_integer(kind):
        return {8: T.ShortType(), 16: T.IntegerType(), 32: T.LongType()}.get(kind.bit_width, T.DecimalType(20, 0))
    plain = (
        "signed_integer",
        "float32",
        "float64",
        "boolean",
        "string",
        "large_string",
        "binary",
        "date32",
        "decimal128",
    )
    return from_arrow_type(kind) if any(getattr(pa.types, f"is_{name}")(kind) for name in plain) else None


def _readable_schema(
    spark: SparkSession, kind: str, file: Entry, arrow: pa.Schema
) -> tuple[T.StructType, dict[str, str]]:
    """Return Spark's types for the columns that it can read, and the reason why it cannot read each of the others."""
    try:
        return spark.read.format(kind).load(literal(file.path)).schema, {}
    except (PySparkException, Py4JJavaError) as error:
        if "PARQUET_TYPE_" not in str(error) and "Parquet type" not in str(error):
            raise
    fields, unreadable = [], {}
    for column in arrow:
        if plain := _plain_type(spark, column.type):
            fields.append(T.StructField(column.name, plain))
            continue
        cure = "Export it as text. For an id, that is the very text that the ranker hashes"
        if _is_nanoseconds(column.type):
            cure = f"Write times in microseconds, or set {_NANOS_AS_LONG} to true"
        unreadable[fold(column.name)] = f"has the type {column.type}, which Spark cannot read. {cure}"
    return T.StructType(fields), unreadable


def _with_fields_of(kind: T.DataType, other: T.DataType) -> T.DataType:
    """Give each struct within a type the fields that only the other type has there, in an order that both share."""
    if isinstance(kind, T.ArrayType) and isinstance(other, T.ArrayType):
        return T.ArrayType(_with_fields_of(kind.elementType, other.elementType))
    if isinstance(kind, T.MapType) and isinstance(other, T.MapType):
        return T.MapType(kind.keyType, _with_fields_of(kind.valueType, other.valueType))
    if not (isinstance(kind, T.StructType) and isinstance(other, T.StructType)):
        return kind
    own, theirs = ({field.name: field.dataType for field in each} for each in (kind, other))
    both = theirs | {name: _with_fields_of(each, theirs.get(name, each)) for name, each in own.items()}
    return T.StructType([T.StructField(name, both[name]) for name in sorted(both)])


def _with_all_fields(schemas: dict[str, T.StructType | None]) -> dict[str, T.StructType | None]:
    """Give each file's nested columns the fields that other files have in them, which Spark then reads as empty."""
    columns = [field for schema in schemas.values() for field in schema or ()]
    kinds = defaultdict(set)
    for field in columns:
        kinds[fold(field.name)].add(field.dataType)

    def widened(field: T.StructField) -> T.StructField:
        others = sorted(kinds[fold(field.name)], key=str)
        return T.StructField(field.name, reduce(_with_fields_of, others, field.dataType)) if others[1:] else field

    return {key: schema and T.StructType(list(map(widened, schema))) for key, schema in schemas.items()}


def _partition_types(files: list[DataFile]) -> dict[str, T.DataType]:
    """Return, by folded key, a type that keeps every folder's name as it is spelt. Spark would take 007 for 7."""
    values: dict[str, set[str]] = defaultdict(set)
    for key, value in (pair for file in files for pair in file.partition):
        values[fold(key)] |= {value} - {NO_PARTITION}
    return {
        key: next((kind for kind, spell in _SPELLINGS.items() if _all_spelt(found, spell)), T.StringType())
        for key, found in values.items()
    }


def _all_spelt(values: set[str], spell: Callable[[str], str]) -> bool:
    try:
        return all(spell(value) == value for value in values)
    except (ValueError, OverflowError):
        return False


def _load(
    spark: SparkSession, kind: str, files: list[DataFile], schema: T.StructType | None, folders: dict[str, T.DataType]
) -> DataFrame:
    """Load files as one DataFrame.

    The files must share a base and the keys of their partitions, whose types are among `folders`.
    """
    reader, first, paths = spark.read.format(kind), files[0], [file.entry.path for file in files]
    if kind == "json":
        reader = reader.option("columnNameOfCorruptRecord", _CORRUPT).option("inferTimestamp", False)
    if schema is None:
        schema = load_files(reader.option("recursiveFileLookup", True), paths).schema
    reader = reader.option("recursiveFileLookup", not first.base)
    if first.base:
        keys = {fold(key): key for key, _ in first.partition[len(first.above_base) :]}
        own = [field for field in schema if fold(field.name) not in keys]
        schema = T.StructType([*own, *(T.StructField(key, folders[folded]) for folded, key in keys.items())])
        reader = reader.option("basePath", first.base)
    frame = load_files(reader.schema(schema), paths)
    if _CORRUPT in frame.columns:
        # Spark parses only the fields that a query names, so the column of broken lines is made to name them all.
        nothing_of_all = F.substring(F.to_json(F.struct("*")), 1, 0)
        broken = F.concat(F.lit("is not one JSON object: "), F.col(_CORRUPT), nothing_of_all)
        frame = frame.withColumn(LINE, F.when(F.col(_CORRUPT).isNotNull(), broken)).drop(_CORRUPT)
    return with_partition(frame, first.above_base)


def _pieces(load: Callable[[list[DataFile]], DataFrame], files: list[DataFile]) -> list[Piece]:
    try:
        return [Piece(load(files), [file.entry.path for file in files])]
    except AnalysisException as error:
        if "COLUMN_ALREADY_EXISTS" not in str(error) or len(files) == 1:
            raise
    # JSON files that spell a name in different cases cannot be loaded together.
    middle = len(files) // 2
    return _pieces(load, files[:middle]) + _pieces(load, files[middle:])


def _json_schema(spark: SparkSession, files: list[DataFile], source: str, expect: Expect) -> T.StructType | None:
    """Return the types of JSON that has a map, and otherwise None, for Spark to find them."""
    lines = spark.read.option("recursiveFileLookup", True).text([literal(file.entry.path) for file in files])
    first = [row[0] for row in lines.take(json_maps.SAMPLE_LINES)] if json_maps.may_have_maps(expect) else []
    if schema := json_maps.schema_with_maps(first, expect):
        return schema.add(_CORRUPT, T.StringType())
    _require_plain_json(lines, source)
    return None


def _require_plain_json(lines: DataFrame, source: str) -> None:
    """Refuse JSON that is nested too deeply or has too many keys. This takes a pass over the files."""
    shapes = lines.select(F.col("value").cast("binary")).mapInArrow(json_shape.shapes, json_shape.SCHEMA)
    depth, keys = shapes.agg(F.max("depth"), F.count_distinct("key")).collect()[0]
    cure = "Export only the columns that are needed."
    if (depth or 0) > limits.JSON_DEPTH:
        raise InputError(f"{source}: has a field nested {depth:,} deep, and the limit is {limits.JSON_DEPTH}. {cure}")
    if keys > limits.JSON_KEYS:
        raise InputError(f"{source}: has more distinct keys than the limit of {limits.JSON_KEYS:,}. {cure}")


def read_typed(
    spark: SparkSession, store: Store, kind: str, files: list[DataFile], source: str, expect: Expect
) -> InputTable:
    """Read Parquet, ORC or JSON Lines files as one table.

    Spark would take one file's columns for all, so each file's own are read first. In JSON it finds them itself.
    """
    schemas: dict[str, T.StructType | None] = {"": None}
    unreadable: dict[str, str] = {}
    wall_clocks: dict[str, set[str]] = {}
    times, indexes, signatures, rows = set(), set(), [""] * len(files), 0
    with explained(source, kind), ThreadPoolExecutor(_THREADS) as threads:
        if kind == "json":
            schemas[""] = _json_schema(spark, files, source, expect)
        else:
            describe = _orc_schema if kind == "orc" else _parquet_schema
            footers = threads.map(lambda file: describe(store, file.entry), files)
            for k, (signature, arrow, count) in enumerate(footers):
                signatures[k], rows = signature, rows + count
                if signature not in schemas:
                    schemas[signature], reasons = _readable_schema(spark, kind, files[k].entry, arrow)
                    if kind == "orc":
                        wall_clocks[signature] = {fold(each.name) for each in arrow if each.type == pa.timestamp("ns")}
                    unreadable |= reasons
                    times |= {
                        fold(column.name)
                        for column in arrow
                        if pa.types.is_temporal(column.type) and not pa.types.is_duration(column.type)
                    }
                    indexes |= {
                        fold(name)
                        for name in (arrow.pandas_metadata or {}).get("index_columns", [])
                        if isinstance(name, str)
                    }

        alike, schemas = defaultdict(list), _with_all_fields(schemas)
        for file, signature in zip(files, signatures, strict=True):
            alike[signature, file.base, file.above_base, tuple(key for key, _ in file.partition)].append(file)
        pieces, folders = [], _partition_types(files)
        for (signature, *_), group in alike.items():
            for piece in _pieces(partial(_load, spark, kind, schema=schemas[signature], folders=folders), group):
                pieces.append(replace(piece, frame=with_orc_times(piece.frame, wall_clocks.get(signature, set()))))
    table = replace(union(pieces, source, expect), rows=None if kind == "json" else rows)
    return replace(table, unreadable=table.unreadable | unreadable, times=frozenset(times), indexes=frozenset(indexes))
