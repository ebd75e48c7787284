"""Files of delimited text as DataFrames. Each file has a dialect of its own."""

import gzip
import io
import zlib
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common import limits, progress
from oasis_spark.common.words import fold
from oasis_spark.errors import InputError, counted
from oasis_spark.runtime.failures import load_files
from oasis_spark.runtime.files import Entry, Store
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.tables.listing import DataFile, Partition, head_of
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.text.encoding import GZIP
from oasis_spark.tables.text.parse import LINE, Dialect, parse_files, parse_frames, parse_lines
from oasis_spark.tables.text.sniff import Expect, describe, sniff
from oasis_spark.tables.union import Piece, union, with_partition

# ----------------------------------------------------------------------------------------------------------------------
# Lines too long for Spark, found before it reads them. It holds a line whole, and would run out of memory.

_STRIDE = 16_000_000  # between looks at a plain file. A shorter line does no harm, and is refused with its row
_MOST_LOOKS = 4_000  # over all of a table's files
_GLANCE = 8_000
_ZIPPED_BYTES = 64_000_000  # of a table, that are unzipped here to be looked at
_CHUNK = 1_000_000
_THREADS = 8


def _too_long(file: Entry) -> InputError:
    return InputError(
        f"{file.path}: has a line longer than the limit of {limits.LINE_BYTES:,} bytes. Give each row its own line."
    )


def _ends_a_line(data: bytes) -> bool:
    return b"\n" in data or b"\r" in data


def _look_at(store: Store, file: Entry, start: int) -> None:
    if not _ends_a_line(store.read(file.path, _GLANCE, start)):
        window = store.read(file.path, limits.LINE_BYTES + 1, start)
        if len(window) > limits.LINE_BYTES and not _ends_a_line(window):
            raise _too_long(file)


def _unzipped_size(store: Store, file: Entry) -> int:
    """Return the size of a gzipped file's content. Damage ends the look, and is left for the reader to report."""
    size = since_line_end = 0
    with suppress(EOFError, gzip.BadGzipFile, zlib.error), gzip.open(io.BytesIO(store.read(file.path))) as content:
        while text := content.read(_CHUNK):
            size += len(text)
            since_line_end = 0 if _ends_a_line(text) else since_line_end + len(text)
            if since_line_end > limits.LINE_BYTES:
                raise _too_long(file)
            if size > max(limits.ZIP_RATIO * file.size, _ZIPPED_BYTES):
                raise InputError(
                    f"{file.path}: unzips to over {limits.ZIP_RATIO} times its size, which no table of data does."
                    " Remove its blank or repeated lines, or unzip it first."
                )
    return size


def require_short_lines(store: Store, files: list[Entry]) -> dict[str, int]:
    """Refuse a file with a line that is too long.

    Return, by path, the unzipped size of each gzipped file that it looked through.

    The work is bounded whatever the table's size, so in a very large table a long line can be missed.
    """
    with ThreadPoolExecutor(_THREADS) as threads:
        are_zipped = list(threads.map(lambda file: store.read(file.path, len(GZIP)) == GZIP, files))
        plain = [file for file, is_zipped in zip(files, are_zipped, strict=True) if not is_zipped]
        stride = max(_STRIDE, sum(file.size for file in plain) // _MOST_LOOKS)
        looks = [threads.submit(_look_at, store, file, at) for file in plain for at in range(stride, file.size, stride)]
        for look in looks:
            look.result()
    zipped = [file for file, is_zipped in zip(files, are_zipped, strict=True) if is_zipped]
    sizes, budget = {}, _ZIPPED_BYTES
    for file in sorted(zipped, key=lambda file: (file.size, file.path)):
        budget -= file.size
        if budget >= 0:
            sizes[file.path] = _unzipped_size(store, file)
    return sizes


SAMPLE_BYTES = 64_000
SMALL_FILE_BYTES = 4_000_000  # read whole, so that a quoted cell may hold a line end anywhere
_SMALL_UNZIPPED_BYTES = 32_000_000


def _dialect(store: Store, file: Entry, expect: Expect, unzipped: int | None) -> tuple[Dialect | None, bool]:
    """Return the file's dialect, and whether it has to be read whole. `unzipped` is its size, if that is known."""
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
    """Read files of delimited text as one table. `unzipped` comes from `require_short_lines`."""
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
        """Say whether the column is marked so, in each dialect that has it."""
        return [k in getattr(d, kind) for d in dialects for k, own in enumerate(d.names) if fold(own) == fold(name)]

    found = "; ".join(dict.fromkeys(map(describe, dialects)))
    progress.note(f"{source}: {counted(len(files), 'file') + ', ' if len(files) > 1 else ''}{found}")
    # A file in which a column is empty takes it for numbers, so it has no say against a file that finds booleans.
    numbers = frozenset(name for name in table.names if marked("numbers", name) and all(marked("numbers", name)))
    booleans = frozenset(name for name in table.names if any(marked("booleans", name)))
    return replace(table, numbers=numbers, booleans=booleans, parsed=True)
