"""A user's table: its columns found by name, turned into ids and numbers, and checked."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.errors import InputError, counted, quoted, suggestion
from oasis_spark.notices import Notice
from oasis_spark.tables import spellings
from oasis_spark.tables.listing import Partition
from oasis_spark.tables.spellings import NO_VALUE, NUMBER, are_booleans
from oasis_spark.tables.text.parse import LINE

# Where arrays were made into rows, this column tells the rows of one array apart. It is 0 in the first.
ELEMENT = "_oasis_element"
NO_ELEMENT = -1  # in the one row that stands for an empty array


def col(name: str) -> Column:
    """Return the column of exactly this name, whatever dots or backticks it holds."""
    return F.col("`" + name.replace("`", "``") + "`")


def _is_rounded(text: Column) -> Column:
    """Mark the ids that a spreadsheet has rounded.

    The cheap tests come first, so that ordinary ids are spared the pattern, and most are not even searched.
    """
    start = F.substring(text, 1, len("-1E+"))
    may_be = start.contains(".") | start.contains("+") | (text.endswith("0") & text.contains("."))
    return may_be & text.rlike(spellings.ROUNDED_ID)


def _start_of(text: Column) -> Column:
    """Return as much of the text as a message shows."""
    return F.substring(text, 1, 200)


def any_of(conditions: Sequence[Column]) -> Column:
    """Return a balanced OR, since Spark's analyser recurses as deep as the tree."""
    if len(conditions) <= 1:
        return F.coalesce(*conditions, F.lit(False))
    return any_of(conditions[::2]) | any_of(conditions[1::2])


def not_finite(number: Column) -> Column:
    return F.isnan(number) | (F.abs(number) == float("inf"))


@dataclass(frozen=True)
class Check:
    """A fault that rows may have. Reads as: <table>: <problem> in 3 rows (first: <where>, <value>). <cure>"""

    failed: Column
    problem: str
    cure: str
    value: Column | None = None


@dataclass(frozen=True)
class Value:
    """A column converted for use, and the checks that the conversion lost nothing."""

    column: Column
    checks: list[Check] = field(default_factory=list)


