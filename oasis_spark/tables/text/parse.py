"""Lines of delimited text to Arrow columns. The driver runs this on a sample, and executors on the bulk."""

import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from oasis_spark.common import limits
from oasis_spark.errors import InputError
from oasis_spark.tables.spellings import DOUBTFUL_DOT, NULL_MARKERS, WHOLE_FLOAT
from oasis_spark.tables.text.encoding import decode, gunzip

LINE = "_oasis_line"  # null for a row of data, empty for a skipped line, or what is wrong with the line
_STAND_IN = "\x1f"  # stands in for separators that the CSV parser cannot take

GROUPED_BY_COMMA = r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$"
GROUPED_BY_DOT = r"^[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?$"
DECIMAL_COMMA = r"^[+-]?\d*,\d+([eE][+-]?\d+)?$"
AMBIGUOUS = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$"  # 1,234 and 1.234
NETWORKX = r"^(?P<c0>\S+)\s+(?P<c1>\S+)\s+(?P<c2>\{.*\})$"


@dataclass(frozen=True)
class Dialect:
    section: str  # of the settings, for messages
    encoding: str
    separator: str  # " " is any run of spaces and tabs
    names: tuple[str, ...]
    header: bool
    skip: tuple[str, ...] = ()  # the header and the lines above it
    comments: str = "#%"
    comments_certain: bool = False  # the settings named the markers
    networkx: bool = False  # two ids, then a dictionary that holds the other columns
    padded_quotes: bool = False
    multiline: bool = False
    ids: tuple[int, ...] = ()
    float_ids: tuple[int, ...] = ()  # id columns of whole numbers, in which 42.0 is 42
    floats_seen: bool = False
    numbers: tuple[int, ...] = ()
    booleans: tuple[int, ...] = ()
    decimal: str | None = None
    decimal_certain: bool = False


def split_lines(text: str) -> pa.Array:
    lines = pc.split_pattern(pa.array([text.replace("\r\n", "\n").replace("\r", "\n")], pa.large_string()), "\n").values
    return (lines[:-1] if lines[-1].as_py() == "" else lines).cast(pa.string())


