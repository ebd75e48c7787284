"""Checks of a table's ledger and of its columns. They must stay quiet on ordinary traffic with a little dirt in it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Self

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Floats
from oasis_spark.groups import cells
from oasis_spark.notices import Notice, warn
from oasis_spark.stats.checks import excess

# ----------------------------------------------------------------------------------------------------------------------
# A table's ledger. Every row is in exactly one count: it is used, or it is left out for one reason.
#
# Leaving rows out does no harm if it is rare and falls evenly on the groups. One test of that serves for every reason.

BUCKETS = 128  # random sets of members or clusters, from which the tests take their errors
MANY = 0.1  # of a table's rows
_ALARM = 2e-4  # for each reason in each table
_LEAST_GAP = 0.005  # between two groups' shares of rows that are left out
_LEAST_RATIO = 1.2


class Reason(IntEnum):
    """A row that has several counts under the last of them."""

    USED = 0
    OUTSIDE_POPULATION = 1
    OUTSIDE_ARMS = 2
    NEW_ID = 3  # the first run does not know it, and it is written like a member's
    ODD_ID = 4  # the same, but it is written like no member's
    SELF_LOOP = 5
    BEFORE_PERIOD = 6
    AFTER_PERIOD = 7
    NO_TIME = 8
    COPY = 9
    EMPTY_ARRAY = 10


# For each reason that is tested: what is said of its rows, and how many times greater their odds must be in one group.
# A treatment can change how much members do after the period, so there only a gross difference counts.
_TESTED = {
    Reason.OUTSIDE_POPULATION: ("are outside the population", _LEAST_RATIO),
    Reason.NEW_ID: ("have an id that the design does not know", _LEAST_RATIO),
    Reason.ODD_ID: ("have an id that is written like no member's", _LEAST_RATIO),
    Reason.BEFORE_PERIOD: ("are dated before the experiment", _LEAST_RATIO),
    Reason.AFTER_PERIOD: ("are dated after the last day", 3.0),
    Reason.NO_TIME: ("have no time", _LEAST_RATIO),
    Reason.COPY: ("are copies", _LEAST_RATIO),
}
_OF_THE_PERIOD = [reason for reason in Reason if reason not in (Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD)]


@dataclass(frozen=True)
class Ledger:
    """A row of feedback counts under its producer's group. Only `by_bucket` has it under its consumer's too."""

    by_day: Floats  # (reasons, days + 1, cells + 1). The last of each is for no day of the period, and for no arm
    by_bucket: Floats  # (ends, reasons, BUCKETS, cells)

    @property
    def read(self) -> int:
        return int(self.by_day.sum())

    def count(self, *reasons: Reason) -> int:
        return int(self.by_day[list(reasons)].sum())

    def in_arms(self, *reasons: Reason) -> int:
        return int(self.by_day[list(reasons), :, :-1].sum())

    def share(self, *reasons: Reason) -> float:
        """Return the share of the period's rows. Those with no time may be the period's, so they count."""
        return self.count(*reasons) / max(self.count(*_OF_THE_PERIOD), 1)

    def admitting(self, *reasons: Reason) -> Self:
        """Count these rows as members' after all. Their hash puts each in an arm, or outside the arms."""
        by_day, by_bucket, moved = self.by_day.copy(), self.by_bucket.copy(), list(reasons)
        by_day[Reason.USED, :, :-1] += by_day[moved, :, :-1].sum(axis=0)
        by_day[Reason.OUTSIDE_ARMS, :, -1] += by_day[moved, :, -1].sum(axis=0)
        by_bucket[:, Reason.USED] += by_bucket[:, moved].sum(axis=1)
        by_day[moved] = by_bucket[:, moved] = 0
        return replace(self, by_day=by_day, by_bucket=by_bucket)

    def ending_after(self, days: int) -> Self:
        """Put the rows of all later days after the period. The days' own checks have judged those."""
        by_day = np.concatenate([self.by_day[:, :-1][:, :days], self.by_day[:, -1:]], axis=1)
        by_day[Reason.AFTER_PERIOD, -1] += self.by_day[:, days:-1].sum(axis=(0, 1))
        return replace(self, by_day=by_day)

    def without_days(self, days: list[int]) -> Self:
        """Put the rows of these days outside the period too."""
        by_day, present = self.by_day.copy(), [day for day in days if day < self.by_day.shape[1] - 1]
        by_day[Reason.AFTER_PERIOD, -1] += by_day[:, present].sum(axis=(0, 1))
        by_day[:, present] = 0
        return replace(self, by_day=by_day)

    def with_empty_arrays(self, count: int) -> Self:
        by_day = self.by_day.copy()
        by_day[Reason.EMPTY_ARRAY, -1, -1] = count
        return replace(self, by_day=by_day)

    def with_copies_from(self, whole: Self) -> Self:
        """Add the count of copies to the ledger.

        `whole` is the ledger of the same table before its copies were left out.
        """
        by_day, by_bucket = self.by_day.copy(), self.by_bucket.copy()
        by_day[Reason.COPY] = whole.by_day.sum(axis=0) - self.by_day.sum(axis=0)
        by_bucket[:, Reason.COPY] = whole.by_bucket.sum(axis=1) - self.by_bucket.sum(axis=1)
        return replace(self, by_day=by_day, by_bucket=by_bucket)


@dataclass(frozen=True)
class Gap:
    """The two groups whose shares of marked rows lie furthest apart."""

    groups: list[str]
    shares: Floats

    def __str__(self) -> str:
        high, low = self.shares.argmax(), self.shares.argmin()
        return f"{self.shares[high]:.1%} in {self.groups[high]}, against {self.shares[low]:.1%} in {self.groups[low]}"


