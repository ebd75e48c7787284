"""Files of delimited text as DataFrames. Each file has a dialect of its own."""

from collections import defaultdict
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common import limits, progress
from oasis_spark.common.names import fold
from oasis_spark.errors import InputError, counted
from oasis_spark.runtime.failures import load_files
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.runtime.store import Entry, Store
from oasis_spark.tables.formats import head_of
from oasis_spark.tables.listing import DataFile, Partition
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.bulk import parse_files, parse_frames, parse_lines
from oasis_spark.tables.text.encoding import GZIP
from oasis_spark.tables.text.parse import LINE, Dialect
from oasis_spark.tables.text.sniff import Expect, describe, sniff
from oasis_spark.tables.union import Piece, union, with_partition

SAMPLE_BYTES = 64_000
SMALL_FILE_BYTES = 4_000_000  # read whole, so that a quoted cell may hold a line end anywhere
_SMALL_UNZIPPED_BYTES = 32_000_000


def _dialect(store: Store, file: Entry, expect: Expect, unzipped: int | None) -> tuple[Dialect | None, bool]:
    """The file's dialect, and whether it has to be read whole. `unzipped` is its size, if that is known."""
    head, whole = head_of(store, file, SAMPLE_BYTES)
    if not whole and head.count(b"\n") + head.count(b"\r") < 100:
        head, whole = head_of(store, file, 4 * limits.LINE_BYTES)
    dialect = sniff(head, whole, expect)
    zipped = store.read(file.path, 2) == GZIP
    # Spark goes by the name to unzip, and splits lines only at a one-byte line end.
    awkward = zipped != file.name.endswith(".gz") or (
        dialect and (dialect.multiline or "\n".encode(dialect.encoding) != b"\n")
    )
    if awkward and (unzipped or file.size) > limits.WHOLE_FILE_BYTES:
        raise InputError(
            f"cannot be split into lines, and is over the {limits.WHOLE_FILE_BYTES:,} bytes that can be read whole. "
            "Save it as UTF-8 with one row on each line, or as Parquet."
        )
    unzips_small = not zipped or (unzipped is not None and unzipped <= _SMALL_UNZIPPED_BYTES)
    return dialect, bool(awkward) or (file.size <= SMALL_FILE_BYTES and unzips_small)


def _parsed(spark: SparkSession, paths: list[str], dialect: Dialect, whole: bool) -> DataFrame:
    schema = ", ".join(f"{name} string" for name in [*(f"c{k}" for k in range(len(dialect.names))), LINE])
    if whole:
        files = load_files(spark.read.format("binaryFile"), paths).select("content")
        return files.mapInArrow(lambda batches: parse_files(batches, dialect), schema)
    # As bytes, because Spark's text is UTF-8 only by assumption.
    lines = load_files(spark.read.format("text"), paths).select(F.col("value").cast("binary"))
    if any(path.endswith(".gz") for path in paths):
        # Spark does not split such a file, so nothing else bounds the bytes in a batch of its lines.
        line = F.concat("value", F.lit(b"\n"))
        starts = F.sequence(F.lit(1), F.length(line), F.lit(FRAME_BYTES))
        frames = lines.select(F.explode(F.transform(starts, lambda start: line.substr(start, F.lit(FRAME_BYTES)))))
        return frames.mapInArrow(lambda batches: parse_frames(batches, dialect), schema)
    return lines.mapInArrow(lambda batches: parse_lines(batches, dialect), schema)


def read_text(
    spark: SparkSession, store: Store, files: list[DataFile], source: str, expect: Expect, unzipped: dict[str, int]
) -> InputTable:
    """`unzipped` is of `require_short_lines`."""
    alike: dict[tuple[Dialect, bool, Partition], list[str]] = defaultdict(list)
    problems = []
    for file in files:
        try:
            dialect, whole = _dialect(store, file.entry, expect, unzipped.get(file.entry.path))
        except InputError as error:
            problems.append(f"{source if len(files) == 1 else file.entry.path}: {error}")
            continue
        if dialect:
            alike[dialect, whole, file.partition].append(file.entry.path)
    if problems or not alike:
        raise InputError(*problems[:10] or [f"{source}: is empty. There are no {expect.section} to read."])

    pieces = [
        Piece(with_partition(_parsed(spark, paths, dialect, whole).toDF(*dialect.names, LINE), partition), paths)
        for (dialect, whole, partition), paths in alike.items()
    ]
    table, dialects = union(pieces, source, expect), [dialect for dialect, _, _ in alike]

    def marked(kind: str, name: str) -> list[bool]:
        """For each dialect that has the column."""
        return [k in getattr(d, kind) for d in dialects for k, own in enumerate(d.names) if fold(own) == fold(name)]

    found = "; ".join(dict.fromkeys(map(describe, dialects)))
    progress.note(f"{source}: {counted(len(files), 'file') + ', ' if len(files) > 1 else ''}{found}")
    # A file in which a column is empty takes it for numbers, so it has no say against a file that finds booleans.
    numbers = frozenset(name for name in table.names if marked("numbers", name) and all(marked("numbers", name)))
    booleans = frozenset(name for name in table.names if any(marked("booleans", name)))
    return replace(table, numbers=numbers, booleans=booleans, parsed=True)
