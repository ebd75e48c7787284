"""From arms' means to effects, intervals, p-values and lifts."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from oasis_spark.arrays import Floats
from oasis_spark.inference.means import Means
from oasis_spark.inference.members import Scale


@dataclass(frozen=True)
class Metric:
    """The mean of one column of values, or the ratio of two columns' means."""

    name: str
    column: int
    denominator: int | None = None

    @property
    def columns(self) -> list[int]:
        return [self.column] if self.denominator is None else [self.column, self.denominator]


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


def in_units(means: Means, metric: Metric, scale: Scale) -> tuple[float, Means]:
    """A metric's means in the user's units, as an offset and the rest, so that the offset costs no digits."""

    def column(k: int) -> tuple[Floats, Floats]:
        return means.value[:, k] * scale.unit[k], means.spread[:, :, k] * scale.unit[k]

    offset = float(scale.centre[metric.column])
    value, spread = column(metric.column)
    if metric.denominator is not None:
        below, below_spread = column(metric.denominator)
        below = _snap(below + scale.centre[metric.denominator], scale.centre[metric.denominator])
        below = np.where(below == 0, np.nan, below)
        value, offset = (value + offset) / below, 0.0
        spread = (spread - value * below_spread) / below  # the delta method
    return offset, replace(means, value=value, spread=spread)


def _snap(value: Floats, size: float) -> Floats:
    """Turn what is only rounding error, next to numbers of this size, into 0."""
    return np.where(np.abs(value) <= 1e-13 * abs(size), 0.0, value)


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None


def _norm(spread: Floats) -> float:
    return math.hypot(*spread)  # squares would overflow for values near the top of the range


def compare(
    names: tuple[str, str, str], means: Means, offset: float, arm: int, confidence: float, control: tuple[float, Floats]
) -> Effect:
    """One arm against the control. `control` is the mean that lifts are relative to, with its spread."""
    effect = means.value[arm] - means.value[0]
    moves = means.spread[:, arm] - means.spread[:, 0]
    errors = np.array([_norm(means.spread[:, 0]), _norm(means.spread[:, arm])])
    error = _norm(moves)
    base, base_spread = control
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = (errors / _norm(errors)) ** 2
        freedom = 1 / np.sum(shares**2 / means.freedom[[0, arm]]) if errors.any() else 1.0  # Welch–Satterthwaite
        critical = float(stats.t.ppf((1 + confidence) / 2, freedom))
        p_value = max(2 * stats.t.sf(abs(effect) / error, freedom), np.finfo(float).tiny) if error > 0 else np.nan
        size = np.abs(np.float64(base))
        lifts = _fieller(effect / size, moves / size, base_spread / np.float64(base), critical)
    numbers = [
        *(_snap(offset + means.value[0], offset), errors[0], _snap(offset + means.value[arm], offset), errors[1]),
        *(effect, error, effect - critical * error, effect + critical * error, p_value, p_value, *lifts),
    ]
    return Effect(*names, *(_finite(float(number)) for number in numbers), method=names[2])  # type: ignore[arg-type,misc]


def _fieller(lift: float, moves: Floats, base_moves: Floats, critical: float) -> tuple[float, float, float]:
    """The lift and Fieller's interval, which has no ends when the control's mean could be 0."""
    a = 1 - critical**2 * (base_moves @ base_moves)
    b = lift - critical**2 * (moves @ base_moves)
    c = lift**2 - critical**2 * (moves @ moves)
    if not a > 0:
        return lift, np.nan, np.nan
    half = np.sqrt(np.maximum(b * b - a * c, 0.0))
    return lift, float((b - half) / a), float((b + half) / a)


def control_of(means: Means, offset: float) -> tuple[float, Floats]:
    return float(_snap(offset + means.value[0], offset)), means.spread[:, 0]


def adjust(effects: list[Effect], correction: str) -> list[Effect]:
    """Fill in `p_adjusted`. A family is one estimator's tests, over all metrics and arms."""
    adjusted = list(effects)
    for estimator in {effect.estimator for effect in effects} if correction != "none" else ():
        family = [k for k, e in enumerate(effects) if e.estimator == estimator and e.p_value is not None]
        p = np.array([effects[k].p_value for k in family], dtype=float)
        if correction == "holm":
            order = np.argsort(p)
            p[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
        elif len(p):
            p = np.atleast_1d(stats.false_discovery_control(p))
        for k, value in zip(family, p, strict=True):
            adjusted[k] = replace(effects[k], p_adjusted=float(value))
    return adjusted
