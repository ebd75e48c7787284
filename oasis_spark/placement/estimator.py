"""placement: the measured members' effect, scaled up from the pool to all consumers. It has no model.

Measured producers of two arms differ in what the pool shows of them, and in their own feeds. Shadow members differ
only in their own feeds. With M_r and S_r for the means of arm r's measured and shadow members, and q for the share of
requests that were merged:

    μ_r = M_r + (1/q − 1) · ((M_r − M_0) − (S_r − S_0))

So the effect μ_r − μ_0 is classic + (unadjusted − classic) / q. Each group's means are adjusted for what is known of
its members from before the experiment, as in `stats.estimators.adjusted_means`.

A bipartite graph's producers have no feeds, so S_r − S_0 is taken as 0. Clusters are the exception, since there a
shadow producer's own cluster sees its arm. The consumers' mean is over their measured and shadow members together.

The variance is the jackknife's over buckets, plus that of q where it was read from a sample of requests.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.stats.estimators import Aggregates, Estimator, Fallback, Fit, Unadjusted, adjusted_means
from oasis_spark.stats.members import PRODUCER_SIDE, Members
from oasis_spark.stats.sums import Preview, Reduction, member_counts
from oasis_spark.stats.variance import Sandwich, jackknife

_MEMBERS_PER_FEATURE = 50  # with fewer in a group, its slopes on the degrees would add more noise than they remove


@dataclass(frozen=True)
class Reach:
    """q, the share of all requests that were merged, with its standard error."""

    share: float
    error: float = 0.0

    def within(self, level: int) -> Self:
        return self


@dataclass(frozen=True)
class PlacementFit(Fit):
    weights: Floats | None = None

    @property
    def cell_weights(self) -> Floats | None:
        return self.weights


def shadows_differ(bipartite: bool, clustered: bool) -> bool:
    """Say whether a producer's arm matters to it even without the merge."""
    return clustered or not bipartite


def _gap_weights(arms: int, with_shadows: bool) -> Floats:
    """Return each cell's weight in (M_r − M_0) − (S_r − S_0), with shape (arms, cells)."""
    weights, against_control = np.zeros((arms, 2 * arms)), np.eye(arms) - np.eye(arms)[0]
    weights[:, MEASURED] = against_control
    if with_shadows:
        weights[:, SHADOW] = -against_control
    return weights


def _own_weights(members: Floats, with_shadows: bool) -> Floats:
    """Return each cell's weight in the mean of an arm's own members, with shape (arms, cells)."""
    by_cell = np.diag(members)
    used = by_cell[MEASURED] + by_cell[SHADOW] if with_shadows else by_cell[MEASURED]
    return np.asarray(used / used.sum(axis=1, keepdims=True))


def _features(data: Aggregates, members: float) -> Ints:
    features = data.positions.features
    return features if members >= _MEMBERS_PER_FEATURE * len(features) else data.positions.covariates


def _cell_means(data: Aggregates, cross: Floats, weights: Floats) -> Floats:
    """Return the means of the cells that have a weight, with shape (samples, cells, values)."""
    means = np.zeros((len(cross) + 1, cross.shape[1], len(data.positions.values)))
    for group in (MEASURED, SHADOW):
        if weights[:, group].any():
            features = _features(data, member_counts(cross[:, group]).sum())
            means[:, group] = adjusted_means(cross[:, group], features, data.positions.values)
    return means


AUDIENCE = "audience"


@dataclass(frozen=True)
class AudienceColumn(Reduction):
    """Each member's audience in the log, if the design had one. The check of the two sides adjusts for it."""

    mean: float

    def columns(self, members: Members) -> dict[str, Floats]:
        return {AUDIENCE: members.design_features[:, :1] / self.mean}


class Placement(Estimator):
    name = "placement"
    description = "Measured producers got their launch positions in the pool. This scales that up to all consumers."
    groups = (MEASURED, SHADOW)

    def reduction(self, preview: Preview) -> Reduction:
        audiences = preview.sample.design_features[:, :1]
        return AudienceColumn(1 + float(audiences.sum()) / max(len(audiences), 1))

    def fit(self, data: Aggregates) -> Fit:
        reach, arms = cast(Reach, data.design_sums), len(data.spec.arms)
        needs_shadows = shadows_differ(data.encoder.sides > 1, data.spec.clustered)
        counts = member_counts(data.cross_by_side)
        weights = np.zeros((len(data.sides), arms, 2 * arms))
        estimates, gaps = np.zeros((2, len(counts) + 1, arms, len(data.positions.values)))
        for k, side in enumerate(data.sides):
            members, buckets = counts[:, k].sum(axis=0), (counts[:, k] > 0).sum(axis=0)
            has_shadows, is_producers = data.spec.has_shadow and buckets[SHADOW].min() >= 2, side == PRODUCER_SIDE
            if not members.any():
                continue
            if buckets[MEASURED].min() < 2 or (is_producers and needs_shadows and not has_shadows):
                return Fit(Fallback(Unadjusted.name, "A group has too few members."))
            gap = _gap_weights(arms, needs_shadows) * is_producers
            weights[k] = _own_weights(members, has_shadows and not is_producers) + (1 / reach.share - 1) * gap
            means = _cell_means(data, data.cross_by_side[:, k], weights[k]) * (members.sum() / counts.sum())
            estimates += weights[k] @ means
            gaps += gap @ means
        found = jackknife(estimates, counts.sum(axis=1)[:, MEASURED])
        of_reach = Sandwich(gaps[:1] * reach.error / reach.share**2)
        return PlacementFit(replace(found, errors=replace(found.errors, separate=(of_reach,))), weights)
