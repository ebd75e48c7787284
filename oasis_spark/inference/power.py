"""The smallest lift that is found 80% of the time, from A/A tests on a real metric.

Every estimator is linear in the response, but for the weights of `dose` on observed feedback, which a lift hardly
moves. So with a the effect that it finds on the metric Y, and b the one on
Y × [the member is in a treatment], it would have found a + L·b had the treatment multiplied Y by 1 + L. That gives
each repeat's test at every L:

    t(L) = (a + L·b) / √(Var a + 2L·Cov(a, b) + L²·Var b)

The power is the share of repeats in which t(L) passes the critical value. Where one large member can decide a repeat,
nothing less will do: 2.8 mean standard errors is then found as seldom as half the time. Where the standard error hardly
varies between repeats, the normal law gives the same power with less noise. So the two are averaged, each weighted by
the inverse of its squared error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.arrays import Floats
from oasis_spark.inference.effects import Effect, MetricMeans

POWER = 0.8
MOST_LIFT = 100.0
_LAW_ERROR = 0.17  # in power, for each unit of the standard errors' spread over their mean, as on lognormal metrics


class NullTest(NamedTuple):
    """One A/A test."""

    a: float
    b: float
    aa: float  # the variances, and the covariance
    ab: float
    bb: float
    critical: float
    treated_share: float  # of the two means' variances

    @classmethod
    def of(cls, row: Effect, plain: MetricMeans, treated_only: MetricMeans, arm: int) -> "NullTest | None":
        if row.effect is None or row.ci_high is None or not row.std_error:
            return None
        da, db, signs = plain.effect_deviations(arm), treated_only.effect_deviations(arm), plain.rest.signs
        b = float(treated_only.rest.value[arm] - treated_only.rest.value[0])
        control, treated = (row.control_std_error or 0.0) ** 2, (row.arm_std_error or 0.0) ** 2
        critical, share = (row.ci_high - row.effect) / row.std_error, treated / (control + treated)
        return cls(row.effect, b, row.std_error**2, float(signs * da @ db), float(signs * db @ db), critical, share)


@dataclass(frozen=True)
class PowerCurve:
    tests: Floats  # (repeats, the fields of NullTest)
    mean: float  # of the metric
    binary: bool  # a lift then turns some zeros into ones
    testable: float = 1.0  # the share of the repeats in which the metric varied at all. The others find nothing

    def power(self, lift: float, size: float = 1.0) -> float:
        """In an experiment with `size` times the members."""
        a, b, aa, ab, bb, critical, treated_share = self.tests.T
        signal = lift * abs(self.mean) * np.sqrt(size)
        if self.binary:
            rate = min(self.mean * (1 + lift), 1.0)
            growth = rate * (1 - rate) / (self.mean * (1 - self.mean))
            error = np.sqrt(aa * (1 + treated_share * (growth - 1)))
            return float(scipy.stats.norm.cdf((rate - self.mean) * np.sqrt(size) / error - critical).mean())
        error = np.sqrt(np.maximum(aa + 2 * lift * ab + lift**2 * bb, aa / 4))
        noise = np.sign(self.mean) * (a + lift * (b - self.mean))
        counted, normal = np.mean(signal + noise > critical * error), scipy.stats.norm.cdf(signal / error - critical)
        law_error = _LAW_ERROR * np.sqrt(aa).std() / np.sqrt(aa).mean()
        weight = law_error**2 / (law_error**2 + POWER * (1 - POWER) / len(a))
        return float(weight * counted + (1 - weight) * normal.mean())

    def detectable_lift(self, size: float = 1.0) -> float | None:
        """None if not even `MOST_LIFT` would be found often enough."""
        return _first_enough(lambda lift: self.testable * self.power(lift, size), 1e-9, MOST_LIFT)

    def size_for(self, lift: float) -> float | None:
        return _first_enough(lambda size: self.testable * self.power(lift, size), 1e-9, 1e12)


def _first_enough(power: Callable[[float], float], low: float, high: float) -> float | None:
    """By halving, on a scale of logarithms."""
    if power(high) < POWER:
        return None
    for _ in range(40):
        middle = (low * high) ** 0.5
        low, high = (middle, high) if power(middle) < POWER else (low, middle)
    return high
