"""The tests of one arm on one day: whether there is harm, and whether there is a case for launch.

A margin is a share of the control's mean. Where that mean may be 0 there is no interval for the lift, and the effect's
own interval is held against 0 instead. Where the arms differ in size, every interval is widened as in
`effects.widening`.

An effect on consumers that leaves out a change in supply has no bound on the side to which that change could move it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from oasis_spark.common.figures import number, percent
from oasis_spark.stats.checks.supply import Way
from oasis_spark.stats.effects.comparison import Effect, compare, lift_interval
from oasis_spark.stats.effects.metric_means import Headlines, MetricMeans
from oasis_spark.stats.verdict.rules import Rules

_MOST_FALLS = 5  # that the reasons name


@dataclass(frozen=True)
class Reading:
    """One metric in one arm, at some share of the error rate."""

    row: Effect
    sign: int  # 1 if higher is better, and otherwise -1
    confidence: float
    is_control_zero: bool
    untestable: str | None  # why nothing can be shown of it, as a clause
    left_out: Way | None = None  # for an effect that is only the direct one, which way the rest of it goes

    def _gains(self, low: float | None, high: float | None) -> tuple[float, float]:
        """The least and the most that could have been gained."""
        if low is None or high is None or self.untestable:
            return -float("inf"), float("inf")
        least, most = (low, high) if self.sign > 0 else (-high, -low)
        return (
            -float("inf") if self.left_out in ("falls", "unclear") else least,
            float("inf") if self.left_out in ("rises", "unclear") else most,
        )

    @property
    def has_lift(self) -> bool:
        return self.row.lift_low is not None and not self.untestable

    def improves(self) -> bool:
        return self._gains(self.row.ci_low, self.row.ci_high)[0] > 0

    def is_within(self, margin: float) -> bool:
        if self.has_lift:
            return self._gains(self.row.lift_low, self.row.lift_high)[0] >= -margin
        return self.improves() and not self.is_control_zero

    def is_beyond(self, margin: float) -> bool:
        if margin and self.has_lift:
            return self._gains(self.row.lift_low, self.row.lift_high)[1] < -margin
        return self._gains(self.row.ci_low, self.row.ci_high)[1] < 0

    def __str__(self) -> str:
        row = self.row
        span = f"({100 * self.confidence:.5g}% interval: {lift_interval(row)})"
        if self.untestable:
            return self.untestable
        if self.left_out:
            unknown = "either way" if self.left_out == "unclear" else "up" if self.left_out == "rises" else "down"
            return f"{replace(self, left_out=None)} directly, and the change in supply may move it {unknown}"
        if not self.has_lift:
            mean = "is" if self.is_control_zero else "may be"
            return f"{number(row.effect, True)} {span}, and no lift, since the control's mean {mean} 0"
        return f"{percent(row.lift, True)} {span}"


def _why_untestable(row: Effect, means: MetricMeans, arm: int) -> str | None:
    if row.effect is None:
        return "it does not exist, since its denominator is 0 in an arm"
    if means.is_thin[[0, arm]].any():
        return "too few members of an arm add to its denominator"
    return "it is 0 in both arms" if means.is_zero[[0, arm]].all() else None


class Case(NamedTuple):
    """For launch."""

    is_made: bool
    is_refuted: bool  # it lacks something that could be tested, and not only what could not
    findings: list[str]  # what it lacks comes first


@dataclass(frozen=True)
class Look:
    """One arm on one day, with the error rate that it may spend."""

    headlines: Headlines
    arm: int
    rules: Rules
    error_rate: float
    direct: Mapping[str, Way] = field(default_factory=dict)  # which way supply goes, for each consumers' metric

    def read(self, metric: str, tests: int = 1) -> Reading:
        means, confidence = self.headlines[metric].widened(self.arm), 1 - self.error_rate / tests
        row = compare((metric, "", ""), means, self.arm, confidence, relative_to=means)
        untestable = _why_untestable(row, means, self.arm)
        sign, left_out = self.rules.sign(metric), self.direct.get(metric)
        if left_out and sign < 0:  # more posts may bring more complaints, or fewer departures
            left_out = "unclear"
        return Reading(row, sign, confidence, bool(means.is_zero[0]), untestable, left_out)

    def harms(self) -> dict[str, str]:
        """A sentence for each metric that is clearly worse."""
        found = {}
        for metric in self.rules.named:
            reading, margin = self.read(metric, self.rules.tests_of_harm(metric)), self.rules.margins.get(metric, 0.0)
            if reading.is_beyond(margin):
                beyond = f" by more than its margin of {percent(margin)}" if margin and reading.has_lift else ""
                found[metric] = f'"{metric}" is worse{beyond}: {reading}.'
        return found

    def case_for_launch(self) -> Case:
        goals = {metric: self.read(metric, len(self.rules.goals)) for metric in self.rules.goals}
        shown = [f'The goal "{metric}" improves: {reading}.' for metric, reading in goals.items() if reading.improves()]
        lacking, is_refuted = [], False
        if not shown:
            lacking += [f'The goal "{metric}" is not shown to improve: {reading}.' for metric, reading in goals.items()]
            is_refuted = not all(reading.untestable for reading in goals.values())
            is_refuted &= not any(reading.left_out for reading in goals.values())
        for metric, margin in self.rules.margins.items():
            reading = self.read(metric)
            if reading.is_within(margin):
                shown.append(f'"{metric}" is within its margin of {percent(margin)}: {reading}.')
                continue
            sentence = f'"{metric}" is not shown to be within its margin of {percent(margin)}: {reading}.'
            if not reading.has_lift and reading.sign < 0:
                sentence += " Without a margin, decision.lower_is_better alone would still reject a clear rise."
            lacking.append(sentence)
            is_refuted |= reading.has_lift and not reading.left_out
        return Case(not lacking, is_refuted, lacking + shown)

    def holds(self) -> list[str]:
        """Return a sentence on each clear harm that stops a launch, though it may not be enough to reject."""
        plain = replace(self, direct={})
        others = [metric for metric in self.headlines if metric not in (*self.rules.named, *self.rules.ignored)]
        readings = {metric: plain.read(metric, len(others)) for metric in others}
        falls = [
            f'"{metric}" clearly falls: {reading}. [decision] does not say whether that matters. Give it a margin, or'
            " list it in decision.lower_is_better or decision.ignore."
            for metric, reading in readings.items()
            if reading.is_beyond(0.0)
        ]
        direct = [
            f"{harm} That is only the direct effect." for name, harm in plain.harms().items() if name in self.direct
        ]
        return direct + falls[:_MOST_FALLS]
