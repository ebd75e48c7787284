"""Every estimator on one experiment's sums, and the rows of `effects.csv` that follow."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.stats.effects import (
    Effect,
    Estimated,
    Estimates,
    Headlines,
    Unscaler,
    effect_rows,
    headlines_of,
    residual_products,
    widening,
)
from oasis_spark.stats.estimators import (
    Aggregates,
    Classic,
    DesignSums,
    Fallback,
    Fit,
    Registry,
    choose_headline,
    classic_to_subtract,
)
from oasis_spark.stats.newcomers import NEW, OTHERS, NewcomerMeans, Newcomers
from oasis_spark.stats.specification import Specification, has_enough_units
from oasis_spark.stats.sums import CONSTANT, Encoder, Sums, column_totals
from oasis_spark.stats.variance import Means


@dataclass(frozen=True)
class Readout:
    effects: list[Effect]
    fits: dict[tuple[int, ...], dict[str, Fit]]  # by the sides of the graph, and then by estimator
    estimates: Estimates
    parts: dict[str, "Readout"] = field(default_factory=dict)  # of the newcomers and the others, if both are counted

    @property
    def headline_means(self) -> Headlines:
        return headlines_of(self.estimates)

    @property
    def headline(self) -> str:
        """Return the estimator whose numbers the first headline row holds."""
        return next(row.method for row in self.effects if row.headline)

    @property
    def is_weak(self) -> bool:
        return any(fit.is_weak for by_estimator in self.fits.values() for fit in by_estimator.values())


def _plain_totals(data: Aggregates, groups: tuple[slice, ...]) -> Floats:
    """Return how many members those groups have, and the sums of their scaled values.

    The shape is (arms, 1 + values).
    """
    by_cell = column_totals(data.cross).sum(axis=0)[:, np.r_[CONSTANT, data.positions.values]]
    return np.sum([by_cell[group] for group in groups], axis=0)


def _averaged(totals: Floats) -> Floats:
    return totals[:, 1:] / np.maximum(totals[:, :1], 1)


def _unscaler(data: Aggregates, groups: tuple[slice, ...]) -> Unscaler:
    by_cell = np.diagonal(data.sums.squares[list(data.sides)].sum(axis=0), axis1=1, axis2=2)
    totals, squares = _plain_totals(data, groups), np.sum([by_cell[group] for group in groups], axis=0)
    return Unscaler(
        data.encoder.values, data.spec.presence, _averaged(totals), _averaged(np.c_[totals[:, :1], squares])
    )


@dataclass(frozen=True)
class _Fitted:
    """Every estimator's means, for the metrics that are averaged over one set of sides."""

    data: Aggregates
    fits: dict[str, Fit]
    resolved: dict[str, tuple[str, Means]]  # by estimator: the one whose numbers stand for it, and those numbers
    headline: str
    to_subtract: Means | None  # classic's, in the form that `network` needs
    unscalers: dict[str, Unscaler]  # by estimator
    estimators: Registry

    @classmethod
    def of(cls, data: Aggregates, estimators: Registry) -> "_Fitted":
        fits = {name: each.fit(data) for name, each in estimators.items() if each.is_available(data)}
        headline = choose_headline(data.spec.options.estimator, fits)
        resolved, classic = {name: _resolve(name, fits) for name in fits}, None
        if Classic.name in resolved and headline != Classic.name:
            classic = classic_to_subtract(data, resolved[headline][1], resolved[Classic.name][1])
        unscalers = {name: _unscaler(data, estimators[name].groups) for name in fits}
        return cls(data, fits, resolved, headline, classic, unscalers, estimators)

    def with_newcomers(self, newcomers: Newcomers, alone: bool) -> "_Fitted":
        views = {
            name: NewcomerMeans(
                newcomers, self.data, self.estimators[name].groups, fit.newcomer_correction, fit.cell_weights
            )
            for name, fit in self.fits.items()
        }

        def counted(method: str, known: Means) -> Means:
            return views[method].alone() if alone else views[method].together_with(known)

        unscalers = {}
        for name, view in views.items():
            totals = view.plain_totals() + (0.0 if alone else _plain_totals(self.data, view.groups))
            unscalers[name] = replace(self.unscalers[name], plain_means=_averaged(totals))
        resolved = {name: (method, counted(method, means)) for name, (method, means) in self.resolved.items()}
        to_subtract = self.to_subtract and counted(Classic.name, self.to_subtract)
        return replace(self, resolved=resolved, to_subtract=to_subtract, unscalers=unscalers)


def read_out(
    sums: Sums,
    encoder: Encoder,
    spec: Specification,
    estimators: Registry,
    design_sums: DesignSums | None = None,
    newcomers: Newcomers | None = None,
) -> Readout:
    """Fit every estimator that the data allow, and compare each arm with the control on every metric."""
    if newcomers:
        sums = Sums.merge([sums], np.union1d(sums.buckets, newcomers.buckets))
    every_sides = sorted({spec.sides_of(metric) for metric in spec.metrics})
    known = [_Fitted.of(Aggregates(sums, encoder, spec, sides, design_sums), estimators) for sides in every_sides]
    if not newcomers:
        return _readout(known, spec)
    parts = {
        OTHERS: known,
        NEW: [each.with_newcomers(newcomers, True) for each in known if _enough(newcomers, each.data)],
    }
    everyone = _readout([each.with_newcomers(newcomers, False) for each in known], spec)
    return replace(everyone, parts={name: _readout(part, spec) for name, part in parts.items()})


def _enough(newcomers: Newcomers, data: Aggregates) -> bool:
    """Say whether there are enough newcomers to be read out alone."""
    counts = newcomers.counts[:, list(data.sides)].sum(axis=1)
    return bool(has_enough_units(counts, data.spec.clustered))


def _readout(fitted: list[_Fitted], spec: Specification) -> Readout:
    found = {metric: each for own in fitted for metric, each in _by_metric(own)}
    estimates = {metric.name: found[metric.name] for metric in spec.metrics if metric.name in found}
    fits = {each.data.sides: each.fits for each in fitted}
    return Readout(effect_rows(estimates, spec.arms, spec.options), fits, estimates)


def _resolve(name: str, fits: dict[str, Fit]) -> tuple[str, Means]:
    """Return the estimator whose numbers stand for this one, and those numbers."""
    means = fits[name].means
    return _resolve(means.estimator, fits) if isinstance(means, Fallback) else (name, means)


def _by_metric(fitted: _Fitted) -> Iterator[tuple[str, Estimated]]:
    """Yield each metric's means in the user's units. The headline's come with the widening that a verdict needs."""
    data, unscalers, (method, means) = fitted.data, fitted.unscalers, fitted.resolved[fitted.headline]
    groups = fitted.estimators[method].groups[0]
    products, members = residual_products(data, groups), data.counts.sum(axis=0)[groups]
    for metric in data.metrics:
        found = {name: (own, unscalers[own].metric(each, metric)) for name, (own, each) in fitted.resolved.items()}
        factors = widening(products, members, unscalers[method].gradient(means, metric))
        found[fitted.headline] = method, replace(found[fitted.headline][1], widening=factors)
        classic = unscalers[Classic.name].metric(fitted.to_subtract, metric) if fitted.to_subtract else None
        yield metric.name, Estimated(found, fitted.headline, classic)
