"""Works out a text file's dialect from its first bytes."""

import csv
import re
from collections import Counter
from dataclasses import dataclass, field, replace

import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.config import TextFormat
from oasis_spark.errors import InputError
from oasis_spark.tables.likely import likely_id
from oasis_spark.tables.named import Named
from oasis_spark.tables.spellings import NO_VALUE, NUMBER, are_booleans, are_whole_numbers, lost_their_last_digits
from oasis_spark.tables.text.encoding import decode, encoding_of
from oasis_spark.tables.text.parse import (
    AMBIGUOUS,
    DECIMAL_COMMA,
    GROUPED_BY_COMMA,
    GROUPED_BY_DOT,
    LINE,
    NETWORKX,
    Dialect,
    parse,
    split_lines,
)

SEPARATORS = {
    "\x01": "ctrl-A",
    "\t": "tabs",
    "::": '"::"',
    ";": "semicolons",
    "|": "pipes",
    ",": "commas",
    " ": "spaces",
}

UNNAMED = "column {}"

_ANY_NUMBER = re.compile("|".join([NUMBER, DECIMAL_COMMA, GROUPED_BY_COMMA, GROUPED_BY_DOT]))
_HEADING = re.compile(
    r"(source|target|from|to|src|dst|dest|user|item|node|member|producer|consumer|author|creator|viewer|seller|buyer"
    r"|follower|followee)[ _]?(node)?[ _]?(id)?",
    re.IGNORECASE,
)
_SAMPLE_LINES = 2_000


@dataclass(frozen=True)
class Expect:
    """What the caller knows of a table before it is read."""

    section: str  # of the settings
    ids: tuple[str, ...]  # columns kept as typed. A line that names one is the header
    given: TextFormat
    pair: bool = False  # a headerless file of two columns holds the first two `ids`
    # The ids' names are still to be found. Any likely ones mark the header, and without one the columns are numbered.
    guessing: bool = False
    named: Named = field(default_factory=Named)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [field.strip('"') for field in re.findall(r'"(?:[^"]|"")*"|\S+', line)]
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    return [
        f.strip() for f in next(csv.reader([line.replace(separator, "\x1f")], delimiter="\x1f", skipinitialspace=True))
    ]


def _header_names(line: str, separator: str) -> list[str]:
    return [name.replace("\x1f", separator) for name in _split(line, separator)]


def _is_comment(line: str, markers: str) -> bool:
    return bool(markers) and line.lstrip().startswith(tuple(markers))


def _agreement(lines: list[str], separator: str, width: int) -> bool:
    """Say whether most lines have this many fields. A few bad rows must not change the dialect."""
    return sum(len(_split(line, separator)) == width for line in lines) * 2 >= len(lines)


def _named_header(lines: list[str], separators: list[str], expect: Expect, markers: str) -> tuple[int, str] | None:
    """Return the line that names the id columns, and its separator."""
    ids, best = {fold(name) for name in expect.ids}, None
    for at, line in enumerate(lines[:200]):
        for separator in separators if expect.guessing or any(name in line.casefold() for name in ids) else ():
            names = _header_names(line.lstrip(markers + " "), separator)
            likely = {likely_id(side, names) for side in ("producer", "consumer") if expect.guessing}
            if found := sum(fold(name) in ids or name in likely for name in set(names)):
                below = [row for row in lines[at + 1 : at + 100] if not _is_comment(row, markers)]
                fits = _agreement(below, separator, len(names))
                if _is_comment(line, markers) and not fits:
                    continue
                rank = (fits, found, not _is_comment(line, markers), -separators.index(separator), -at)
                best = max(best or (rank, at, separator), (rank, at, separator))
    return best and best[1:]


def _bare_separator(rows: list[str], separators: list[str], columns: int | None) -> tuple[str, int]:
    """Return the separator that cuts most lines into the same, and the most, fields, and how many those are.

    This is for a file with no header to go by. Neither `csv.Sniffer` nor CleverCSV knows "::", and both can take a
    decimal comma for the separator. Nor can they use the number of `columns` that the settings give.
    """

    def rank(separator: str) -> tuple[tuple[bool, bool, bool, int], str, int]:
        width = Counter(len(_split(row, separator)) for row in reversed(rows)).most_common(1)[0][0]
        sure = sum(len(_split(row, separator)) == width for row in rows) >= 0.8 * len(rows) - 1
        return (width == columns, width > 1, sure, width), separator, width

    _, separator, width = max(map(rank, separators), key=lambda ranked: ranked[0])
    return separator, width


def _is_title(line: str, separator: str, width: int) -> bool:
    fields = [field for field in _split(line, separator) if field]
    if separator == " ":
        return len(fields) > width and sum(bool(_ANY_NUMBER.match(field)) for field in fields) * 3 <= len(fields)
    return width > 1 and len(fields) == 1 and " " in fields[0]


