"""A table's rows, counted by day and by group."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from oasis_spark.arrays import Floats

LISTS_EVERYONE = 0.995  # a day on which this share of a group has a row is meant to list all of it


@dataclass(frozen=True)
class DayCounts:
    """For one side of the graph. All but `sizes` have the shape (days, cells), and day 0 is the experiment's first.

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

    def over(self, days: int) -> Self:
        """Cut to so many days, or filled up to them with empty ones."""
        by_day = [getattr(self, field.name)[:days] for field in fields(self)[:-1]]
        padded = [np.pad(each, ((0, days - len(each)), (0, 0))) for each in by_day]
        return type(self)(*padded, self.sizes)  # type: ignore[call-arg]

    @property
    def dispersion(self) -> Floats:
        """The variance of a count of rows over its mean. Rows come in bursts, from few members or clusters."""
        own = self.squares / np.maximum(self.sampled_rows, 1)
        seen = own[self.sampled_rows > 0]
        return np.maximum(own, max(float(np.median(seen)), 1.0) if len(seen) else 1.0)
