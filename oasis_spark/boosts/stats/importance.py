"""importance: the paper's estimator. It reweights measured members, so that their exposures are as after a launch.

For arm r, with f* the density of the exposures Z that its measured producers got, and μ* and σ* their mean and
standard deviation:

    f_r(z) = (σ* / σ_r) · f*(μ* + σ*·(z − μ_r) / σ_r)      the density if everyone had arm r, with Lemma 2's μ_r and σ_r
    w_i    = f_r(Z_i) / f*(Z_i), scaled to a mean of 1     members with no outgoing edge keep a weight of 1
    mean_r = Σ w_i·Y_i / n − θ·(X̄_r − X̄)                   over its n measured members, with θ as in `group_means`

The variance is `variance.bootstrap`, which refits both densities and renormalises in every draw.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used
from scipy import sparse

from oasis_spark.boosts.stats.members import BoostedMembers, BoostEstimator, BoostPreview, ExposureRange, PairFeedback
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.groups.cells import MEASURED
from oasis_spark.stats.estimators import Aggregates, Fit, covariate_slopes, group_means
from oasis_spark.stats.sums import CONSTANT, Batch, Encoder, Reduction, column_means, column_totals
from oasis_spark.stats.variance import Means, bootstrap, bootstrap_picks

# ----------------------------------------------------------------------------------------------------------------------
# The nodes on which `importance` bins an arm's exposures.

NODES = 256


@dataclass(frozen=True)
class ExposureGrid:
    """Even in the bulk of the exposures, and ever wider in a heavy tail."""

    nodes: Floats
    bandwidth: float
    centre: float
    low: float
    high: float

    @classmethod
    def over(cls, sample: Floats, whole: ExposureRange) -> Self:
        low, high = whole.low, whole.high
        sample = sample if len(sample) else np.array([low, high])
        first, centre, third = np.quantile(sample, [0.25, 0.5, 0.75])
        size = max(abs(low), abs(high)) or 1.0
        scales = [scale for scale in ((third - first) / 1.34, sample.std()) if scale > 1e-9 * size]
        scale = min(scales, default=1e-6 * size)
        bandwidth = 0.9 * scale * max(whole.producers, 1) ** -0.2  # Silverman's rule
        ends = np.arcsinh((np.array([low - 4 * bandwidth, high + 4 * bandwidth]) - centre) / scale)
        nodes = centre + scale * np.sinh(np.linspace(ends[0], ends[1], NODES))
        return cls(nodes, float(bandwidth), float(centre), low, high)

    @property
    def kernel_widths(self) -> Floats:
        """Return the kernel's width at each node.

        Where nodes lie further apart than the bandwidth, the kernel widens to bridge them.
        """
        return np.maximum(self.bandwidth, np.gradient(self.nodes))

    def locate(self, exposure: Floats) -> tuple[Ints, Floats]:
        """Return the node below each exposure, and how far it lies toward the next, from 0 to 1."""
        position = np.interp(exposure, self.nodes, np.arange(NODES))
        node = np.minimum(position.astype(int), NODES - 2)
        return node, position - node


# ----------------------------------------------------------------------------------------------------------------------
# The sums that `importance` needs: each arm's responses binned by exposure, and the moments of the exposures.


class ExposureMoments(NamedTuple):
    """Sums over measured producers, of whom each has d children, k of them in its arm. Lemma 2 needs the last six."""

    producers: Floats
    centred: Floats  # Σ (Z_i − the grid's centre)
    centred_squares: Floats
    arm_exposure: Floats  # Σ_i Σ_j Z_ij over those k
    edge_squares: Floats  # Σ_i Σ_j Z_ij²
    producer_squares: Floats  # Σ_i (Σ_j Z_ij)²
    child_shares: Floats  # Σ k / d
    pair_shares: Floats  # Σ k(k − 1) / (d(d − 1))
    with_pairs: Floats  # how many have d > 1


def _moments(members: BoostedMembers, centre: float) -> ExposureMoments:
    centred, d, k = members.exposure - centre, members.children, members.arm_children
    return ExposureMoments(
        producers=np.ones(len(centred)),
        centred=centred,
        centred_squares=centred**2,
        arm_exposure=members.sums["arm_exposure"],
        edge_squares=members.sums["arm_squares"],
        producer_squares=members.sums["arm_exposure"] ** 2,
        child_shares=k / d,
        pair_shares=k * (k - 1) / np.maximum(d * (d - 1), 1),
        with_pairs=(d > 1).astype(float),
    )


def feedback_within_arm(pairs: PairFeedback) -> dict[str, Floats]:
    """Return Z_ij and Z_ij², for the consumers in the producer's own arm."""
    inside = pairs.feedback * pairs.same_arm
    return {"arm_exposure": inside, "arm_squares": inside**2}