def _looks_like_header(rows: list[list[str]]) -> bool:
    first, *rest = rows
    if any(_ANY_NUMBER.match(field) for field in first):
        return False
    numeric = any(all(_ANY_NUMBER.match(field) for field in column) for column in zip(*rest, strict=False))
    return numeric or all(_HEADING.fullmatch(field) for field in first)


def _unescaped(separator: str) -> str:
    """Turn an escape into the separator that it stands for.

    A shell makes it hard to type a tab or ctrl-A, so their escapes will do.
    """
    return re.sub(r"\\(001|x01|u0001)", "\x01", separator.replace("\\t", "\t"))


def _matrix_market(lines: list[str], expect: Expect, dialect: Dialect) -> Dialect:
    """Work out the dialect of a Matrix Market file.

    Its first line that is no comment gives the matrix's size, and is not an edge.
    """
    _, _, storage, field, symmetry, *_ = [*lines[0].lower().split(), "", "", "", ""]
    if storage != "coordinate" or field == "complex":
        raise InputError("is a Matrix Market file, but not a list of real entries. Export it in the coordinate format.")
    if symmetry != "general" and not getattr(expect.given, "undirected", False):
        raise InputError(
            f"is a {symmetry} Matrix Market file, which lists each pair once. Set edges.undirected = true."
        )
    names = [*expect.ids[:2], *([] if field == "pattern" else ["weight"])]
    if expect.given.columns and len(expect.given.columns) != len(names):
        raise InputError(f"has {len(names)} columns, but {expect.section}.columns names {len(expect.given.columns)}.")
    size = [line for line in lines if not line.startswith("%")][:1]
    return replace(
        dialect,
        separator=" ",
        names=tuple(expect.given.columns or names),
        skip=tuple(size),
        comments="%",
        comments_certain=True,
    )


def _split_into_columns(lines: list[str], expect: Expect, encoding: str) -> Dialect:
    """Find the separator, the header and the names."""
    given, section = expect.given, expect.section
    markers = "#%" if given.comments is None else given.comments
    separators = [_unescaped(given.separator)] if given.separator else list(SEPARATORS)
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    if declared and not given.separator:
        separators = [declared[1]]
    dialect = Dialect(section, encoding, ",", (), False, (), markers, given.comments is not None)
    if lines[0].lower().startswith("%%matrixmarket"):
        return _matrix_market(lines, expect, dialect)
    start = int(bool(declared))

    if given.header is not False and (found := _named_header(lines[start:], separators, expect, markers)):
        at, separator = found[0] + start, found[1]
        names = _header_names(lines[at].lstrip(markers + " "), separator)
        above = [line for line in lines[start:at] if not _is_comment(line, markers)]
        # Below rows of data, a line that names the ids is a row itself, or a header out of place.
        if not any(
            sum(map(bool, _split(line, separator))) == len(names) > 1 and re.search(r"\d", line) and separator != " "
            for line in above
        ):
            names = given.columns if given.header and given.columns else names
            return replace(dialect, separator=separator, names=tuple(names), header=True, skip=tuple(lines[: at + 1]))

    rows = [line for line in lines[start:] if not _is_comment(line, markers)][:200]
    if not rows:
        raise InputError(f'has no rows but comments. If its ids start with # or %, set {section}.comments = "".')
    if sum(bool(re.match(NETWORKX, row)) for row in rows) * 2 > len(rows):
        keys = dict.fromkeys(key for line in lines for key in re.findall(r"""[{,]\s*['"]([^'"]+)['"]\s*:""", line))
        names = [*(given.columns or expect.ids)[:2], *keys]
        return replace(dialect, separator=" ", names=tuple(names), networkx=True)

    separator, width = _bare_separator(rows, separators, (given.columns and len(given.columns)) or None)
    titles = next((k for k, row in enumerate(rows) if not _is_title(row, separator, width)), 0)
    skip, rows = (*lines[:start], *rows[:titles]), rows[titles:]
    dialect = replace(dialect, separator=separator, skip=skip)
    cells = [_split(row, separator) for row in rows]
    header = _looks_like_header(cells) if given.header is None else given.header
    if given.columns and len(given.columns) != width:
        raise InputError(f"has {width} columns, but {section}.columns names {len(given.columns)}. Name every column.")
    if given.columns and header and given.header is None and [*map(fold, cells[0])] != [*map(fold, given.columns)]:
        raise InputError(
            f"starts with what may be a header ({rows[0][:100]}), though {section}.columns is set. "
            f"Set {section}.header to true to skip that line, or to false to read it as a row."
        )
    bare_pair = expect.pair and width == 2
    wordy = not any(_ANY_NUMBER.match(field) for field in cells[0])
    if header or (given.header is None and wordy and not given.columns and not bare_pair):
        names = given.columns or _header_names(rows[0], separator)
        return replace(dialect, names=tuple(names), header=True, skip=(*skip, rows[0]))
    if not (given.columns or bare_pair):
        if expect.guessing:
            return replace(dialect, names=("",) * width)
        raise InputError(
            f'has no header that names "{expect.ids[0]}" (first row: {rows[0][:100]}). '
            f"Add one, or name its {width} columns in {section}.columns."
        )
    return replace(dialect, names=tuple(given.columns or expect.ids[:2]))


