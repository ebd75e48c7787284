"""One reader for every table: Parquet, ORC, JSON Lines, delimited text, catalog tables and DataFrames."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark import limits, progress
from oasis_spark.errors import InputError, counted
from oasis_spark.runtime.store import Entry, Store, literal, reason, store_for
from oasis_spark.tables.bulk import parse_files, parse_lines
from oasis_spark.tables.encoding import GZIP, encoding_of, gunzip
from oasis_spark.tables.parse import LINE, Dialect
from oasis_spark.tables.sniff import Expect, describe, fold, sniff
from oasis_spark.tables.table import InputTable

Source = str | DataFrame
Partition = tuple[tuple[str, str], ...]  # the key=value folders above a file
Keep = Callable[[Partition], bool]

SAMPLE_BYTES = 64_000
SMALL_FILE_BYTES = 4_000_000  # read whole, so that a quoted cell may hold a line end anywhere
_CORRUPT = "_oasis_corrupt"
_DAMAGED = re.compile(
    r"(?:error while reading file|cannot be converted in file|footer for file:?) (?!\S*/_staging/)(\S+?)\.?\s"
)
_TABLE_NAME = re.compile(r"(\w+|`(?:[^`]|``)+`)(\.(\w+|`(?:[^`]|``)+`))*")


def read_table(spark: SparkSession, source: Source, expect: Expect, keep: Keep | None = None) -> InputTable:
    """`keep` rules out partitions, so that none of their files is opened here. The caller still filters the rows."""
    if not isinstance(source, str):
        folders = re.findall(r"/([^/=]+)=[^/]*(?=/)", next(iter(source.inputFiles()), "")) if keep else []
        return replace(InputTable.of(source, expect.section, expect.section), partitions=frozenset(map(fold, folders)))
    if source.startswith("table:"):
        return _catalog_table(spark, source, expect)
    store = store_for(spark)
    roots = _roots(store, source)
    files = _files(store, roots, source, keep)
    # With every partition ruled out, any file will do to show the columns of the empty result.
    first = next(files, None) or next(_files(store, roots, source, None), None)
    if first is None:
        raise InputError(f"{source}: is empty. There are no {expect.section} to read.")
    try:
        kind = _format(store, first[0])
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if kind == "text":
        table = _text_table(spark, store, [first, *files], source, expect)
    else:
        table = _typed_table(spark, kind, roots, first[0], source, expect)
    return replace(table, partitions=frozenset(fold(key) for key, _ in first[1]))


def _typed_table(
    spark: SparkSession, kind: str, roots: list[Entry], first: Entry, source: str, expect: Expect
) -> InputTable:
    reader = spark.read.format(kind)
    try:
        if kind == "json":
            reader = reader.option("columnNameOfCorruptRecord", _CORRUPT).option("inferTimestamp", False)
        else:
            # Left to itself, Spark would take the schema from a file that may lie outside the window.
            reader = reader.schema(spark.read.format(kind).load(literal(first.path)).schema)
        frame = reader.load([literal(root.path) for root in roots])
    except Exception as error:  # Spark wraps a damaged footer in a different class in each version
        nanos = "Write times in microseconds, or set spark.sql.legacy.parquet.nanosAsLong to true."
        cure = nanos if "NANOS" in str(error) else "Export it again."
        raise InputError(f"{source}: cannot be read as {kind} ({reason(error)}). {cure}") from None
    if _CORRUPT not in frame.columns:
        return InputTable.of(frame, source, expect.section)
    # Spark parses only the fields that a query names, and so finds broken lines only in a cached copy.
    broken = F.concat(F.lit("is not one JSON object: "), F.col(_CORRUPT))
    return InputTable.of(frame.cache().withColumn(LINE, broken).drop(_CORRUPT), source, expect.section)


@contextmanager
def refusing_damaged_files() -> Iterator[None]:
    """A damaged file among many shows only when a task opens it, in whichever query comes first."""
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        if found := _DAMAGED.search(str(error)):
            raise InputError(
                f"{found[1]}: cannot be read. It is damaged, or unlike the table's other files. Export it again."
            ) from None
        raise


def table_name(name: str, setting: str) -> str:
    if not _TABLE_NAME.fullmatch(name):
        raise InputError(
            f'{setting}: "{name}" is not a table name. Write it as database.table, with backticks if needed.'
        )
    return name


def _catalog_table(spark: SparkSession, source: str, expect: Expect) -> InputTable:
    name = table_name(source.removeprefix("table:"), source)
    try:
        table = InputTable.of(spark.table(name), source, expect.section)
        columns = spark.catalog.listColumns(name)
    except AnalysisException as error:
        raise InputError(f"{source}: {reason(error)}") from None
    return replace(table, partitions=frozenset(fold(column.name) for column in columns if column.isPartition))


def _roots(store: Store, source: str) -> list[Entry]:
    found = store.entry(source) if source else None
    if found and found.hidden and not found.folder:
        raise InputError(f"{source}: Spark skips files whose names start with a dot or an underscore. Rename it.")
    roots = [found] if found else [entry for entry in store.matching(source or " ") if not entry.hidden]
    if not roots:
        raise InputError(f"{source}: no such file or folder. Check the path.")
    return roots


def _files(
    store: Store, entries: Iterable[Entry], source: str, keep: Keep | None, above: Partition = ()
) -> Iterator[tuple[Entry, Partition]]:
    for entry in entries:
        if not entry.folder:
            if entry.size:
                yield entry, above
            continue
        children = store.children(entry.path)
        if any(child.name in ("_delta_log", ".hoodie") for child in children):
            raise InputError(
                f"{source}: is a Delta or Hudi table, whose files include deleted rows. Read it as table:NAME."
            )
        for child in children:
            if not child.hidden:
                key, is_partition, value = child.name.partition("=")
                below = (*above, (unquote(key), unquote(value))) if is_partition and child.folder else above
                if keep is None or keep(below):
                    yield from _files(store, [child], source, keep, below)


def _head(store: Store, file: Entry, size: int) -> tuple[bytes, bool]:
    """The start of the content, and whether that is all of it."""
    head = gunzip(store.read(file.path, size), size, file.size <= size)
    return head, file.size <= size and len(head) < size


def _format(store: Store, file: Entry) -> str:
    head, _ = _head(store, file, 4096)
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"ORC") and b"\0" in head:
        return "orc"
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a spreadsheet or a zip archive. Save the table as CSV.")
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb'\[\s*\{|\{\s*\n\s*"', start):
        raise InputError("is one JSON document. Write JSON Lines: one object on each line.")
    if re.match(rb'\{\s*"', start):
        encoding = encoding_of(head)
        if encoding not in ("ascii", "utf-8"):
            raise InputError(f"is JSON in {encoding}, but JSON Lines is UTF-8. Save it as UTF-8.")
        return "json"
    return "text"


def _dialect(store: Store, file: Entry, expect: Expect) -> tuple[Dialect | None, bool]:
    """The file's dialect, and whether it has to be read whole."""
    head, whole = _head(store, file, SAMPLE_BYTES)
    if not whole and head.count(b"\n") + head.count(b"\r") < 100:
        head, whole = _head(store, file, 4 * limits.LINE_BYTES)
    dialect = sniff(head, whole, expect)
    zipped = store.read(file.path, 2) == GZIP
    # Spark goes by the name to unzip, and splits lines only at a one-byte line end.
    awkward = zipped != file.name.endswith(".gz") or (
        dialect and (dialect.multiline or "\n".encode(dialect.encoding) != b"\n")
    )
    if awkward and file.size > limits.WHOLE_FILE_BYTES:
        raise InputError(
            f"cannot be split into lines, and is over the {limits.WHOLE_FILE_BYTES:,} bytes that can be read whole. "
            "Save it as UTF-8 with one row on each line, or as Parquet."
        )
    return dialect, bool(awkward) or file.size <= SMALL_FILE_BYTES