@dataclass(frozen=True)
class ExposureBins(Reduction):
    """These are the sums over each arm's measured producers:

    bins      (buckets, arms, nodes, 1 + values): their count and the sums of their values, at each exposure
    moments   (buckets, arms, the fields of ExposureMoments)
    """

    grids: list[ExposureGrid]  # for each arm

    @classmethod
    def fit(cls, preview: BoostPreview) -> Self:
        sample = preview.sample
        exposures = [sample.exposure[sample.measured_producers(arm)] for arm in range(preview.arms)]
        return cls([ExposureGrid.over(own, whole) for own, whole in zip(exposures, preview.ranges, strict=True)])

    def sums_by_bucket(self, batch: Batch) -> dict[str, Floats]:
        values = batch.columns[:, batch.positions.regressors :]
        bins = np.zeros((batch.buckets, len(self.grids), NODES, 1 + values.shape[1]))
        moments = np.zeros((batch.buckets, len(self.grids), len(ExposureMoments._fields)))
        for arm, grid in enumerate(self.grids):
            chosen = batch.members.measured_producers(arm)
            mine, row, each = batch.members[chosen], batch.row[chosen], np.arange(chosen.sum())
            # Linear binning: a member is split between the nodes on either side of its exposure.
            node, upper = grid.locate(mine.exposure)
            slot = row * NODES + node
            entries = np.r_[1 - upper, upper], (np.r_[slot, slot + 1], np.r_[each, each])
            binning = sparse.csr_array(entries, (batch.buckets * NODES, len(each)))
            bins[:, arm] = (binning @ np.c_[np.ones(len(each)), values[chosen]]).reshape(batch.buckets, NODES, -1)
            np.add.at(moments[:, arm], row, np.column_stack(_moments(mine, grid.centre)))
        return {"bins": bins, "moments": moments}


_DRAWS_AT_ONCE = 250


class Importance(BoostEstimator):
    name = "importance"
    description = "The paper's estimate: measured members, reweighted to the exposure that a launch would give."

    def feedback_terms(self, pairs: PairFeedback) -> dict[str, Floats]:
        return feedback_within_arm(pairs)

    def reduction(self, preview: BoostPreview) -> ExposureBins:
        return ExposureBins.fit(preview)

    def fit(self, data: Aggregates) -> Fit:
        return Fit(_bootstrapped(data) if data.has_producers else group_means(data, MEASURED))


def exposure_grids(encoder: Encoder) -> list[ExposureGrid]:
    bins = encoder.reductions[Importance.name]
    assert isinstance(bins, ExposureBins)
    return bins.grids


class Densities(NamedTuple):
    """Each has the shape (draws, nodes)."""

    weights: Floats
    observed: Floats  # f*
    target: Floats  # f_r
    moved_nodes: Floats  # where each node moves to under the target


