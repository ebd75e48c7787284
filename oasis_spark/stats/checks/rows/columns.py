"""Signs that a column of responses does not hold amounts that can be summed. They come from a sample of the members."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.stats.checks.rows.ledger import Gap, unequal_shares

_LEAST_RISES, _STRAY_FALLS = 50, 0.01  # the second is a share of the first
_MOSTLY_EMPTY = 0.3
_LEAST_ROWS, _LEAST_SHARE = 30, 0.01  # that have one value of a text column
_HUGELY = 20.0  # times


@dataclass(frozen=True)
class ColumnSigns:
    """Of one column, on one side of the graph."""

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
        """An outer join leaves a cell empty where a member did nothing, and a treatment may change how often that is.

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
