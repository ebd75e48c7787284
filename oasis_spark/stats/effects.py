"""From an estimator's means to each metric's effect, interval and lift."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.common.words import number, percent
from oasis_spark.stats.estimators import NETWORK, Aggregates, Classic
from oasis_spark.stats.members import Scale
from oasis_spark.stats.specification import Metric, Options
from oasis_spark.stats.sums import CONSTANT, block
from oasis_spark.stats.variance import Errors, Means

# ----------------------------------------------------------------------------------------------------------------------
# From an estimator's means of scaled columns to a metric in the user's units, and what then does not exist.
#
# This is the one place that decides whether a mean is 0. It is, in an arm, if the members' own values average to 0 but
# for rounding, whatever an estimator's correction then adds. It is also if the estimate does. Nothing is divided by
# such a mean: no estimator gives a ratio over it, or a lift.
#
# A column that not every member has a value of comes with a column I that says who has. With c for its centre:
#
#     the mean over those who have a value = c + mean((Y − c)·I) / mean(I)
#
# That and a ratio get their errors by the delta method.

# What counts as rounding: beside an arm's own values once they have been through a fit, and beside any arm's.
_OWN_ROUNDING, _ANY_ROUNDING = 1e-9, 1e-13
_CLEAR_OF_ZERO = 2.0  # standard errors, which a denominator reaches once about five members add to it


@dataclass(frozen=True)
class MetricMeans:
    """One metric's means in the user's units. They are `offset + rest.value`, so that the offset costs no digits."""

    offset: float
    rest: Means  # with no axis over values
    # Each of these has an entry for each arm:
    spread: Floats  # the root mean square of the members' values about the offset
    is_zero: Flags
    is_thin: Flags  # it is over a denominator that may be 0, so its error cannot be trusted
    widening: Floats | None = None  # a headline's. See `widening`

    @classmethod
    def of(cls, offset: float, rest: Means, spread: Floats | None = None) -> "MetricMeans":
        """Build a metric's means. An arm's mean counts as zero only where its estimate is exactly that."""
        never = np.zeros(len(rest.value), bool)
        found = cls(offset, rest, 0.0 * never if spread is None else spread, never, never)
        return replace(found, is_zero=found.means == 0)

    @property
    def means(self) -> Floats:
        sizes, means = np.nan_to_num(abs(self.offset) + self.spread), self.offset + self.rest.value
        return np.where(np.abs(means) <= _OWN_ROUNDING * sizes + _ANY_ROUNDING * sizes.max(), 0.0, means)

    def effect_errors(self, arm: int) -> Errors:
        return self.rest.errors[arm] - self.rest.errors[0]

    def effect(self, arm: int) -> tuple[float, float]:
        """Return an arm's effect and its standard error. Both are 0 if neither is more than rounding."""
        effect = float(self.rest.value[arm] - self.rest.value[0])
        error = float(self.effect_errors(arm).standard_error())
        is_rounding = math.hypot(effect, error) <= _OWN_ROUNDING * self.spread[[0, arm]].max()
        return (0.0, 0.0) if is_rounding else (effect, error)

    def widened(self, arm: int) -> "MetricMeans":
        """Return the same means, with errors that stay safe for this arm's effect where the metric is skewed and the
        arms are unequal.
        """
        factor = 1.0 if self.widening is None else self.widening[arm]
        return replace(self, rest=replace(self.rest, errors=self.rest.errors * factor), widening=None)

    def __sub__(self, other: "MetricMeans") -> "MetricMeans":
        return MetricMeans.of(self.offset - other.offset, self.rest - other.rest, self.spread)

    def over(self, below: "MetricMeans", offset: float = 0.0) -> "MetricMeans":
        """Return the ratio of the two, plus `offset`."""
        divisor = np.where(below.is_zero, np.nan, below.means)
        value = (self.offset + self.rest.value) / divisor
        errors = (self.rest.errors - below.rest.errors * value) / divisor
        is_clear = np.abs(divisor) > _CLEAR_OF_ZERO * below.rest.errors.standard_error()
        spread = (abs(self.offset) + self.spread) / np.abs(divisor)
        ratio = MetricMeans.of(offset, replace(self.rest, value=value, errors=errors), spread)
        return replace(ratio, is_thin=self.is_thin | below.is_thin | ~is_clear)


