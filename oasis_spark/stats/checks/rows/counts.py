"""A table's rows, counted by day and by group."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from oasis_spark.common.arrays import Floats

LISTS_EVERYONE = 0.995  # a day on which this share of a group has a row is meant to list all of it
FIGURES = ("rows", "sampled_rows", "squares", "members", "distinct", "repeated", "odd")


@dataclass(frozen=True)
class DayCounts:
    """For one side of the graph. Its FIGURES have the shape (days, cells), and day 0 is the experiment's first.

    All but `rows` are of a sample of the members. Rows are alike if they have the same ids, time and values.
    """

    rows: Floats
    sampled_rows: Floats
    squares: Floats  # Σ (a member's rows)², or a cluster's in a cluster design
    members: Floats  # who have a row
    distinct: Floats  # rows, with those alike counted once
    repeated: Floats  # distinct rows that occur more than once
    odd: Floats  # distinct rows that occur an odd number of times
    sizes: Floats  # (cells,): the sample's members
    clustered: bool = False

    def over(self, days: int) -> Self:
        """Cut to so many days, or filled up to them with empty ones."""
        cut = {name: getattr(self, name)[:days] for name in FIGURES}
        filled: dict[str, Any] = {name: np.pad(each, ((0, days - len(each)), (0, 0))) for name, each in cut.items()}
        return replace(self, **filled)

    def as_one_day(self) -> Self:
        summed: dict[str, Any] = {name: getattr(self, name).sum(axis=0, keepdims=True) for name in FIGURES}
        return replace(self, **summed)

    @property
    def dispersion(self) -> Floats:
        """The variance of a count of rows over its mean. Rows come in bursts, from few members or clusters."""
        own = self.squares / np.maximum(self.sampled_rows, 1)
        seen = own[self.sampled_rows > 0]
        return np.maximum(own, max(float(np.median(seen)), 1.0) if len(seen) else 1.0)