def _matches(values: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(values, pattern)


def _blank_pattern(separator: str) -> str:
    return f'^[\\s"\\x1a{re.escape(separator.strip())}]*$'


def _fields(lines: pa.Array, dialect: Dialect) -> tuple[list[pa.Array], list[str]]:
    """Return the columns of those lines that have the right number of fields, and a fault for each of the others."""
    width, separator, faults = len(dialect.names), dialect.separator, []
    if dialect.networkx:  # its attributes are a Python dict on every line, which no reader of CSV can split
        fits = _matches(lines, NETWORKX)
        faults = [
            f"is not two ids and a dictionary: {line[:100]}" for line in lines.filter(pc.invert(fits)).to_pylist()
        ]
        first, second, attributes = pc.extract_regex(lines.filter(fits), NETWORKX).flatten()
        value = r"""['"]\s*:\s*(?:np\.\w+\()?(?P<v>'[^']*'|"[^"]*"|[^,})]*)"""
        found = [
            pc.extract_regex(attributes, r"""[{,]\s*['"]""" + re.escape(name) + value) for name in dialect.names[2:]
        ]
        return [first, second, *(pc.utf8_trim(column.flatten()[0], "'\"") for column in found)], faults
    if separator == " ":
        joined = pc.replace_substring_regex(
            pc.utf8_trim_whitespace(lines), r'("(?:[^"]|"")*"|\S+)\s*', rf"\1{_STAND_IN}"
        )
        lines, separator = pc.utf8_rtrim(joined, _STAND_IN), _STAND_IN
    elif len(separator.encode()) > 1:  # such as "::". Arrow splits only at one byte
        lines, separator = pc.replace_substring(lines, separator, _STAND_IN), _STAND_IN
    if dialect.padded_quotes:
        lines = pc.replace_substring_regex(lines, f'(^|{re.escape(separator)}) +"', r'\1"')
    if not len(lines):
        return [lines] * width, faults

    def ragged(row: csv.InvalidRow) -> str:
        text = row.text[:100].replace(_STAND_IN, dialect.separator)
        faults.append(f"has {row.actual_columns} fields where {width} are expected: {text}")
        return "skip"

    data = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer().to_pybytes() + b"\n"
    names = [f"c{k}" for k in range(width)]
    table = csv.read_csv(
        io.BytesIO(data),
        csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(delimiter=separator, newlines_in_values=True, invalid_row_handler=ragged),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    columns = [column.combine_chunks() for column in table.columns]
    if len(table) + len(faults) < len(lines):
        # Some quoted field ran over a line end. That is fine in a note, but an open quote swallows whole rows.
        swallowed = not dialect.multiline or data.count(b'"') % 2
        for k, column in enumerate(columns):
            if swallowed or k in dialect.ids:
                spanning = column.filter(pc.match_substring(column, "\n")).to_pylist()
                faults += [f"has a quote that is not closed on its line: {value[:60]!r}" for value in spanning]
    return [
        pc.replace_substring(c, _STAND_IN, dialect.separator) if separator == _STAND_IN else c for c in columns
    ], faults


def _plain_numbers(values: pa.Array, dialect: Dialect) -> pa.Array:
    """Rewrite decimal commas and grouped digits as Spark reads numbers. What stays ambiguous is left to be refused."""
    if dialect.decimal != "," and not pc.any(pc.match_substring(values, ",")).as_py():
        return values
    as_comma = pc.replace_substring(pc.replace_substring(values, ".", ""), ",", ".")
    as_dot = pc.replace_substring(values, ",", "")
    if dialect.decimal == ",":
        doubtful = as_comma
        if not dialect.decimal_certain:
            flagged = pc.binary_join_element_wise(values, DOUBTFUL_DOT, " ")
            doubtful = pc.if_else(pc.match_substring(values, "."), flagged, as_comma)
    elif dialect.decimal == ".":
        doubtful = as_dot
    else:
        doubtful = pc.replace_substring(values, ",", ".") if dialect.separator == ";" else values
    comma = pc.or_(_matches(values, DECIMAL_COMMA), _matches(values, GROUPED_BY_DOT))
    clear = pc.if_else(_matches(values, GROUPED_BY_COMMA), as_dot, pc.if_else(comma, as_comma, values))
    return pc.if_else(_matches(values, AMBIGUOUS), doubtful, clear)


def _comments(lines: pa.Array, dialect: Dialect) -> tuple[pa.Array, list[str]]:
    """Mark the lines that are comments.

    One that is also a whole row, like `#python,ann,3`, is ambiguous and so a fault.
    """
    markers = f"[{re.escape(dialect.comments)}]"
    marked = _matches(lines, rf"^\s*{markers}")
    doubtful = lines.filter(_matches(lines, rf"^\s*{markers}[^\s#%]")) if not dialect.comments_certain else lines[:0]
    columns, _ = _fields(doubtful, dialect)
    filled = pc.not_equal(pc.utf8_trim_whitespace(columns[min(1, len(columns) - 1)]), "")
    cure = f'set {dialect.section}.comments to "{dialect.comments}" or to ""'
    return marked, [f"could be a comment or a row ({cure}): {first}" for first in columns[0].filter(filled).to_pylist()]


def outcome(faults: list[str], skipped: int, width: int) -> pa.Table:
    """Return rows that stand for the lines that are not data."""
    line = pa.concat_arrays([pa.array(faults, pa.string()), pa.repeat("", skipped)])
    empty = pa.nulls(len(line), pa.string())  # one for all the columns, which may be thousands
    return pa.table({**{f"c{k}": empty for k in range(width)}, LINE: line})


def parse(lines: pa.Array, dialect: Dialect) -> pa.Table:
    """Split lines into the text columns c0, c1, and so on, with null for an empty cell, and `LINE`.

    No line goes unaccounted for but the header.
    """
    total = len(lines)
    too_long = pc.greater(pc.binary_length(lines), limits.LINE_BYTES)
    faults = [f"is longer than the limit of {limits.LINE_BYTES:,} bytes"] * (pc.sum(too_long).as_py() or 0)
    trimmed = pc.utf8_trim(lines, " \ufeff")
    headers = pc.sum(pc.equal(trimmed, dialect.skip[-1])).as_py() or 0 if dialect.header else 0
    above = pc.is_in(trimmed, pa.array(dialect.skip, pa.string()))
    lines = trimmed.filter(
        pc.invert(pc.or_(pc.or_(too_long, above), _matches(trimmed, _blank_pattern(dialect.separator))))
    )
    if dialect.comments:
        marked, doubtful = _comments(lines, dialect)
        lines, faults = lines.filter(pc.invert(marked)), faults + doubtful
    skipped = total - headers - len(lines) - len(faults)

    columns, ragged = _fields(lines, dialect)
    cleaned = {}
    for k, column in enumerate(columns):
        column = pc.utf8_trim_whitespace(column)
        if k in dialect.float_ids and pc.any(pc.match_substring(column, ".")).as_py():
            column = pc.replace_substring_regex(column, WHOLE_FLOAT, r"\1")
        elif k in dialect.numbers:
            column = _plain_numbers(column, dialect)
        cleaned[f"c{k}"] = pc.if_else(pc.is_in(column, pa.array(["", *NULL_MARKERS])), None, column)
    rows = pa.table({**cleaned, LINE: pa.nulls(len(columns[0]), pa.string())})
    return pa.concat_tables([rows, outcome(faults + ragged, skipped, len(columns))])


# ----------------------------------------------------------------------------------------------------------------------
# What executors run on the bulk of a text table. A fault becomes a row, so that all can be reported together.

_ROWS_IN_A_BATCH = 50_000


def _parse_bytes(data: bytes, dialect: Dialect) -> pa.Table:
    try:
        data = gunzip(data, limits.WHOLE_FILE_BYTES + 1)
        if len(data) > limits.WHOLE_FILE_BYTES:
            raise InputError(f"unzips to more than the limit of {limits.WHOLE_FILE_BYTES:,} bytes.")
        return parse(split_lines(decode(data, dialect.encoding)), dialect)
    except InputError as error:
        return outcome([f"the file {error}"], 0, len(dialect.names))


def parse_files(batches: Iterable[pa.RecordBatch], dialect: Dialect) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for content in batch.column(0):
            yield from _parse_bytes(content.as_py(), dialect).to_batches(_ROWS_IN_A_BATCH)


def _joined(batch: pa.RecordBatch, between: bytes) -> bytes:
    cells = pa.ListArray.from_arrays([0, len(batch)], batch.column(0).cast(pa.binary()))
    return pc.binary_join(cells, between)[0].as_py()


def parse_lines(batches: Iterable[pa.RecordBatch], dialect: Dialect) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        yield from _parse_bytes(_joined(batch, b"\n") + b"\n", dialect).to_batches()


def parse_frames(batches: Iterable[pa.RecordBatch], dialect: Dialect) -> Iterator[pa.RecordBatch]:
    """Parse lines that come with their ends. The long ones have been cut into several rows."""
    rest = b""
    for batch in batches:
        lines, end, rest = (rest + _joined(batch, b"")).rpartition(b"\n")
        if end:
            yield from _parse_bytes(lines + end, dialect).to_batches()
