"""Percentiles over members, such as the median producer's views.

An arm's percentile is a weighted sum of its cells' own percentiles ξ, with the weights that the headline gives the
cells' means. For consumers that is an average over the measured and the shadow members. For producers under placement,
it also carries the change that the pool made on to all consumers, along a straight line.

Each ξ has three errors:

    sampling    each member's influence is (p − 1[Y ≤ ξ]) / f(ξ), summed by bucket. The density f is read from the
                percentiles at p ± h, where h is two standard errors of a share (Woodruff, 1952)
    rounding    where members share the value ξ, as with counts, it can only move in whole steps
    the line    a percentile need not move evenly with exposure, so a part of what was added along the line is in doubt
"""

from dataclasses import dataclass

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Floats, Ints
from oasis_spark.stats.effects import MetricMeans
from oasis_spark.stats.variance import Errors, Means, Sandwich

LEAST_BEYOND = 10  # members of each cell, on either side of the percentile
LEAST_REACH = 0.5  # the share of a launch that producers must have got, for the line to be trusted
_ROUNDING = 1 / 3  # of the step to the next value
_LINE_ERROR = 0.6  # of what was added along the line, so that a 95% interval holds both none of it and twice as much


@dataclass(frozen=True)
class _OfCell:
    value: float
    by_bucket: Floats  # each one's influence
    rounding: float
    dof: float


def _of_cell(values: Floats, bucket: Ints, p: float) -> _OfCell:
    size = len(values)
    h = 2 * np.sqrt(p * (1 - p) / size)
    low, value, high = np.quantile(values, [p - h, p, p + h])
    is_below, is_tied = values < value, values == value
    # Members who have that very value count as below it to just the extent that makes the share p.
    below = is_below + is_tied * np.clip((p * size - is_below.sum()) / max(is_tied.sum(), 1), 0, 1)
    influence = np.bincount(bucket, below.mean() - below, BUCKETS) / size * (high - low) / (2 * h)
    distances = np.abs(values[~is_tied] - value)
    step = distances.min() if is_tied.sum() > 1 and len(distances) else 0.0
    buckets = len(np.unique(bucket))
    influence *= np.sqrt(buckets / max(buckets - 1, 1))
    return _OfCell(float(value), -influence, _ROUNDING * float(step), min(buckets - 1.0, 2 * h * size))


def has_enough(cell: Ints, weights: Floats, p: float) -> bool:
    sizes = np.bincount(cell, minlength=weights.shape[1])[weights.any(axis=0)]
    return bool(sizes.min() * min(p, 1 - p) >= LEAST_BEYOND)


def percentile_means(values: Floats, cell: Ints, bucket: Ints, p: float, weights: Floats) -> MetricMeans:
    """Return each arm's percentile. `weights` has the shape (arms, cells)."""
    used = np.flatnonzero(weights.any(axis=0))
    found = [_of_cell(values[cell == each], bucket[cell == each], p) for each in used]
    weights, by_cell = weights[:, used], np.array([each.value for each in found])
    own = (used // 2 == np.arange(len(weights))[:, None]) * np.clip(weights, 0, 1)
    along_line = (weights - own / own.sum(axis=1, keepdims=True)) @ by_cell
    rounding = (weights * [each.rounding for each in found]).T
    errors = Errors(
        shared=np.column_stack([each.by_bucket for each in found]) @ weights.T,
        separate=(Sandwich(np.vstack([rounding, _LINE_ERROR * along_line])),),
    )
    dof = np.array([min(each.dof for each, weight in zip(found, row, strict=True) if weight) for row in own])
    return MetricMeans.of(0.0, Means(weights @ by_cell, errors, dof))
