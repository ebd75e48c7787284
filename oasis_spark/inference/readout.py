"""Every estimator on one experiment's sums, and the rows of `effects.csv` that follow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from oasis_spark.cells import MEASURED, SHADOW
from oasis_spark.inference.effects import Effect, MetricMeans, adjust, compare, in_units
from oasis_spark.inference.encoder import Encoder
from oasis_spark.inference.estimators import ESTIMATORS, Registry, choose_headline
from oasis_spark.inference.estimators.base import Aggregates, Fallback, Fit
from oasis_spark.inference.estimators.classic import Classic
from oasis_spark.inference.estimators.network import NETWORK, classic_to_subtract
from oasis_spark.inference.marginals import Consumers
from oasis_spark.inference.means import Means
from oasis_spark.inference.plan import AnalysisPlan
from oasis_spark.inference.pooling import residual_products, widening
from oasis_spark.inference.sums import Sums


@dataclass(frozen=True)
class Readout:
    effects: list[Effect]
    fits: dict[tuple[int, ...], dict[str, Fit]]  # by the sides of the graph, and then by estimator
    headline_means: dict[str, MetricMeans]  # by metric

    @property
    def headline(self) -> str:
        """The estimator whose numbers the first headline row holds."""
        return next(row.method for row in self.effects if row.headline)


def read_out(
    sums: Sums,
    encoder: Encoder,
    plan: AnalysisPlan,
    consumers: Consumers | None = None,
    estimators: Registry = ESTIMATORS,
) -> Readout:
    fits = {}
    headline_means: dict[str, MetricMeans] = {}
    effects: list[Effect] = []
    for sides in sorted({plan.sides_of(metric) for metric in plan.metrics}):
        data = Aggregates(sums, encoder, plan, sides, consumers)
        fits[sides] = {name: each.fit(data) for name, each in estimators.items() if each.is_available(data)}
        headline = choose_headline(plan.options.estimator, fits[sides])
        resolved = {name: _resolve(name, fits[sides]) for name in fits[sides]}
        headline_means |= _headline_means(*resolved[headline], data)
        effects += _effects(resolved, headline, headline_means, data)
    position = {metric.name: k for k, metric in enumerate(plan.metrics)}
    effects.sort(key=lambda row: position[row.metric])
    return Readout(adjust(effects, plan.options.correction), fits, headline_means)


def _resolve(name: str, fits: dict[str, Fit]) -> tuple[str, Means]:
    """The estimator whose numbers stand for this one, and those numbers."""
    means = fits[name].means
    return _resolve(means.estimator, fits) if isinstance(means, Fallback) else (name, means)


def _headline_means(method: str, means: Means, data: Aggregates) -> dict[str, MetricMeans]:
    groups, scale = SHADOW if method == Classic.name else MEASURED, data.encoder.values
    products, members = residual_products(data, groups), data.counts.sum(axis=0)[groups]
    found = {}
    for metric in data.metrics:
        own = in_units(means, metric, scale)
        found[metric.name] = replace(own, widening=widening(products, members, metric, own.mean(0), scale.unit))
    return found


def _effects(
    resolved: dict[str, tuple[str, Means]], headline: str, totals: dict[str, MetricMeans], data: Aggregates
) -> Iterator[Effect]:
    """The rows of the metrics that are averaged over these sides. `totals` are the headline's means."""
    plan, scale, confidence = data.plan, data.encoder.values, data.plan.options.confidence
    headline_method, headline_means = resolved[headline]
    classic = None
    if Classic.name in resolved and headline != Classic.name:
        classic = classic_to_subtract(data, headline_means, resolved[Classic.name][1])

    for metric in data.metrics:
        total = totals[metric.name]
        by_estimator = {
            name: total if name == headline else in_units(means, metric, scale) for name, (_, means) in resolved.items()
        }
        for arm in range(1, len(plan.arms)):
            for name, means in by_estimator.items():
                row = compare((metric.name, plan.arms[arm], name), means, arm, confidence, relative_to=means)
                yield replace(row, headline=name == headline, method=resolved[name][0])
            if classic is not None:
                missed = total - in_units(classic, metric, scale)
                row = compare((metric.name, plan.arms[arm], NETWORK), missed, arm, confidence, relative_to=total)
                yield replace(row, method=f"{headline_method} - {Classic.name}")
