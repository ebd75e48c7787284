"""What an experiment costs its pool: the pool's consumers against those who got the plain control.

Both are random samples of the members whom the first run knew, so their plain means can be compared. The variance is a
jackknife's over buckets.

An export may leave out the members who are in no arm, and a member with no row counts as 0. So a group is used only if
about as many of its members have a row as the control's do.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.stats.checks import ALARM, equal_rates_p_value
from oasis_spark.stats.effects import Estimated, Estimates, MetricMeans
from oasis_spark.stats.specification import LEAST_MEMBERS, Metric
from oasis_spark.stats.variance import jackknife, leave_one_out

IN_CONTROL, IN_POOL, IN_REST = GROUPS = range(3)
ARMS, ESTIMATOR = ["control", "pool"], "plain"  # as costs.csv names them
_LEAST_COVERED = 0.97  # of the control's share of members with a row


@dataclass(frozen=True)
class GroupSums:
    """Each array's first two axes are the buckets and the GROUPS."""

    members: Floats
    with_rows: Floats  # in each table
    totals: Floats  # of each column of values
    counted: Floats  # the members that each column's mean is over

    def __add__(self, other: "GroupSums") -> "GroupSums":
        return GroupSums(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def covers(self, group: int, tables: Sequence[int], clustered: bool) -> bool:
        """Say whether these tables were exported for the group as they were for the control."""
        members = self.members[:, [IN_CONTROL, group]]
        if members.sum(axis=0).min() < LEAST_MEMBERS:
            return False
        for table in tables:
            with_rows = self.with_rows[:, [IN_CONTROL, group], table]
            control, own = with_rows.sum(axis=0) / members.sum(axis=0)
            if own < _LEAST_COVERED * control and (
                not own or equal_rates_p_value(members, with_rows, clustered) < ALARM
            ):
                return False
        return True


def _means(sums: GroupSums, metric: Metric, with_rest: bool) -> MetricMeans:
    merge = np.array([[1, 0, with_rest], [0, 1, 0]], float)
    totals, counted = (leave_one_out(merge @ each[..., metric.columns]) for each in (sums.totals, sums.counted))
    with np.errstate(invalid="ignore", divide="ignore"):
        means = totals / counted
        found = jackknife(
            means[..., 0] if metric.denominator is None else means[..., 0] / means[..., 1], sums.members @ merge.T
        )
    return MetricMeans.of(0.0, replace(found, value=np.where(np.isfinite(found.value), found.value, np.nan)))


def compare_with_control(
    sums: GroupSums, metrics: Sequence[Metric], tables_of: Callable[[Metric], list[int]], clustered: bool
) -> Estimates:
    """Return the means of the plain control and of the pool, for each metric whose tables cover the pool."""
    found = {}
    for metric in metrics:
        if sums.covers(IN_POOL, tables_of(metric), clustered):
            means = _means(sums, metric, sums.covers(IN_REST, tables_of(metric), clustered))
            found[metric.name] = Estimated({ESTIMATOR: (ESTIMATOR, means)}, ESTIMATOR)
    return found
