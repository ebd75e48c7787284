"""From A/A tests to the size that an experiment needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.stats.effects import Effect, MetricMeans
from oasis_spark.stats.variance import guarded_variance
from oasis_spark.stats.verdict import Rules

# ----------------------------------------------------------------------------------------------------------------------
# The rows of the files that `simulate` writes.

FAIR_ORACLE = "oracle_adjusted"  # a perfect experiment, adjusted for the features that `dose` has


@dataclass(frozen=True)
class Performance:
    """A row of `summary.csv`."""

    setting: str
    estimator: str
    true_control_mean: float
    true_effect: float
    bias: float
    rmse: float
    coverage: float
    repeats: int
    std_error: float  # the mean of those reported
    rejection_rate: float
    detectable_effect: float  # the smallest that is found 80% of the time
    fallback_rate: float
    disturbance: float
    error_p05: float
    error_p25: float
    error_p50: float
    error_p75: float
    error_p95: float
    # As the design reckons it. In a sorted feed, `disturbance` is what the boosts really moved.
    planned_disturbance: float
    refusal_rate: float = 0.0  # the share of the repeats in which a real readout's checks would headline nothing
    headlined_coverage: float | None = None  # over the other repeats
    refusal_reason: str | None = None  # the commonest


@dataclass(frozen=True)
class Need:
    """A row of `planning.csv`: how A/A tests went on one real metric, and what one wanted lift of it needs."""

    metric: str
    arm: str
    estimator: str
    mean: float
    zero_share: float  # of the members
    false_alarm_rate: float | None
    detectable_lift: float | None  # the smallest that is found 80% of the time
    wanted_lift: float
    share_factor: float | None  # what every arm's shares must be multiplied by, for the wanted lift to be that one
    measured_share: float | None  # this arm's, so multiplied
    shadow_share: float | None
    fits: bool  # all the arms' shares would still leave room for a pool
    repeats: int
    greatest_lift: float | None = None  # that the metric can have, if it is bounded
    plans_for: str = "one test"  # or "verdict": a lift is then found when the verdict is `launch`


@dataclass(frozen=True)
class LaunchChance:
    """A row of `launch_chances.csv`: if a goal improves by the wanted lift, the chance of `launch` by one look."""

    metric: str
    arm: str
    estimator: str
    wanted_lift: float
    look: str | None
    chance: float | None  # at the shares in the settings
    share_factor: float | None  # for a chance of 80% by the last look. These four are as in `Need`
    measured_share: float | None
    shadow_share: float | None
    fits: bool
    planned_chance: float | None  # at those shares


# ----------------------------------------------------------------------------------------------------------------------
# The smallest lift that is found 80% of the time, from A/A tests on a real metric.
#
# Every estimator is linear in the response, but for the weights of `dose` on observed feedback, which a lift hardly
# moves. So with a the effect that it finds on the metric Y, and b the one on
# Y × [the member is in a treatment], it would have found a + L·b had the treatment multiplied Y by 1 + L. That gives
# each repeat's test at every L:
#
#     t(L) = (a + L·b) / √(Var a + 2L·Cov(a, b) + L²·Var b)
#
# The power is the share of repeats in which t(L) passes the critical value. Where one large member can decide a repeat,
# nothing less will do: 2.8 mean standard errors is then found as seldom as half the time. Where the standard error
# hardly varies between repeats, the normal law gives the same power with less noise. So the two are averaged, each
# weighted by the inverse of its squared error.

POWER = 0.8
MOST_LIFT, MOST_SIZE = 100.0, 1e12
_LEAST = 1e-9
_LAW_ERROR = 0.17  # in power, for each unit of the standard errors' spread over their mean, as on lognormal metrics


class NullTest(NamedTuple):
    """One A/A test or, with an array in each field, all of them."""

    a: Any
    b: Any
    # The variances of a and b, and their covariance, as `Errors` adds them up:
    aa: Any
    ab: Any
    bb: Any
    critical: Any
    treated_share: Any  # of the two means' variances
    dof: Any
    widening: Any  # that a verdict gives the error
    # And what it takes back from each, as counted twice:
    overlap_aa: Any = 0.0
    overlap_ab: Any = 0.0
    overlap_bb: Any = 0.0

    @classmethod
    def of(cls, row: Effect, plain: MetricMeans, treated_only: MetricMeans, arm: int) -> "NullTest | None":
        if row.effect is None or row.ci_high is None or not row.std_error:
            return None
        of_a, of_b = plain.effect_errors(arm), treated_only.effect_errors(arm)
        (aa, overlap_aa), (ab, overlap_ab), (bb, overlap_bb) = (
            of_a.moments(of_a),
            of_a.moments(of_b),
            of_b.moments(of_b),
        )
        b = float(treated_only.rest.value[arm] - treated_only.rest.value[0])
        control, treated = (row.control_std_error or 0.0) ** 2, (row.arm_std_error or 0.0) ** 2
        critical, share = (row.ci_high - row.effect) / row.std_error, treated / (control + treated)
        dof = 1 / ((1 - share) ** 2 / plain.rest.dof[0] + share**2 / plain.rest.dof[arm])
        widening = 1.0 if plain.widening is None else plain.widening[arm]
        return cls(row.effect, b, aa, ab, bb, critical, share, dof, widening, overlap_aa, overlap_ab, overlap_bb)

    def error(self, change: float = 0.0) -> Floats:
        """Return the standard error, had the treatment multiplied Y by 1 + change."""
        added = self.aa + 2 * change * self.ab + change**2 * self.bb
        overlap = self.overlap_aa + 2 * change * self.overlap_ab + change**2 * self.overlap_bb
        return np.sqrt(guarded_variance(added, overlap))


@dataclass(frozen=True)
class PowerCurve:
    tests: Floats  # (repeats, the fields of NullTest)
    mean: float  # of the metric
    binary: bool  # a lift then turns some zeros into ones
    testable: float = 1.0  # the share of the repeats in which the metric varied at all. The others find nothing

    def effects(self, change: float, size: float) -> tuple[float, Floats, Floats]:
        """Return the true effect, and each repeat's noise and standard error, had the treatment multiplied Y by 1 +
        change.

        With `size` times the members the last two would shrink by its root. Here the first grows by that instead.
        """
        tests = NullTest(*self.tests.T)
        if self.binary:
            rate = float(np.clip(self.mean * (1 + change), 0, 1))
            growth = np.sqrt(1 + tests.treated_share * (rate * (1 - rate) / (self.mean * (1 - self.mean)) - 1))
            return (rate - self.mean) * np.sqrt(size), tests.a * growth, tests.error() * growth
        return change * self.mean * np.sqrt(size), tests.a + change * (tests.b - self.mean), tests.error(change)

    @property
    def weight_of_counting(self) -> float:
        """Return the weight that counting the repeats gets, against the normal law."""
        errors = NullTest(*self.tests.T).error()
        errors = errors[~np.isnan(errors)]
        if self.binary or not len(errors):
            return 0.0
        law_error = _LAW_ERROR * errors.std() / errors.mean()
        return float(law_error**2 / (law_error**2 + POWER * (1 - POWER) / len(errors)))

    def power(self, lift: float, size: float = 1.0) -> float:
        """Return the power of one test, in an experiment with `size` times the members."""
        (signal, noise, error), critical = self.effects(lift, size), NullTest(*self.tests.T).critical
        counted = np.mean(np.sign(self.mean) * (signal + noise) > critical * error)
        normal, weight = scipy.stats.norm.cdf(abs(signal) / error - critical).mean(), self.weight_of_counting
        return self.testable * float(weight * counted + (1 - weight) * normal)


def least_enough(power: Callable[[float], float], most: float) -> float | None:
    """Return the least lift or size that has enough power, by halving on a scale of logarithms.

    None if `most` has not.
    """
    low, high = _LEAST, most
    if power(high) < POWER:
        return None
    for _ in range(25):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if power(middle) < POWER else (low, middle)
    return float(high)


# ----------------------------------------------------------------------------------------------------------------------
# The chance of `launch` by each look, from A/A tests on the metrics that a plan names.
#
# Each repeat is read out through every look, so it shows how the looks and the metrics move together. `one_test` turns
# a repeat into the effect and the error that it would have had at any lift and size. The tests of `look` are then
# applied to all repeats at once, with the error rates of `rules`. A scheduler stops at the first `launch` or `reject`.
#
# As in `one_test`, the repeats are counted, and that is averaged with a normal law that has their correlations.

_DRAWS = 4_000
_PRIOR_REPEATS = 50  # how many repeats' worth of trust a standard error gets, before the spread of the repeats counts
_Key = tuple[str, int]  # a metric and a look


@dataclass(frozen=True)
class VerdictPower:
    """The chance that one arm is launched.

    Every curve has the same repeats in the same order, with NaN where the metric did not vary.
    """

    rules: Rules
    treatments: int
    curves: dict[_Key, PowerCurve]  # the looks are numbered from 0, and may be fewer than the plan's

    @cached_property
    def _criticals(self) -> dict[_Key, Floats]:
        """Return the critical values for a goal, a margin and harm, with shape (3, repeats).

        They are in standard errors before their widening.
        """
        rules, found = self.rules, {}
        for (metric, look), curve in self.curves.items():
            tests, shares = NullTest(*curve.tests.T), np.array([[len(rules.goals)], [1], [rules.tests_of_harm(metric)]])
            rate = rules.error_rate(self.treatments) / shares
            found[metric, look] = scipy.stats.t.isf(rate / 2, tests.dof) * tests.widening
        return found

    @cached_property
    def _normal_draws(self) -> dict[_Key, Floats]:
        tests = [NullTest(*curve.tests.T) for curve in self.curves.values()]
        z = np.nan_to_num([each.a / each.error() for each in tests])
        squares = np.maximum((z**2).sum(axis=1), 1e-300)
        spread = np.sqrt((squares + _PRIOR_REPEATS) / (z.shape[1] + _PRIOR_REPEATS))
        covariance = z @ z.T / np.sqrt(np.outer(squares, squares)) * np.outer(spread, spread)
        half = np.random.default_rng(0).multivariate_normal(np.zeros(len(z)), covariance, _DRAWS // 2, "ignore")
        return dict(zip(self.curves, np.r_[half, -half].T, strict=True))

    def _launched(
        self, gains: Callable[[_Key], tuple[Floats, Floats]], repeats: Ints, sizes: Mapping[str, float]
    ) -> Flags:
        """Mark the repeats that have launched by each look, with shape (looks, repeats).

        `gains` gives the effects, signed so that a gain is positive, and their errors.
        """
        rules, launched = self.rules, []
        is_open, has_launched = np.ones(len(repeats), bool), np.zeros(len(repeats), bool)
        for look in sorted({look for _, look in self.curves}):
            improves, is_within, is_harmed = ~np.ones_like(is_open), np.ones_like(is_open), ~np.ones_like(is_open)
            for metric in rules.named:
                curve, margin = self.curves[metric, look], rules.margins.get(metric, 0.0)
                (gain, error), (of_goal, of_margin, of_harm) = gains((metric, look)), self._criticals[metric, look]
                if metric in rules.goals:
                    improves |= gain > of_goal[repeats] * error
                # A lift is within its margin if the treatment's mean is clear of the control's, moved by the margin.
                control_share = 1 - NullTest(*curve.tests[repeats].T).treated_share
                moved = 1 - margin * rules.sign(metric) * np.sign(curve.mean)
                error = error * np.sqrt(1 + control_share * (moved**2 - 1))
                gain = gain + margin * abs(curve.mean) * np.sqrt(sizes[metric])
                if metric in rules.margins:
                    is_within &= gain >= of_margin[repeats] * error
                is_harmed |= gain < -of_harm[repeats] * error
            is_open &= ~is_harmed
            has_launched = has_launched | (is_open & improves & is_within)
            launched.append(has_launched)
        return np.array(launched)

    def chances(self, lifts: Mapping[str, float], sizes: Mapping[str, float]) -> Floats:
        """Return the chance of a launch by each look, if these goals improve by these shares and nothing else moves.

        Each metric has its own size.
        """
        parts = {}
        for (metric, look), curve in self.curves.items():
            sign = self.rules.sign(metric)
            signal, noise, error = curve.effects(sign * np.sign(curve.mean) * lifts.get(metric, 0.0), sizes[metric])
            parts[metric, look] = sign * signal, sign * noise, error
        each = np.arange(len(error))
        cycled = np.resize(each, _DRAWS)

        def as_found(key: _Key) -> tuple[Floats, Floats]:
            signal, noise, error = parts[key]
            return signal + noise, error

        def by_the_law(key: _Key) -> tuple[Floats, Floats]:
            signal, _, error = parts[key]
            return signal + self.rules.sign(key[0]) * self._normal_draws[key] * error[cycled], error[cycled]

        weight = max(curve.weight_of_counting for curve in self.curves.values())
        counted, normal = self._launched(as_found, each, sizes), self._launched(by_the_law, cycled, sizes)
        return np.asarray(weight * counted.mean(axis=1) + (1 - weight) * normal.mean(axis=1))