@dataclass(frozen=True)
class InputTable:
    frame: DataFrame  # always has the column `LINE`
    label: str
    section: str
    numbers: frozenset[str] = frozenset()  # text columns that hold numbers
    booleans: frozenset[str] = frozenset()
    repeated: frozenset[str] = frozenset()  # folded names that more than one column has
    partitions: frozenset[str] = frozenset()  # folded names of the columns that are folders
    folders: frozenset[Partition] = frozenset()  # that its files are in, if we listed them
    indexed: bool = False  # by a format such as Iceberg or Delta, which skips files on plain comparisons alone
    rows: int | None = None  # where the files' footers say, or an earlier pass has counted them
    parsed: bool = False  # from text, so worth caching before it is scanned twice
    times: frozenset[str] = frozenset()  # folded names of columns that their files call times, whatever Spark does
    indexes: frozenset[str] = frozenset()  # folded names of columns that were a pandas frame's index
    unreadable: dict[str, str] = field(default_factory=dict)  # by folded name, why a column cannot be used
    warnings: tuple[Notice, ...] = ()
    nested: tuple[str, ...] = ()  # the names of all the fields inside its structs, arrays and maps
    in_arrays: frozenset[str] = frozenset()  # folded names of the columns that are arrays' elements

    @classmethod
    def of(cls, frame: DataFrame, label: str, section: str) -> "InputTable":
        if len(frame.columns) > limits.COLUMNS + 1:
            raise InputError(
                f"{label}: has more columns than the limit of {limits.COLUMNS:,}. Export only those needed."
            )
        folded = [fold(name) for name in frame.columns]
        repeated = frozenset(name for name in folded if folded.count(name) > 1)
        names = [
            f"{name.strip()} ({k + 1})" if fold(name) in repeated else name.strip()
            for k, name in enumerate(frame.columns)
        ]
        frame = frame.toDF(*names)
        if LINE not in names:
            frame = frame.withColumn(LINE, F.lit(None).cast("string"))
        return cls(frame, label, section, repeated=repeated)

    @property
    def names(self) -> list[str]:
        return [
            name for name in self.frame.columns if name not in (LINE, ELEMENT) and fold(name) not in self.unreadable
        ]

    def is_repeated(self, name: str) -> bool:
        """Say whether a column's value was copied to the row of each element of an array."""
        return bool(self.in_arrays) and fold(name) not in self.in_arrays

    @property
    def is_row(self) -> Column:
        """Mark the rows of data. It is false for what stands for a skipped or broken line."""
        return F.col(LINE).isNull()

    @property
    def is_skipped(self) -> Column:
        return F.col(LINE).eqNullSafe("")

    def find(self, name: str) -> str | None:
        if fold(name) in self.repeated:
            raise InputError(f'{self.label}: more than one column is named "{name}". Rename or remove the others.')
        if fold(name) in self.unreadable:
            raise InputError(f'{self.label}: column "{name}" {self.unreadable[fold(name)]}.')
        return next((own for own in self.names if fold(own) == fold(name)), None)

    def missing(self, wanted: dict[str, str]) -> list[str]:
        """Return a problem for each absent column. `wanted` maps a name to its cure."""
        names = list(dict.fromkeys([*self.names, *self.nested]))
        listed = ", ".join(names[:20]) + (", …" if len(names) > 20 else "")
        return [
            f'{self.label}: has no column "{name}" (it has: {listed}).{suggestion(name, names)} {cure}'
            for name, cure in wanted.items()
            if self.find(name) is None
        ]

    def require(self, wanted: dict[str, str]) -> None:
        if problems := self.missing(wanted):
            raise InputError(*problems)

    def typed(self, name: str) -> tuple[Column, T.DataType]:
        own = self.find(name) or name
        return col(own), self.frame.schema[own].dataType

    def is_numeric(self, name: str) -> bool:
        return name in self.numbers | self.booleans or isinstance(self.typed(name)[1], T.NumericType | T.BooleanType)

    def wrong_type(self, name: str, wanted: str) -> InputError:
        kind = self.typed(name)[1].simpleString()
        fields = [each for each in self.nested if fold(each).startswith(f"{fold(name)}.")]
        cure = f" Name one of its fields: {quoted(fields)}." if fields else ""
        return InputError(f'{self.label}: column "{name}" has the type {kind[:200]}. It must hold {wanted}.{cure}')

    def id(self, name: str, required: bool = True) -> Value:
        """Read a column of ids.

        It is a long where the source has whole numbers, which are quicker to shuffle, and otherwise text.
        """
        raw, kind = self.typed(name)
        checks = []
        if isinstance(kind, T.IntegralType):
            column, absent = raw.cast("long"), raw.isNull()
        elif isinstance(kind, T.FloatType | T.DoubleType):
            exact = (F.abs(raw) < 2.0 ** (24 if isinstance(kind, T.FloatType) else 53)) & (raw == F.rint(raw))
            column, absent = F.when(exact, raw.cast("long")), raw.isNull() | F.isnan(raw)
            problem = f'column "{name}" is a fraction, or too large for a float to keep its digits,'
            checks.append(Check(~absent & ~exact, problem, "Export ids as text or integers.", raw))
        elif isinstance(kind, T.DecimalType):
            column, absent = F.regexp_replace(raw.cast("string"), r"\.0+$|(?<=^0)E-\d+$", ""), raw.isNull()
        elif isinstance(kind, T.StringType | T.BinaryType | T.NullType | T.VarcharType | T.CharType):
            is_huge = F.octet_length(raw.cast("string")) > limits.ID_BYTES
            text = F.when(~is_huge, raw.cast("string"))  # so that nothing copies a huge one
            absent = raw.isNull() | F.trim(text).isin("", *spellings.NULL_MARKERS)
            column = F.when(~absent, text)
            rounded = _is_rounded(text)
            cure = (
                "The digits that it lost cannot be recovered. Export ids as text, and do not save them from a"
                " spreadsheet."
            )
            checks.append(Check(rounded, f'column "{name}" is a rounded number', cure, text))
            if isinstance(kind, T.BinaryType):  # which older writers also use for text
                is_bytes = text.rlike("[\\x00-\\x1f\\x7f\\uFFFD]")
                cure = (
                    "Convert ids to the very text that the ranker hashes, such as a UUID's 36 characters, or"
                    " lower(hex(id))."
                )
                column = F.when(~absent & ~is_bytes, text)
                checks = [Check(is_bytes, f'column "{name}" is bytes and not text', cure, F.hex(_start_of(raw)))]
            problem = f'column "{name}" is longer than the limit of {limits.ID_BYTES:,} bytes'
            checks.append(Check(is_huge, problem, "Check that it is the column of ids."))
        else:
            raise self.wrong_type(name, "ids, as text or integers")
        if required:
            checks.append(Check(absent, f'column "{name}" is empty', "Every row needs an id."))
        return Value(column, checks)

    def number(self, name: str) -> Value:
        """Read a column as a double, with null for an empty cell. True counts as 1."""
        raw, kind = self.typed(name)
        if isinstance(kind, T.NumericType | T.BooleanType | T.NullType):
            return Value(raw.cast("double"))
        if not isinstance(kind, T.StringType):
            raise self.wrong_type(name, "numbers")
        text = F.lower(F.trim(raw))
        letters = self.find(name) in self.booleans
        true = [*spellings.TRUE, *(spellings.TRUE_LETTERS if letters else ())]
        false = [*spellings.FALSE, *(spellings.FALSE_LETTERS if letters else ())]
        column = (
            F.when(text.rlike(spellings.NUMBER), text.cast("double"))
            .when(text.isin(*true), 1.0)
            .when(text.isin(*false), 0.0)
        )
        cure = f'Correct it, or for numbers like 1,234 set {self.section}.decimal to "." or ",".'
        return Value(
            column,
            [
                Check(
                    ~text.isin(*spellings.NULLS) & column.isNull(), f'column "{name}" is not a finite number', cure, raw
                )
            ],
        )

    def checks(self, checks: Sequence[Check]) -> list[Check]:
        """Return these checks on the rows of data, and one for lines that could not be read."""
        broken = Check(F.col(LINE) != "", "a line cannot be read", "Correct or remove those lines.", F.col(LINE))
        return [broken, *(Check(self.is_row & c.failed, c.problem, c.cure, c.value) for c in checks)]

    def diagnose(self, frame: DataFrame, checks: Sequence[Check], keys: Sequence[str]) -> list[str]:
        """Describe each failed check, with its count and an example.

        Call it once a cheaper pass has seen that one fails.
        """
        labelled = [
            F.concat(
                F.lit(f"{key} "),
                F.hex(_start_of(raw)) if isinstance(kind, T.BinaryType) else _start_of(raw.cast("string")),
            )
            for key, (raw, kind) in zip(keys, map(self.typed, keys), strict=True)
        ]
        columns = []
        for check in checks:
            value = [] if check.value is None else [_start_of(check.value.cast("string"))]
            example = F.concat_ws(": ", F.nullif(F.concat_ws(", ", *labelled), F.lit("")), *value)
            # The least example, so that the message does not depend on the order of rows.
            columns += [F.count_if(check.failed), F.min(F.when(check.failed, example))]
        found = frame.agg(*(column.alias(f"c{k}") for k, column in enumerate(columns))).collect()[0]
        return [
            f"{self.label}: {check.problem} in {counted(count, 'row')} (first: {example or 'no ids'}). {check.cure}"
            for check, count, example in zip(checks, found[::2], found[1::2], strict=True)
            if count
        ]


