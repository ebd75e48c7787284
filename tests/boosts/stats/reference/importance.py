"""`importance` as docs/method.md writes it, refitted from the members in every draw. It shares no product code."""

import numpy as np
from scipy import stats

from tests.boosts.stats.reference.group_means import slopes


def grid(z):
    """256 nodes, and the kernel's width at each."""
    first, median, third = np.quantile(z, [0.25, 0.5, 0.75])
    spread = min((third - first) / 1.34, z.std(ddof=0))
    bandwidth = 0.9 * spread * len(z) ** -0.2
    low, high = (np.arcsinh((end - median) / spread) for end in (z.min() - 4 * bandwidth, z.max() + 4 * bandwidth))
    nodes = median + spread * np.sinh(np.linspace(low, high, 256))
    return nodes, np.maximum(bandwidth, np.gradient(nodes))


def lemma_two(producers):
    d, k, total, squares = producers.children, producers.arm_children, producers.arm_exposure, producers.arm_squares
    mean = total.sum() / (k / d).sum()
    pairs = (total**2 - squares).sum() / (len(producers) * (k * (k - 1) / (d * (d - 1)))[d > 1].mean())
    return mean, squares.sum() / (k / d).sum() + pairs - mean**2


def weights(producers, nodes, widths):
    z = producers.exposure.to_numpy()
    shares = np.column_stack([np.interp(z, nodes, node) for node in np.eye(len(nodes))])  # of each member, by node
    counts = shares.sum(axis=0)
    observed = counts @ stats.norm.pdf(nodes, nodes[:, None], widths[:, None]) / len(z)
    mean, variance = lemma_two(producers)
    ratio = z.std() / np.sqrt(variance) if variance > 0 else 1.0
    target = ratio * np.interp(z.mean() + ratio * (nodes - mean), nodes, observed, left=0, right=0)
    each = shares @ np.where(counts > 0, target / np.where(counts > 0, observed, 1), 0)
    return each / each.mean()


def importance(measured, covariates, draws, seed):
    """The effect and its standard error, for two arms."""
    theta, overall, means = slopes(measured, covariates), measured[covariates].mean(), []
    for number, (_, arm) in enumerate(measured.groupby("arm")):
        nodes, widths = grid(arm.exposure[arm.children > 0])
        buckets, place = np.unique(arm.bucket, return_inverse=True)
        picks = np.random.default_rng([seed, number]).multinomial(
            len(buckets), [1 / len(buckets)] * len(buckets), draws
        )
        found = []
        for times in (np.ones(len(buckets), int), *picks):
            drawn = arm.iloc[np.repeat(np.arange(len(arm)), times[place])]
            w = np.ones(len(drawn))
            w[drawn.children > 0] = weights(drawn[drawn.children > 0], nodes, widths)
            found.append(np.mean(w * drawn.y) - (drawn[covariates].mean() - overall) @ theta)
        means.append(np.r_[found[0], (found[1:] - np.mean(found[1:])) * np.sqrt(len(buckets) / (len(buckets) - 1))])
    effects = means[1] - means[0]
    return effects[0], np.sqrt(np.sum(effects[1:] ** 2) / (draws - 1))
