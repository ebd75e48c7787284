"""Combining the steps of a ramp, each of which was read out as an experiment of its own.

Within a step everyone in the experiment was treated on the same days, and every cohort of joiners has the same share of
each group. So no comparison is ever between different days, or between members who joined at different times.

With t for a step's traffic, d for its days, and m for its estimate of an arm's mean:

    weight       w = t²·d / Σ t²·d
    a sum        Σ w·(m / d) × Σ d
    any other    Σ w·m

One factor of t is for the members who were in the experiment. The other is for the share of their audience that was, by
which a producer's effect is scaled up. Equal weights for all days would let a week at a fifth of the traffic make a
month's interval about five times as wide. The weights come from the design alone, and never from the results.

The steps share members, so their errors add up bucket by bucket. An error that does not come from the buckets is taken
to be perfectly correlated between the steps, which can only overstate it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from oasis_spark.stats.effects import Estimated, Estimates, MetricMeans
from oasis_spark.stats.specification import Metric


def step_weight(traffic: float, days: int) -> float:
    return traffic**2 * days


@dataclass(frozen=True)
class StepEstimates:
    estimates: Estimates  # of the metrics for which this step counts. Their shared errors have a row for every bucket
    traffic: float
    days: int

    @property
    def weight(self) -> float:
        return step_weight(self.traffic, self.days)


def _sum(terms: Sequence[tuple[float, MetricMeans]]) -> MetricMeans:
    """Add up the means, each times its factor. The first term is the weightiest."""
    scaled = [means.rest * factor for factor, means in terms]
    sizes = np.array([each.errors.unshared_size for each in scaled])
    # By the inequality of Cauchy and Schwarz, Var(Σ X) ≤ Σ Var(X) / p, for any p that add up to 1.
    factors = np.sqrt(sizes.sum() / np.where(sizes > 0, sizes, np.inf))
    apart = [replace(each, errors=each.errors.widened_apart(own)) for each, own in zip(scaled, factors, strict=True)]
    return replace(
        terms[0][1],
        offset=sum(factor * means.offset for factor, means in terms),
        rest=replace(reduce(add, apart), dof=scaled[0].dof),
        spread=np.sum([factor * means.spread for factor, means in terms], axis=0),
        is_zero=np.all([means.is_zero for _, means in terms], axis=0),
    )


def _combined(steps: list[StepEstimates], metric: Metric, days: int) -> Estimated:
    def over_steps(pick: Callable[[Estimated], MetricMeans | None]) -> MetricMeans:
        picked = [(step, means) for step in steps if (means := pick(step.estimates[metric.name]))]
        found = [(step, means) for step, means in picked if np.isfinite(means.rest.value).all()] or picked[:1]
        total = sum(step.weight for step, _ in found)
        return _sum(
            [(step.weight / total * (days / step.days if metric.is_total else 1), means) for step, means in found]
        )

    def by_estimator(name: str, method: str) -> MetricMeans:
        def pick(found: Estimated) -> MetricMeans | None:
            own, means = found.by_estimator.get(name, ("", None))
            return means if own == method else None

        return over_steps(pick)

    main = steps[0].estimates[metric.name]
    means = {name: (method, by_estimator(name, method)) for name, (method, _) in main.by_estimator.items()}
    return Estimated(means, main.headline, main.to_subtract and over_steps(lambda found: found.to_subtract))


def combine(steps: Sequence[StepEstimates], metrics: Sequence[Metric]) -> Estimates:
    """Return each metric's means over the days of all the steps, from those steps that count for it."""
    days, by_weight = sum(step.days for step in steps), sorted(steps, key=lambda step: -step.weight)
    counting = [(metric, [step for step in by_weight if metric.name in step.estimates]) for metric in metrics]
    return {metric.name: _combined(own, metric, days) for metric, own in counting if own}