def require_own_amounts(table: InputTable, names: Iterable[str]) -> None:
    """Refuse amounts that would be counted again for each element of an array."""
    for name in filter(table.is_repeated, names):
        raise InputError(
            f'{table.label}: "{name}" is of a whole row, and would be counted again for each element of its array. Name'
            " a field of that array instead."
        )


def amount_checks(number: Column, what: str, plural: str) -> list[Check]:
    """Return the checks of scores, strengths and feedback, which must be finite and not negative."""
    cure = f"{plural} must be finite, and 0 or more."
    return [
        Check(not_finite(number), f"{what} is NaN or infinite", cure, number),
        Check(~not_finite(number) & (number < 0), f"{what} is negative", cure, number),
    ]


# ----------------------------------------------------------------------------------------------------------------------
# What a table's columns hold, judged from their first filled cells where their types do not say.

_SAMPLE_ROWS = 2_000


def first_values(table: InputTable, names: Sequence[str]) -> dict[str, list[Any]]:
    """Return up to a fixed number of each column's filled cells.

    A column that is empty at first is looked at further on.
    """
    rows = table.frame.where(table.is_row)
    sample = rows.select(*map(col, names)).take(_SAMPLE_ROWS) if names else []
    found = {name: [row[k] for row in sample if row[k] not in (None, "")] for k, name in enumerate(names)}
    for name in names:
        if not found[name] and len(sample) == _SAMPLE_ROWS and name not in table.numbers:
            filled = rows.select(col(name)).where(col(name).cast("string") != "")
            found[name] = [row[0] for row in filled.take(_SAMPLE_ROWS)]
    return found


def text_columns(table: InputTable, names: Sequence[str]) -> list[str]:
    return [name for name in names if isinstance(table.typed(name)[1], T.StringType)]


def with_quoted_numbers(table: InputTable, values: dict[str, list[Any]]) -> InputTable:
    """Mark the text columns that hold only numbers, or true and false. Delimited text has had that done already."""
    if table.parsed:
        return table
    numbers, booleans = set(), set()
    for name in text_columns(table, list(values)):
        votes = [text.strip() for text in values[name] if text.strip().lower() not in NO_VALUE]
        if are_booleans(votes):
            booleans.add(name)
        elif votes and all(re.match(NUMBER, text) and not re.fullmatch(r"0\d+", text) for text in votes):
            numbers.add(name)
    return replace(table, numbers=frozenset(numbers), booleans=frozenset(booleans))