def _text_table(
    spark: SparkSession, store: Store, files: list[tuple[Entry, Partition]], source: str, expect: Expect
) -> InputTable:
    alike: dict[tuple[Dialect, bool, Partition], list[str]] = defaultdict(list)
    problems = []
    for file, partition in files:
        try:
            dialect, whole = _dialect(store, file, expect)
        except InputError as error:
            problems.append(f"{source if len(files) == 1 else file.path}: {error}")
            continue
        if dialect:
            alike[dialect, whole, partition].append(file.path)
    if problems or not alike:
        raise InputError(*problems[:10] or [f"{source}: is empty. There are no {expect.section} to read."])

    tables = []
    for (dialect, whole, partition), paths in alike.items():
        frame = _parsed(spark, paths, dialect, whole).toDF(*dialect.names, LINE)
        added = {key: F.lit(value) for key, value in partition if fold(key) not in map(fold, dialect.names)}
        tables.append(InputTable.of(frame.select("*", *(v.alias(k) for k, v in added.items())), source, expect.section))
    first, dialects = tables[0], [dialect for dialect, _, _ in alike]
    frames = []
    for table, paths in zip(tables, alike.values(), strict=True):
        if odd := {*map(fold, table.names)} ^ {*map(fold, first.names)}:
            raise InputError(
                f'{source}: its files have different columns ("{min(odd)}" is in only one of {paths[0]} and '
                f"{next(iter(alike.values()))[0]}). Give every file the same columns, or point at fewer files."
            )
        frames.append(table.frame.select(*(table.typed(name)[0].alias(name) for name in first.frame.columns)))

    def named(kind: str, agree: Callable[[Iterable[bool]], bool]) -> frozenset[str]:
        sets = [{fold(dialect.names[k]) for k in getattr(dialect, kind)} for dialect in dialects]
        return frozenset(name for name in first.names if agree(fold(name) in names for names in sets))

    found = "; ".join(dict.fromkeys(map(describe, dialects)))
    progress.note(f"{source}: {counted(len(files), 'file') + ', ' if len(files) > 1 else ''}{found}")
    frame = reduce(lambda above, below: above.union(below), frames)
    return replace(first, frame=frame, numbers=named("numbers", all), booleans=named("booleans", any), parsed=True)


def _parsed(spark: SparkSession, paths: list[str], dialect: Dialect, whole: bool) -> DataFrame:
    schema = ", ".join(f"{name} string" for name in [*(f"c{k}" for k in range(len(dialect.names))), LINE])
    patterns = [literal(path) for path in paths]
    if whole:
        files = spark.read.format("binaryFile").load(patterns).select("content")
        return files.mapInArrow(lambda batches: parse_files(batches, dialect), schema)
    # As bytes, because Spark's text is UTF-8 only by assumption.
    lines = spark.read.text(patterns).select(F.col("value").cast("binary"))
    return lines.mapInArrow(lambda batches: parse_lines(batches, dialect), schema)