def target_moments(sums: ExposureMoments) -> tuple[Floats, Floats]:
    """Return the mean and the variance of a producer's exposure if everyone had its arm, by the paper's Lemma 2.

    They are NaN where unknown.

    The arm's own consumers are a random sample of a producer's children, and of its pairs of children:

        E[Z]  = Σ Z_ij / Σ (k / d)
        E[Z²] = Σ Z_ij² / Σ (k / d) + Σ_{j ≠ l} Z_ij·Z_il / (n · mean(k(k − 1) / (d(d − 1)) over d > 1))
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = sums.arm_exposure / sums.child_shares
        pair_products = sums.producer_squares - sums.edge_squares
        pairs = pair_products * sums.with_pairs / (sums.producers * sums.pair_shares)
        return mean, sums.edge_squares / sums.child_shares + np.where(sums.with_pairs > 0, pairs, 0.0) - mean**2


def fit_densities(grid: ExposureGrid, counts: Floats, sums: ExposureMoments) -> Densities:
    """Fit the source and the target densities.

    `counts` has the shape (draws, nodes), and each of the `sums` has an entry for each draw.
    """
    nodes, n = grid.nodes, np.maximum(sums.producers, 1)
    observed = counts @ scipy.stats.norm.pdf(nodes, nodes[:, None], grid.kernel_widths[:, None]) / n[:, None]

    offset = sums.centred / n
    mean, variance = grid.centre + offset, sums.centred_squares / n - offset**2
    wanted_mean, wanted_variance = target_moments(sums)
    wanted_mean = np.where(np.isfinite(wanted_mean), wanted_mean, mean)
    scalable = np.isfinite(wanted_variance) & (wanted_variance > 1e-12 * wanted_mean**2) & (variance > 0)
    ratio = np.sqrt(np.divide(variance, wanted_variance, out=np.ones(len(n)), where=scalable))[:, None]

    source = mean[:, None] + ratio * (nodes - wanted_mean[:, None])
    node, upper = grid.locate(source)
    below, above = np.take_along_axis(observed, node, 1), np.take_along_axis(observed, node + 1, 1)
    target = ratio * (below + upper * (above - below)) * ((source >= nodes[0]) & (source <= nodes[-1]))

    weights = np.divide(target, observed, out=np.zeros_like(target), where=(counts > 0) & (observed > 0))
    total = (weights * counts).sum(axis=1, keepdims=True) / n[:, None]
    # With no overlap at all there is nothing to reweight, and the diagnostics say so.
    weights = np.divide(weights, total, out=np.ones_like(weights), where=total > 1e-200)
    return Densities(weights, observed, target, wanted_mean[:, None] + (nodes - mean[:, None]) / ratio)


def _bootstrapped(data: Aggregates) -> Means:
    positions, draws = data.positions, data.spec.options.bootstrap
    totals, all_arms = column_totals(data.cross[:, MEASURED]), data.cross[:, MEASURED].sum(axis=(0, 1))
    theta = covariate_slopes(all_arms, positions.covariates, positions.values)
    mean_covariates = column_means(all_arms)[positions.covariates]
    estimates = np.empty((1 + draws, data.encoder.arms, len(positions.values)))
    used = totals[..., CONSTANT] > 0
    for arm, grid in enumerate(exposure_grids(data.encoder)):
        mine, size = used[:, arm], int(used[:, arm].sum())
        bins = data.sums.by_bucket["bins"][mine, arm].reshape(size, -1)
        moments = data.sums.by_bucket["moments"][mine, arm]
        picks = bootstrap_picks(size, draws, np.random.default_rng([data.spec.options.seed, arm]))
        for start in range(0, len(picks), _DRAWS_AT_ONCE):
            pick = picks[start : start + _DRAWS_AT_ONCE]
            binned, sums = (pick @ bins).reshape(len(pick), NODES, -1), pick @ totals[mine, arm]
            counts, responses, members = np.ascontiguousarray(binned[..., 0]), binned[..., 1:], sums[:, [CONSTANT]]
            weights = fit_densities(grid, counts, ExposureMoments(*(pick @ moments).T)).weights
            # Members with no outgoing edge are in no bin, so they keep a weight of 1.
            weighted = sums[:, positions.values] + np.einsum("dn,dnv->dv", weights - 1, responses)
            imbalance = sums[:, positions.covariates] / members - mean_covariates
            estimates[start : start + len(pick), arm] = weighted / members - imbalance @ theta
    return bootstrap(estimates, used.sum(axis=0))