@dataclass(frozen=True)
class Unscaler:
    """Both arrays have the shape (arms, values). They are of scaled values, over the members that an estimator uses."""

    scale: Scale
    presence: Mapping[int, int]  # as in `Specification`
    plain_means: Floats
    mean_squares: Floats

    def _column(self, means: Means, k: int) -> MetricMeans:
        size, centre = self.scale.spread[k], float(self.scale.centre[k])
        rest = replace(means, value=means.value[:, k] * size, errors=means.errors[:, k] * size)
        spread = np.sqrt(self.mean_squares[:, k]) * size
        if k not in self.presence:
            return MetricMeans.of(centre, rest, spread)
        return MetricMeans.of(0.0, rest, spread).over(self.column(means, self.presence[k]), centre)

    def column(self, means: Means, k: int) -> MetricMeans:
        plain = Means(self.plain_means, Errors(np.empty((0, *self.plain_means.shape))), means.dof)
        found = self._column(means, k)
        return replace(found, is_zero=found.is_zero | self._column(plain, k).is_zero)

    def metric(self, means: Means, metric: Metric) -> MetricMeans:
        found = self.column(means, metric.column)
        if metric.denominator is None:
            return found
        return replace(found.over(self.column(means, metric.denominator)), is_zero=found.is_zero)

    def gradient(self, means: Means, metric: Metric) -> Floats:
        """Return how the control's metric moves with each scaled column's mean, as a multiple of its own column's."""
        arms, values = means.value.shape
        # With one source of error for each column, the delta method gives the derivatives.
        each_column = Errors(np.broadcast_to(np.eye(values)[:, None], (values, arms, values)))
        moves = self.metric(replace(means, errors=each_column), metric).rest.errors[0].shared
        assert moves is not None
        return np.asarray(moves / moves[metric.column])


Headlines = dict[str, MetricMeans]  # by metric


# ----------------------------------------------------------------------------------------------------------------------
# From arms' means to effects, intervals, p-values and lifts.


@dataclass(frozen=True)
class Effect:
    """A row of `effects.csv`. None is a value that does not exist."""

    metric: str
    arm: str
    estimator: str
    control_mean: float | None
    control_std_error: float | None
    arm_mean: float | None
    arm_std_error: float | None
    effect: float | None
    std_error: float | None
    ci_low: float | None
    ci_high: float | None
    p_value: float | None
    p_adjusted: float | None
    lift: float | None
    lift_low: float | None
    lift_high: float | None
    headline: bool = False
    method: str = ""  # the estimator whose numbers these are, which differs where `dose` fell back
    # The readout fills these in last:
    experiment: str = ""
    first_day: str | None = None
    last_day: str | None = None

    @property
    def fell_back(self) -> bool:
        return self.method != self.estimator and self.estimator != NETWORK

    def span(self, as_lift: bool) -> tuple[float | None, float | None, float | None]:
        """Return the interval's low end, the estimate, and the high end."""
        return (self.lift_low, self.lift, self.lift_high) if as_lift else (self.ci_low, self.effect, self.ci_high)


Row = TypeVar("Row", bound=Effect)


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def compare(
    labels: tuple[str, str, str], means: MetricMeans, arm: int, confidence: float, relative_to: MetricMeans
) -> Effect:
    """Compare one arm with the control. `labels` are the metric, the arm and the estimator.

    Lifts are over the control's mean in `relative_to`, which is `means` or the first of its two parts.
    """
    effect, error = means.effect(arm)
    effect_errors = means.effect_errors(arm) * (error != 0)
    errors = means.rest.errors[[0, arm]].standard_error()
    base = np.float64(np.nan if relative_to.is_zero[0] else relative_to.means[0])
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = (errors / math.hypot(*errors)) ** 2
        dof = 1 / np.sum(shares**2 / means.rest.dof[[0, arm]]) if errors.any() else 1.0  # Welch–Satterthwaite
        critical = float(scipy.stats.t.ppf((1 + confidence) / 2, dof))
        p_value = max(2 * scipy.stats.t.sf(abs(effect) / error, dof), np.finfo(float).tiny) if error > 0 else np.nan
        lift = effect / abs(base)
        lift_low, lift_high = _fieller(lift, effect_errors / abs(base), relative_to.rest.errors[0] / base, critical)
    return Effect(
        *labels,
        control_mean=_finite(means.means[0]),
        control_std_error=_finite(errors[0]),
        arm_mean=_finite(means.means[arm]),
        arm_std_error=_finite(errors[1]),
        effect=_finite(effect),
        std_error=_finite(error),
        ci_low=_finite(effect - critical * error),
        ci_high=_finite(effect + critical * error),
        p_value=_finite(p_value),
        p_adjusted=_finite(p_value),
        lift=_finite(lift),
        lift_low=_finite(lift_low),
        lift_high=_finite(lift_high),
    )


def _fieller(lift: float, effect: Errors, base: Errors, critical: float) -> tuple[float, float]:
    """Return Fieller's interval (1954): the L for which (lift − L)² ≤ critical² · Var(effect − L·base).

    The errors of the effect and of the control's mean are given over that mean. There are no ends when it could be 0.
    """
    a = 1 - critical**2 * base.variance()
    b = lift - critical**2 * effect.covariance(base)
    c = lift**2 - critical**2 * effect.variance()
    if not a > 0:
        return np.nan, np.nan
    half = np.sqrt(np.maximum(b * b - a * c, 0.0))
    return float((b - half) / a), float((b + half) / a)


def interval(row: Effect) -> str:
    return "n/a" if row.ci_low is None else f"{number(row.ci_low, True)} to {number(row.ci_high, True)}"


