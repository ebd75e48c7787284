"""The paper's estimator: self-normalised importance weights, and a bootstrap that refits them."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from oasis_spark.arrays import Floats
from oasis_spark.inference.means import MEASURED, Means, covariate_slopes
from oasis_spark.inference.members import NODES, Grid, Layout

_DRAWS_AT_ONCE = 250


@dataclass(frozen=True)
class Weights:
    """One arm's fitted densities and weights, at the nodes of its grid."""

    nodes: Floats
    counts: Floats
    observed: Floats
    target: Floats
    weights: Floats  # with a mean of 1 over the members
    outside: float  # the share of the target beyond the exposures seen
    shifted_only: bool  # Lemma 2 gave no positive variance


def target_moments(moments: Floats) -> tuple[Floats, Floats]:
    """Lemma 2: the mean and variance of a producer's exposure if everyone had its arm. NaN where unknown."""
    n, _, _, v1, v2, v3, rho, rho2, several = moments.T
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = v1 / rho
        between_edges = np.where(several > 0, (v3 - v2) * several / (n * rho2), 0.0)
        return mean, v2 / rho + between_edges - mean**2


def _weigh(grid: Grid, counts: Floats, moments: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """For each row of `counts`: the weights, both densities, and where each node moves to under the target."""
    nodes = grid.nodes
    # Where nodes lie further apart than the bandwidth, the kernel widens to bridge them.
    width = np.maximum(grid.bandwidth, np.gradient(nodes))[:, None]
    n = np.maximum(moments[:, 0], 1)
    observed = counts @ stats.norm.pdf(nodes, nodes[:, None], width) / n[:, None]

    offset = moments[:, 1] / n
    mean, variance = grid.centre + offset, moments[:, 2] / n - offset**2
    wanted_mean, wanted_variance = target_moments(moments)
    wanted_mean = np.where(np.isfinite(wanted_mean), wanted_mean, mean)
    scalable = np.isfinite(wanted_variance) & (wanted_variance > 1e-12 * wanted_mean**2) & (variance > 0)
    ratio = np.sqrt(np.divide(variance, wanted_variance, out=np.ones(len(n)), where=scalable))[:, None]

    source = mean[:, None] + ratio * (nodes - wanted_mean[:, None])
    position = np.interp(source, nodes, np.arange(NODES))
    node = np.minimum(position.astype(int), NODES - 2)
    below, above = np.take_along_axis(observed, node, 1), np.take_along_axis(observed, node + 1, 1)
    target = ratio * (below + (position - node) * (above - below)) * ((source >= nodes[0]) & (source <= nodes[-1]))

    weights = np.divide(target, observed, out=np.zeros_like(target), where=(counts > 0) & (observed > 0))
    total = (weights * counts).sum(axis=1, keepdims=True) / n[:, None]
    # With no overlap at all there is nothing to reweight, and `outside` says so.
    weights = np.divide(weights, total, out=np.ones_like(weights), where=total > 1e-200)
    return weights, observed, target, wanted_mean[:, None] + (nodes - mean[:, None]) / ratio


def fit_weights(grid: Grid, bins: Floats, moments: Floats) -> Weights:
    counts, total = bins[:, :, 0].sum(axis=0), moments.sum(axis=0, keepdims=True)
    weights, observed, target, moved = (array[0] for array in _weigh(grid, counts[None], total))
    margin = np.maximum(grid.bandwidth, np.gradient(grid.nodes))
    outside = counts[(moved < grid.low - margin) | (moved > grid.high + margin)].sum() / max(counts.sum(), 1)
    mean, variance = target_moments(total)
    shifted_only = bool(grid.high > grid.low * (1 + 1e-9) and not variance[0] > 1e-12 * mean[0] ** 2)
    return Weights(grid.nodes, counts, observed, target, weights, float(outside), shifted_only)


def importance(
    cross: Floats, bins: Floats, moments: Floats, grids: list[Grid], layout: Layout, draws: int, seed: int
) -> Means:
    """`cross` is (buckets, cells, width, width + values), and `bins` and `moments` are as in `Sums`."""
    totals = cross[:, MEASURED::2, 0]
    theta = covariate_slopes(cross[:, MEASURED::2].sum(axis=(0, 1)), layout)
    pooled = totals[..., layout.covariates].sum(axis=(0, 1)) / totals[..., 0].sum()
    estimates = np.empty((1 + draws, len(grids), theta.shape[1]))
    used = totals[..., 0] > 0
    for arm, grid in enumerate(grids):
        mine, size = used[:, arm], int(used[:, arm].sum())
        arm_bins = bins[mine, arm].reshape(size, -1)
        resampled = np.random.default_rng([seed, arm]).multinomial(size, np.full(size, 1 / size), draws)
        picks = np.vstack([np.ones(size), resampled])
        for start in range(0, len(picks), _DRAWS_AT_ONCE):
            pick = picks[start : start + _DRAWS_AT_ONCE]
            binned, sums = (pick @ arm_bins).reshape(len(pick), NODES, -1), pick @ totals[mine, arm]
            weights = _weigh(grid, np.ascontiguousarray(binned[..., 0]), pick @ moments[mine, arm])[0]
            # Members with no outgoing edge are in no bin, so they keep a weight of 1.
            weighted = sums[:, layout.width :] + np.einsum("dn,dnv->dv", weights - 1, binned[..., 1:])
            imbalance = sums[:, layout.covariates] / sums[:, :1] - pooled
            estimates[start : start + len(pick), arm] = weighted / sums[:, :1] - imbalance @ theta
    sizes = used.sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = (estimates[1:] - estimates[1:].mean(axis=0)) * np.sqrt(sizes / (sizes - 1) / (draws - 1))[:, None]
    return Means(estimates[0], spread, np.minimum(sizes, draws) - 1.0)


def pareto_k(weights: Floats) -> float | None:
    """The shape of the weights' upper tail, by Zhang and Stephens' estimate. Above 0.7 a few weights rule."""
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    ordered = np.sort(weights)
    if size < 5:
        return None
    tail = ordered[-size:] - ordered[-size - 1]
    tail = tail[tail > 1e-9 * ordered[-1]]
    if len(tail) < 5:
        return None
    n, points = len(tail), 30 + int(np.sqrt(len(tail)))
    rates = 1 / tail[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * tail[int(n / 4 + 0.5) - 1])
    rates = rates[rates != 0]
    shapes = np.log1p(-rates[:, None] * tail).mean(axis=1)
    likelihood = n * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(likelihood - likelihood.max()))
    return float((n * np.log1p(-rate * tail).mean() + 5) / (n + 10))