def _differs(marked: Floats, among: Floats) -> bool:
    z = excess(marked[..., None], among)[0]
    return bool(2 * scipy.stats.norm.sf(np.abs(z).max()) * z.size < _ALARM / 2)


def _is_material(shares: Floats, least_ratio: float) -> bool:
    high, low = shares.max(), shares.min()
    return bool(high - low >= _LEAST_GAP and high * (1 - low) >= least_ratio * low * (1 - high))


def unequal_shares(
    marked: Floats, rows: Floats, arms: list[str], sizes: Floats | None = None, least_ratio: float = _LEAST_RATIO
) -> Gap | None:
    """Compare the arms, and then the groups. `marked` and `rows` have the shape (buckets, cells).

    A treatment changes how many rows its members have. So where the groups' `sizes` are given, the marked rows must
    differ for each member as well as for each row.
    """
    each_cell = np.eye(marked.shape[1])
    views = [
        (each_cell[:, cells.MEASURED] + each_cell[:, cells.SHADOW], [f'arm "{arm}"' for arm in arms]),
        (each_cell, [cells.describe(cell, arms) for cell in range(len(each_cell))]),
    ]
    exported = rows.sum(axis=0) > 0  # a group with no row at all was left out of the export
    for merge, names in views:
        present = np.flatnonzero(exported @ merge)
        merge = merge[:, present] * exported[:, None]
        own, among = marked @ merge, rows @ merge
        if len(present) < 2 or not _is_material(shares := own.sum(axis=0) / among.sum(axis=0), least_ratio):
            continue
        members = among if sizes is None else np.broadcast_to(np.maximum(sizes @ merge, 1), own.shape)
        if _differs(own, among) and _differs(own, members):
            return Gap([names[k] for k in present], shares)
    return None


def check_ledger(
    ledger: Ledger, label: str, arms: list[str], sizes: Floats, unit: str = "rows", starts_late: bool = False
) -> list[Notice]:
    """Warn of what a table's ledger shows. `sizes` are the groups' numbers of members.

    If the period `starts_late`, the treatment acted on the days before it, so their rows may well differ.
    """
    warnings = []
    for end, by_bucket in enumerate(ledger.by_bucket):
        for reason, (said, least_ratio) in _TESTED.items():
            if end and reason <= Reason.ODD_ID:  # a ranker may well change which producers its consumers see
                continue
            if starts_late and reason == Reason.BEFORE_PERIOD:
                continue
            rows = by_bucket[list({*_OF_THE_PERIOD, reason})].sum(axis=0)
            if gap := unequal_shares(by_bucket[reason], rows, arms, sizes, least_ratio):
                whose = ", by their consumer" if end else ""
                message = f"{label}: the groups differ in how many {unit} {said}{whose}: {gap}."
                warnings.append(warn("rows_left_out_unequally", message))
    if (share := ledger.share(Reason.NO_TIME)) > MANY:
        message = f"{label}: {share:.0%} of the rows have no time, or a placeholder for one, and were left out."
        warnings.append(warn("rows_without_time", message))
    return warnings


# ----------------------------------------------------------------------------------------------------------------------
# Signs that a column of responses does not hold amounts that can be summed. They come from a sample of the members.

_LEAST_RISES, _STRAY_FALLS = 50, 0.01  # the second is a share of the first
_MOSTLY_EMPTY = 0.3
_LEAST_ROWS, _LEAST_SHARE = 30, 0.01  # that have one value of a text column
_HUGELY = 20.0  # times


@dataclass(frozen=True)
class ColumnSigns:
    """What a sample of rows shows about one column, on one side of the graph."""

    rows: Floats  # (buckets, cells)
    empty: Floats  # likewise
    zeros: float  # rows that say 0
    ones: float
    rises: float  # from one of a member's days to its next
    falls: float

    def __add__(self, other: "ColumnSigns") -> "ColumnSigns":
        return ColumnSigns(
            *(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def is_running_total(self) -> bool:
        return self.rises >= _LEAST_RISES and self.falls <= _STRAY_FALLS * self.rises

    def unequally_empty(self, arms: list[str]) -> Gap | None:
        """Find whether the arms differ in their share of empty cells.

        An outer join leaves a cell empty where a member did nothing, and a treatment may change how often that is.

        Such a column never says 0. It is also often empty, or else holds counts that go down to 1.
        """
        empty, rows = self.empty.sum(), self.rows.sum()
        if empty == rows or (not self.zeros and (self.ones or empty > _MOSTLY_EMPTY * rows)):
            return None
        return unequal_shares(self.empty, self.rows, arms)


def scale_gap(levels: Mapping[float, Floats]) -> tuple[float, float, float] | None:
    """Return the two values of a text column whose rows differ hugely in scale, the larger first, and by what factor.

    Each value has the number of its rows that are not 0, the sum of their logs, and the sum of their sizes. A scale
    is a geometric mean. The larger must decide the metric, by having most of its total.
    """
    rows, _, total = np.sum([np.zeros(3), *levels.values()], axis=0)
    enough = max(_LEAST_ROWS, _LEAST_SHARE * rows)
    scales = {level: logs / count for level, (count, logs, _) in levels.items() if count >= _LEAST_ROWS}
    common = [level for level in scales if levels[level][0] >= enough]
    if not common:
        return None
    low = min(common, key=scales.__getitem__)
    huge = [level for level in scales if scales[level] - scales[low] >= math.log(_HUGELY)]
    if sum(levels[level][2] for level in huge) <= total / 2:
        return None
    high = max(huge, key=scales.__getitem__)
    return high, low, math.exp(min(scales[high] - scales[low], 700))