def lift_interval(row: Effect) -> str:
    """Write the lift's interval, or the effect's where the lift has none."""
    return interval(row) if row.lift_low is None else f"{percent(row.lift_low, True)} to {percent(row.lift_high, True)}"


def direction(row: Effect, confidence: float) -> str:
    """Return "up", "down" or "unclear", after the correction for multiple tests."""
    if row.effect is None or row.p_adjusted is None or row.p_adjusted >= 1 - confidence:
        return "unclear"
    return "up" if row.effect > 0 else "down"


def adjusted_p(p_values: Sequence[float | None], correction: str) -> list[float | None]:
    """Adjust the p-values of one family of tests. None stands for a test that could not be made."""
    p = np.array([value for value in p_values if value is not None], dtype=float)
    if correction == "holm":
        order = np.argsort(p)
        p[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    elif correction == "bh" and len(p):
        p = np.atleast_1d(scipy.stats.false_discovery_control(p))
    found = iter(p.tolist())
    return [None if value is None else next(found) for value in p_values]


def adjust(effects: list[Row], correction: str) -> list[Row]:
    """Fill in `p_adjusted`. A family is one estimator's tests, over all the rows."""
    adjusted = list(effects)
    for estimator in {effect.estimator for effect in effects}:
        family = [k for k, effect in enumerate(effects) if effect.estimator == estimator]
        for k, value in zip(family, adjusted_p([effects[k].p_value for k in family], correction), strict=True):
            adjusted[k] = replace(effects[k], p_adjusted=value)
    return adjusted


@dataclass(frozen=True)
class Estimated:
    """One metric's means, by every estimator."""

    by_estimator: dict[str, tuple[str, MetricMeans]]  # the one whose numbers stand for it, and those numbers
    headline: str
    to_subtract: MetricMeans | None = None  # classic's, in the form that `network` needs

    @property
    def total(self) -> MetricMeans:
        return self.by_estimator[self.headline][1]

    def headline_alone(self) -> "Estimated":
        return Estimated({self.headline: self.by_estimator[self.headline]}, self.headline)


Estimates = dict[str, Estimated]  # by metric


def headlines_of(estimates: Estimates) -> Headlines:
    return {metric: each.total for metric, each in estimates.items()}


def effect_rows(estimates: Estimates, arms: list[str], options: Options) -> list[Effect]:
    """Compare each arm with the control, on every metric and by every estimator."""
    rows = []
    for metric, found in estimates.items():
        for arm in range(1, len(arms)):
            for name, (method, means) in found.by_estimator.items():
                row = compare((metric, arms[arm], name), means, arm, options.confidence, relative_to=means)
                rows.append(replace(row, headline=name == found.headline, method=method))
            if found.to_subtract is not None:
                missed = found.total - found.to_subtract
                row = compare((metric, arms[arm], NETWORK), missed, arm, options.confidence, relative_to=found.total)
                rows.append(replace(row, method=f"{found.by_estimator[found.headline][0]} - {Classic.name}"))
    return adjust(rows, options.correction)


# ----------------------------------------------------------------------------------------------------------------------
# How much wider an effect's interval would be, under Student's test in place of Welch's.
#
# Welch's error takes each arm's own variance. A small arm often holds none of a skewed metric's rare large values. Its
# mean and its variance are then both too low, so a false finding on that side is several times likelier than stated.
# Student's error, from one variance for both arms, is safe on that side, and Welch's on the other.
# With n members and a variance v in each arm:
#
#     Welch's    v₀ / n₀ + v₁ / n₁
#     Student's  (n₀·v₀ + n₁·v₁) / (n₀ + n₁) · (1 / n₀ + 1 / n₁)
#
# The widening is the root of the second over the first, and at least 1. For arms of one size the two are equal.

_ROUNDING = 1e-6  # of a variance, in the encoder's units, where a typical member is 1 from the median


def residual_products(data: Aggregates, groups: slice) -> Floats:
    """Return Σ residual × residual, once the values are regressed on any covariates.

    The shape is (arms, values, values).
    """
    cross, columns = data.cross_by_side.sum(axis=0)[:, groups], np.r_[CONSTANT, data.positions.covariates]
    xx, xy = block(cross, columns, columns), block(cross, columns, data.positions.values)
    explained = xy.swapaxes(-1, -2) @ np.linalg.pinv(xx, rcond=1e-10, hermitian=True) @ xy
    return (data.sums.squares[list(data.sides)][:, groups] - explained).sum(axis=0)


def widening(products: Floats, members: Floats, weights: Floats) -> Floats:
    """Return how much to widen the error of each arm against the control.

    The metric's variance is that of the values' sum with these weights.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        squares = products @ weights @ weights
        squares = np.where(squares > _ROUNDING * members, squares, 0.0)
        welch = squares[0] / members[0] ** 2 + squares / members**2
        student = (squares[0] + squares) / (members[0] * members)
        return np.where(student > welch, np.sqrt(student / welch), 1.0)
