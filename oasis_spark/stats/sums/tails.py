"""The members who have a column's least and greatest values. Parts add up, so shards can each give their own."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints

LENGTH = 210  # members at each end


@dataclass(frozen=True)
class Tail:
    """Both arrays are in the order of the values, and then of the keys."""

    values: Floats
    keys: Ints

    @classmethod
    def of(cls, values: Floats, keys: Ints) -> Self:
        """Take the ends of some members' values. NaN and 0 stand for no value, and are passed over."""
        kept = np.flatnonzero(np.nan_to_num(values))
        if len(kept) > 2 * LENGTH:
            low, high = np.partition(values[kept], [LENGTH, -LENGTH - 1])[[LENGTH, -LENGTH - 1]]
            kept = kept[(values[kept] <= low) | (values[kept] >= high)]
        order = kept[np.lexsort((keys[kept], values[kept]))]
        if len(order) > 2 * LENGTH:
            order = np.r_[order[:LENGTH], order[-LENGTH:]]
        return cls(values[order], keys[order])

    def __add__(self, other: Self) -> Self:
        return self.of(np.r_[self.values, other.values], np.r_[self.keys, other.keys])
