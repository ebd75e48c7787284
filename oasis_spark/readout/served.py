"""What a readout takes from the ranker's own log. Each kind of design's `check` gives a subclass of `Served`."""

import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from oasis_spark.errors import some
from oasis_spark.notices import Action, Notice, warn

DAY = dt.timedelta(days=1)


@dataclass(frozen=True)
class Days:
    """A stretch of days, both ends included. None leaves an end open."""

    first: dt.date | None = None
    last: dt.date | None = None
    skipped: frozenset[dt.date] = frozenset()

    def __contains__(self, day: dt.date | None) -> bool:
        """Say whether the day is one of these. What has no day may be of any."""
        return day is None or ((self.first or day) <= day <= (self.last or day) and day not in self.skipped)

    def __iter__(self) -> Iterator[dt.date]:
        assert self.first is not None
        assert self.last is not None
        days = (self.first + k * DAY for k in range((self.last - self.first).days + 1))
        return (day for day in days if day not in self.skipped)

    def between(self, first: dt.date | None, last: dt.date | None) -> "Days":
        """Return those of the days that also lie within these."""
        first, last = (
            max(filter(None, (self.first, first)), default=None),
            min(filter(None, (self.last, last)), default=None),
        )
        return Days(first, last, self.skipped)

    @property
    def count(self) -> int:
        return sum(1 for _ in self)


def as_day(number: int | None) -> dt.date | None:
    """Turn a count of days since 1970 into a date."""
    return None if number is None else dt.date(1970, 1, 1) + dt.timedelta(days=number)


_LEAST_TESTS = 10  # on one day, for the log to say anything of it
_LEAST_MISSES, _MANY_MISSES = 3, 0.1  # the second is a share of the tests
_FEW_MISTAKES = 0.02


def was_served(tests: int, misses: int) -> bool | None:
    """Say whether a day was served, or return None if the log cannot tell.

    `tests` are the rows or the requests in which the design differs from the control, and `misses` those that failed.
    """
    return misses < max(_LEAST_MISSES, _MANY_MISSES * tests) if tests >= _LEAST_TESTS else None


def mistakes_warning(finding: str, codes: list[str], tests: int, misses: int, is_grave: bool) -> Notice:
    """Warn of what disagrees on the days that count. A slip in a very few is only noted."""
    is_slight = misses < _FEW_MISTAKES * tests and not is_grave
    return warn("served_wrongly", f"{finding} ({some(codes)}).", action=Action.NOTE if is_slight else None)


class Served(ABC):
    @abstractmethod
    def by_day(self) -> dict[dt.date, bool]:
        """Say whether the design was served, for each day on which the log can tell."""

    def ranker_change(self, days: Days) -> dt.date | None:
        """Return the day, among these, on which an arm came to favour other producers, if the log shows one."""
        return None