def _decimal_mark(values: list[str], separator: str) -> str | None:
    clear = [value for value in values if _ANY_NUMBER.match(value) and not re.match(AMBIGUOUS, value)]
    grouped = sum(bool(re.match(GROUPED_BY_COMMA, value)) for value in clear)
    commas = sum("," in value for value in clear) - grouped
    dots = sum(value.count(".") == 1 and "," not in value for value in clear) + grouped
    if commas or dots:
        return "," if commas > dots else "."
    return "," if separator == ";" and any(re.match(DECIMAL_COMMA, value) for value in values) else None


def _typed(dialect: Dialect, lines: pa.Array, expect: Expect) -> Dialect:
    """Find which columns hold ids, numbers and booleans, and how numbers are written."""
    ids = tuple(k for k, name in enumerate(dialect.names) if fold(name) in map(fold, expect.ids))
    sample = parse(lines, replace(dialect, ids=ids, multiline=True)).drop_columns(LINE)
    float_ids, numbers, booleans, figures = [], [], [], []
    for k, column in enumerate(sample.columns):
        values = column.drop_null().to_pylist()
        votes = [value for value in values if value.lower() not in NO_VALUE]
        if k in ids:
            if lost_their_last_digits(values):
                raise InputError(
                    f'column "{dialect.names[k]}" has ids such as {max(values, key=len)}, all of which end in zeros'
                    " after"
                    " the 15th digit, as when a spreadsheet rounds them. Export them again as text, or as Parquet."
                )
            if values and are_whole_numbers(values):
                float_ids.append(k)
        elif are_booleans(values):
            booleans.append(k)
        elif sum(bool(_ANY_NUMBER.match(v)) for v in votes) * 2 >= len(votes) and not any(
            re.fullmatch(r"0\d+", v) for v in votes
        ):
            numbers.append(k)
            figures += votes
    return replace(
        dialect,
        ids=ids,
        float_ids=tuple(float_ids),
        floats_seen=any(pc.any(pc.match_substring(sample.column(k), ".")).as_py() for k in float_ids),
        numbers=tuple(numbers),
        booleans=tuple(booleans),
        decimal=expect.given.decimal or _decimal_mark(figures, dialect.separator),
        decimal_certain=expect.given.decimal is not None,
    )


def sniff(head: bytes, whole: bool, expect: Expect) -> Dialect | None:
    """Return the dialect of a file that starts with `head`, which may be the `whole` of it. None for an empty file."""
    # Half a character of UTF-8 at the end would pass for a letter of Windows-1252.
    head = head if whole else head.rstrip(bytes(range(128, 256)))
    encoding = expect.given.encoding or encoding_of(head)
    lines = split_lines(decode(head, encoding, whole))
    if max(map(len, lines.to_pylist()), default=0) > limits.LINE_BYTES or (len(lines) == 1 and not whole):
        raise InputError(
            f"has a line longer than the limit of {limits.LINE_BYTES:,} bytes. Give each row its own line."
        )
    lines = (lines if whole else lines[:-1])[:_SAMPLE_LINES]
    filled = [line.strip(" \ufeff") for line in lines.to_pylist() if line.strip(' \t,;|"\x1a')]
    if not filled:
        return None
    dialect = _split_into_columns(filled, expect, encoding)
    if len(dialect.names) > limits.COLUMNS:
        raise InputError(
            f"has {len(dialect.names):,} columns, and the limit is {limits.COLUMNS:,}. Export only those needed."
        )
    separator = re.escape(dialect.separator)
    dialect = replace(
        dialect,
        names=tuple(name.strip() or UNNAMED.format(k + 1) for k, name in enumerate(dialect.names)),
        padded_quotes=any(re.search(f'{separator} +"[^"]', line) for line in filled[:100]) and dialect.separator != " ",
        multiline=any(line.count('"') % 2 for line in filled),
    )
    return _typed(dialect, lines, expect)


def describe(dialect: Dialect) -> str:
    """Say in one line what was decided."""
    separator = SEPARATORS.get(dialect.separator, f'"{dialect.separator}"')
    parts = [
        {"ascii": "UTF-8", "cp1252": "Windows-1252"}.get(dialect.encoding, dialect.encoding.upper()),
        "a NetworkX edge list" if dialect.networkx else f"separated by {separator}",
        "with a header" if dialect.header else f"no header, read as ({', '.join(dialect.names)})",
    ]
    if above := len(dialect.skip) - dialect.header:
        parts.append(f"{above} opening line{'s' * (above > 1)} skipped")
    if dialect.decimal == ",":
        parts.append("decimal commas")
    if dialect.floats_seen:
        parts.append("ids like 42.0 read as 42")
    return ", ".join(parts)
