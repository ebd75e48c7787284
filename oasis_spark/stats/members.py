"""What is known of each member in an arm, and the scale and the ends of each column."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.groups import cells

# ----------------------------------------------------------------------------------------------------------------------
# What is known of each member in an arm.

PRODUCER_SIDE = 0  # and every member's side, unless the graph is bipartite


@dataclass(frozen=True)
class MemberRows:
    """A batch of members in arms. The first axis of every array runs over members.

    A kind of design adds fields of its own in a subclass. They may be arrays, or mappings or tuples of them.
    """

    bucket: Ints  # a random one of `arrays.BUCKETS`, the same for all of a cluster
    side: Ints  # 1 for the consumers of a bipartite graph, otherwise 0
    cell: Ints
    values: Floats  # the columns that metrics are made of. NaN where a mean leaves the member out

    def __getitem__(self, index: Any) -> Self:
        return type(self)(**{name: _take(value, index) for name, value in vars(self).items()})

    @property
    def arm(self) -> Ints:
        return cells.arm_of(self.cell)


@dataclass(frozen=True)
class Members(MemberRows):
    """Members who were known before the experiment. Unlike newcomers, they have features to adjust for."""

    design_features: Floats  # amounts that the design recorded, such as the size of a member's audience
    covariates: Floats


def _take(value: Any, index: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: each[index] for name, each in value.items()}
    if isinstance(value, tuple):
        return tuple(each[index] for each in value)
    return value[index]


# ----------------------------------------------------------------------------------------------------------------------
# The caps, centres and spreads that put columns on a common scale.


@dataclass(frozen=True)
class Scale:
    """Caps, centres and scales columns, so that no result depends on their offset or units."""

    centre: Floats
    spread: Floats
    low: Floats
    high: Floats

    @classmethod
    def over(cls, sample: Floats, winsorize: float | None = None) -> Self:
        low, high = np.full((2, sample.shape[1]), [[-np.inf], [np.inf]])
        if winsorize:
            low, high = np.quantile(sample, [1 - winsorize, winsorize], axis=0, method="nearest")
            # Capping a rare event at its own quantile would erase it.
            rare = low == high
            low, high = np.where(rare, -np.inf, low), np.where(rare, np.inf, high)
        capped = sample.clip(low, high)
        centre = np.median(capped, axis=0)
        spread = np.abs(capped - centre).mean(axis=0)
        return cls(centre, np.where(spread > 0, spread, 1.0), low, high)

    @classmethod
    def side_by_side(cls, scales: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(scale, field.name) for scale in scales]) for field in fields(cls)))

    def __call__(self, columns: Floats) -> Floats:
        """Scale the columns. NaN, for a member with no value, becomes 0."""
        scaled = (columns.clip(self.low, self.high) - self.centre) / self.spread
        return np.where(np.isnan(scaled), 0.0, scaled)


# ----------------------------------------------------------------------------------------------------------------------
# The members who have a column's least and greatest values. Parts add up, so shards can each give their own.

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
