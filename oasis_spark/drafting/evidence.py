"""What a sample of a table's rows shows of each column. Names are weak evidence, so `init` holds each against this.

Nearly every question is one of two. How many values has a column? And do two rows that agree in one column agree in
another? A consumer is the same in two rows of one request, and a request is on the same day in both of its rows.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common.arrays import Ints
from oasis_spark.errors import InputError
from oasis_spark.runtime.memory import collect
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import utc_day

EMPTY = 0  # stands for a cell with no value
_FEW_ROWS = 300  # in which no column can be told from another
_FEW_PAIRS = 8
_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Sampled:
    """One column in the sample."""

    values: Ints  # each cell's hash
    is_number: bool = False
    has_fractions: bool = False
    is_flag: bool = False  # true or false
    days: Ints | None = None  # since 1970, if it holds times
    in_array: bool = False

    @cached_property
    def _counts(self) -> Ints:
        return np.unique(self.values[self.values != EMPTY], return_counts=True)[1]

    @property
    def distinct(self) -> int:
        return len(self._counts)

    @property
    def filled(self) -> float:
        return float(self._counts.sum() / max(len(self.values), 1))

    @property
    def top_share(self) -> float:
        return float(self._counts.max(initial=0) / max(self._counts.sum(), 1))

    @property
    def could_be_id(self) -> bool:
        return not (self.has_fractions or self.is_flag or self.days is not None)

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """Return two rows for each value that has two, so that no common value outweighs the others."""
        order = np.argsort(self.values, kind="stable")
        own = self.values[order]
        is_first = np.r_[True, own[1:] != own[:-1]][: len(own)]
        at = np.flatnonzero(is_first[:-1] & ~is_first[1:] & (own[:-1] != EMPTY))
        return order[at], order[at + 1]

    def agreement(self, other: Ints) -> float | None:
        """Return how often two rows that agree in this column agree in `other`, or None if too few rows do."""
        first, second = (other[rows] for rows in self.pairs)
        both = (first != EMPTY) & (second != EMPTY)
        return float(np.mean(first[both] == second[both])) if both.sum() >= _FEW_PAIRS else None

    def fixes(self, other: Ints) -> bool | None:
        """Say whether `other` is constant within each value of this column, or give None if nothing shows it."""
        share = self.agreement(other)
        return None if share is None else share >= _NEARLY_ALL


@dataclass(frozen=True)
class Evidence:
    label: str
    section: str
    columns: dict[str, Sampled]  # with the rows in an order that has nothing to do with their values
    request: Sampled | None = None  # tells the requests apart
    request_column: str | None = None  # a column that does so and no more, as a visit's id does not
    days: Ints | None = None  # of each row, if the log has several
    folders: frozenset[str] = field(default_factory=frozenset)  # the columns that the table is partitioned by

    @property
    def is_tiny(self) -> bool:
        return all(len(each.values) < _FEW_ROWS for each in self.columns.values())

    def is_constant_in_request(self, name: str) -> bool | None:
        return self.request.fixes(self.columns[name].values) if self.request else None

    def recurs_across_days(self, name: str) -> bool | None:
        fixes_day = None if self.days is None else self.columns[name].fixes(self.days)
        return None if fixes_day is None else not fixes_day

    def describe(self, name: str) -> str:
        """Say what was seen of a column."""
        own, constant, recurs = self.columns[name], self.is_constant_in_request(name), self.recurs_across_days(name)
        seen = [f"{own.distinct:,} different in {len(own.values):,} rows"]
        seen += [f"empty in {1 - own.filled:.0%}"] * (own.filled < _NEARLY_ALL)
        seen += [f"one value in {own.top_share:.0%}"] * (own.top_share > 0.2 and own.distinct > 1)
        if constant is not None:
            seen.append("constant within a request" if constant else "varies within a request")
        if recurs is not None and own.could_be_id:
            seen.append("recurs across days" if recurs else "each value is of one day")
        return ", ".join(seen)

    def question(self, what: str, key: str, names: list[str], most: int = 6) -> str:
        """Ask the user which column is `what`, with the candidates and the flag that settles it."""
        listed = "; ".join(f'"{name}" ({self.describe(name)})' for name in names[:most])
        found = f"The candidates are: {listed}." if names else f"None fits, of: {', '.join(list(self.columns)[:20])}."
        return f"{self.label}: cannot tell which column is {what}. {found} Run init again with --set {key}=COLUMN."


# ----------------------------------------------------------------------------------------------------------------------
# Taking the sample.

_MOST_ROWS, _MOST_CELLS = 200_000, 8_000_000


def hashed(text: Column) -> Column:
    return F.when(text.isNotNull(), F.xxhash64(text)).otherwise(EMPTY)


def _text(table: InputTable, name: str) -> Column:
    """Return a column as text, spelt as an id of it would be."""
    raw, kind = table.typed(name)
    if isinstance(kind, T.FractionalType):
        return F.when(~F.isnan(raw), F.coalesce(table.id(name).column.cast("string"), raw.cast("string")))
    return table.id(name).column if isinstance(kind, T.StringType) else raw.cast("string")


def _days(table: InputTable, dates: list[str], date_order: str | None) -> dict[str, Column]:
    found = {}
    for name in dates:
        with suppress(InputError):  # which matters only if it turns out to be the time, and is raised again then
            found[name] = F.coalesce(utc_day(table, name, date_order).column.cast("long"), F.lit(EMPTY))
    return found


def take_sample(table: InputTable, frame: DataFrame, dates: list[str], date_order: str | None) -> Evidence:
    """Bring a bounded sample of these rows of a table to the driver. A row's hash decides whether it is in."""
    names = [name for name in table.names if isinstance(table.typed(name)[1], T.AtomicType)]
    flags = [name for name in names if name in table.booleans or table.typed(name)[1] == T.BooleanType()]
    numbers = [name for name in names if table.is_numeric(name) and name not in (*flags, *dates)]
    days = _days(table, dates, date_order)
    cells = {("value", name): hashed(_text(table, name)) for name in names}
    cells |= {("fraction", name): _is_fraction(table.number(name).column) for name in numbers}
    cells |= {("day", name): day for name, day in days.items()}
    rows = frame.where(table.is_row)
    share = min(_MOST_ROWS, _MOST_CELLS // max(len(names), 1)) / max(rows.count(), 1)
    rows = rows.select(*(cell.alias(f"c{k}") for k, cell in enumerate(cells.values())))
    rows = rows.withColumn("order", F.xxhash64(F.lit(0), *rows.columns))
    # Copies of a row are all in or all out, so they are dropped before they can swell the sample.
    sample = collect(rows.where(F.pmod("order", F.lit(2**40)) < min(share, 1.0) * 2**40).distinct()).sort_by("order")
    found = {key: np.asarray(column) for key, column in zip(cells, sample.columns, strict=False)}
    columns = {
        name: Sampled(
            values=found["value", name],
            is_number=name in numbers,
            has_fractions=name in numbers and bool(found["fraction", name].any()),
            is_flag=name in flags,
            days=found.get(("day", name), found["value", name]) if name in dates else None,
            in_array=bool(table.in_arrays) and not table.is_repeated(name),
        )
        for name in names
    }
    folders = frozenset(name for name in names if name in map(table.find, table.partitions))
    return Evidence(table.label, table.section, columns, folders=folders)


def _is_fraction(number: Column) -> Column:
    return F.coalesce(~F.isnan(number) & (number != F.rint(number)), F.lit(False))
