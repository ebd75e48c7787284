"""What a readout is asked for, and what the design and the data allow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.groups.cells import MEASURED

EVERYONE = 0  # as a level. Those of the segments are numbered from 1
LEAST_MEMBERS = 30  # in each group of an arm, for a part of an experiment to be read out or a model to be fitted


@dataclass(frozen=True)
class Metric:
    """The mean of one column of values, the ratio of two columns' means, or a percentile of one column."""

    name: str
    column: int
    denominator: int | None = None
    percentile: float | None = None  # from 0 to 1
    is_total: bool = False  # a member's value is a sum over its days

    @property
    def columns(self) -> list[int]:
        return [self.column] if self.denominator is None else [self.column, self.denominator]


@dataclass(frozen=True)
class Options:
    """The settings under [estimate] that bear on the statistics."""

    estimator: str
    confidence: float
    correction: str
    bootstrap: int
    seed: int
    include_shadow: bool


@dataclass(frozen=True)
class Specification:
    arms: list[str]
    metrics: list[Metric]
    has_values: Flags  # (sides, values): the sides of the graph on which each column has values
    options: Options
    clustered: bool = False
    has_shadow: bool = True  # shadow members' responses were exported
    # For each column whose mean is over only the members who have a value, the column that is 1 for those members.
    presence: Mapping[int, int] = field(default_factory=dict)
    percentiles: Sequence[Metric] = ()  # which no estimator fits, and `metrics` does not have

    @property
    def every_metric(self) -> list[Metric]:
        return [*self.metrics, *self.percentiles]

    def is_plain(self, metric: Metric) -> bool:
        """Say whether the metric is one column's mean over all members."""
        return metric.denominator is None and metric.column not in self.presence

    def sides_of(self, metric: Metric) -> tuple[int, ...]:
        """Return the sides that a metric is averaged over: those where it has values, or else all."""
        sides = np.flatnonzero(self.has_values[:, metric.columns].any(axis=1))
        return tuple(sides.tolist()) or tuple(range(len(self.has_values)))


Way = Literal["rises", "falls", "unclear"]  # which way a launch would move what producers supply


# ----------------------------------------------------------------------------------------------------------------------
# How many members or clusters a part of an experiment needs, to be read out by itself.

FEW_CLUSTERS = 20  # measured, in each arm


def least_units(clustered: bool) -> int:
    """Return how many measured units each arm of a level needs. The whole readout needs as many."""
    return FEW_CLUSTERS if clustered else LEAST_MEMBERS


def has_enough_units(counts: Floats, clustered: bool) -> Flags:
    """Say whether there are enough units.

    The counts of members run over buckets on their first axis, and over cells on their last.
    """
    units = (counts > 0 if clustered else counts).sum(axis=0)[..., MEASURED]
    return np.asarray(units.min(axis=-1) >= least_units(clustered))
