"""From the headline's means to a verdict on each treatment arm.

With α = 1 − confidence, each of K planned looks and A treatment arms gets the share α / (K·A), split between the two
sides of an interval. At a look:

    a goal improves    its interval at α / (K·A·goals) lies wholly on the better side of 0
    a margin is met    its lift's interval at α / (K·A) lies wholly on the better side of the margin
    there is harm      a named metric's interval at α / (K·A·named) lies wholly beyond its margin, or else beyond 0

Launch needs every margin to be met, so the margins need no share each. A false launch then has a chance of at most
α / 2. That is Bonferroni's inequality, which assumes nothing of how one look's data relate to the next one's. The usual
sequential boundaries assume that each look adds new members, whereas here the same members' outcomes accumulate.

Between looks only harm is tested, with α shared among all the days of the plan. Where the arms differ in size, every
interval is widened as in `pooling`.
"""

import datetime as dt
from dataclasses import dataclass, field, replace
from typing import Literal

from oasis_spark.errors import some
from oasis_spark.figures import number, percent
from oasis_spark.inference.effects import Effect, MetricMeans, compare, lift_interval
from oasis_spark.records import Record

Headlines = dict[str, MetricMeans]  # by metric
Word = Literal["launch", "reject", "wait", "invalid"]
_LEFT_OUT = (
    "This leaves out the producers whom the first run did not know, and the arm clearly changes their feedback. Set"
    " estimate.newcomers = true to count them."
)


class Verdict(Record):
    arm: str
    verdict: Word
    reasons: list[str]


class Decision(Record):
    """The format of `decision.json`."""

    arms: list[Verdict]
    last_day: str | None  # of the responses
    look: str | None  # the planned look that was judged, if any
    looks: list[str]
    false_launch_rate: float  # at most, over all arms and looks
    lower_is_better: list[str]


@dataclass(frozen=True)
class Rules:
    """The settings under [decision], with the metrics named as the readout names them."""

    goals: list[str]
    margins: dict[str, float]
    lower_is_better: list[str]
    looks: list[dt.date]  # in order
    confidence: float

    @property
    def named(self) -> list[str]:
        return list(dict.fromkeys([*self.goals, *self.margins, *self.lower_is_better]))

    def latest_look(self, day: dt.date | None) -> dt.date | None:
        return max((look for look in self.looks if day and look <= day), default=None)


@dataclass(frozen=True)
class PartialView:
    """Some arms move feedback to or from producers who are not analysed, so some effects are only a part."""

    arms: list[str] = field(default_factory=list)
    metrics: list[str] = field(default_factory=list)  # those that producers have
    direct: Headlines = field(default_factory=dict)  # an ordinary A/B test's, which no producer's exposure is part of


@dataclass(frozen=True)
class Evidence:
    arms: list[str]
    first_day: dt.date
    last_day: dt.date | None
    newest: Headlines
    through_look: Headlines | None = None  # cut at the latest look, if that is past and the responses can be cut
    partial: PartialView = field(default_factory=PartialView)


@dataclass(frozen=True)
class _Reading:
    """One metric in one arm, at some share of the error rate."""

    row: Effect
    sign: int  # 1 if higher is better, and otherwise -1
    confidence: float

    def _gains(self, low: float | None, high: float | None) -> tuple[float, float]:
        """The least and the most that could have been gained."""
        if low is None or high is None:
            return -float("inf"), float("inf")
        return (low, high) if self.sign > 0 else (-high, -low)

    def improves(self) -> bool:
        return self.row.p_value is not None and self._gains(self.row.ci_low, self.row.ci_high)[0] > 0

    def is_within(self, margin: float) -> bool:
        return self._gains(self.row.lift_low, self.row.lift_high)[0] >= -margin

    def is_beyond(self, margin: float) -> bool:
        if not margin:
            return self.row.p_value is not None and self._gains(self.row.ci_low, self.row.ci_high)[1] < 0
        return self._gains(self.row.lift_low, self.row.lift_high)[1] < -margin

    def __str__(self) -> str:
        row = self.row
        span = f"({100 * self.confidence:.5g}% interval: {lift_interval(row)})"
        if row.lift_low is None:
            return f"{number(row.effect, True)} {span}, and no lift, since the control's mean may be 0"
        return f"{percent(row.lift, True)} {span}"


@dataclass(frozen=True)
class _Look:
    """One arm on one day, with the error rate that it may spend."""

    headlines: Headlines
    arm: int
    rules: Rules
    error_rate: float

    def _read(self, metric: str, tests: int) -> _Reading:
        means, confidence = self.headlines[metric].widened(self.arm), 1 - self.error_rate / tests
        row = compare((metric, "", ""), means, self.arm, confidence, relative_to=means)
        return _Reading(row, -1 if metric in self.rules.lower_is_better else 1, confidence)

    def harms(self) -> dict[str, str]:
        """A sentence for each metric that is clearly worse."""
        found = {}
        for metric in self.rules.named:
            reading, margin = self._read(metric, len(self.rules.named)), self.rules.margins.get(metric, 0.0)
            if reading.is_beyond(margin):
                beyond = f" by more than its margin of {percent(margin)}" if margin else ""
                found[metric] = f'"{metric}" is worse{beyond}: {reading}.'
        return found

    def case_for_launch(self) -> tuple[bool, list[str]]:
        """Whether it is made, and its findings. If it is not, what it lacks comes first."""
        goals = {metric: self._read(metric, len(self.rules.goals)) for metric in self.rules.goals}
        shown = [f'The goal "{metric}" improves: {reading}.' for metric, reading in goals.items() if reading.improves()]
        lacking = []
        if not shown:
            lacking += [f'The goal "{metric}" is not shown to improve: {reading}.' for metric, reading in goals.items()]
        for metric, margin in self.rules.margins.items():
            reading = self._read(metric, 1)
            if reading.is_within(margin):
                shown.append(f'"{metric}" is within its margin of {percent(margin)}: {reading}.')
            else:
                lacking.append(f'"{metric}" is not shown to be within its margin of {percent(margin)}: {reading}.')
        return not lacking, lacking + shown

    def unnamed_falls(self) -> list[str]:
        others = [metric for metric in self.headlines if metric not in self.rules.named]
        fallen = [f'"{metric}"' for metric in others if self._read(metric, len(others)).is_beyond(0.0)]
        return [f"Clearly down, and given no part in the decision: {some(fallen)}."] if fallen else []


def _at_look(evidence: Evidence, rules: Rules) -> tuple[Headlines | None, str]:
    """The readout that may decide a launch, if there is one, and a sentence on where it stands in the plan."""
    looks, day, look = rules.looks, evidence.last_day, rules.latest_look(evidence.last_day)
    if not looks:
        return evidence.newest, "No decision.looks are planned, so the error rate holds only if you decide once."
    if day is None:
        return None, "Nothing says which look this is. Set estimate.last_day or responses.time."
    if look is None:
        return None, f"The responses end on {day}, before the first planned look, {looks[0]}."
    is_last = look == looks[-1]
    place = f"look {looks.index(look) + 1} of {len(looks)}, through {look}"
    coming = "" if is_last else f" The next is through {looks[looks.index(look) + 1]}."
    if look == day:
        return evidence.newest, f"This is {place}.{coming}"
    if evidence.through_look:
        return evidence.through_look, f"This is judged on {place}. Later days are checked only for harm.{coming}"
    if is_last:
        return evidence.newest, (
            f"The responses run past {place}, and could not be cut there. They stand in for it, so decide only once."
        )
    return None, f"{day} is no planned look, so it is checked only for harm.{coming}"


def _may_reject(look: _Look, harms: dict[str, str], partial: PartialView) -> bool:
    """The analysed producers' loss may be the others' gain, but harm from one's own feed stands."""
    if any(metric not in partial.metrics for metric in harms):
        return True
    has_direct = all(metric in partial.direct for metric in look.rules.named)
    return has_direct and bool(harms.keys() & replace(look, headlines=partial.direct).harms().keys())


def _verdict(arm: int, evidence: Evidence, rules: Rules) -> Verdict:
    name, error_rate = evidence.arms[arm], (1 - rules.confidence) / (len(evidence.arms) - 1)
    is_partial, (headlines, place) = name in evidence.partial.arms, _at_look(evidence, rules)

    def verdict(word: Word, *reasons: str) -> Verdict:
        return Verdict(arm=name, verdict=word, reasons=[*reasons, _LEFT_OUT] if is_partial else list(reasons))

    def harm(look: _Look, closing: str) -> Verdict | None:
        if not (harms := look.harms()):
            return None
        if is_partial and not _may_reject(look, harms, evidence.partial):
            return verdict("wait", *harms.values(), "That is harm to the analysed producers alone.", closing)
        return verdict("reject", *harms.values(), closing)

    between = None
    if headlines is not evidence.newest:
        days = (rules.looks[-1] - evidence.first_day).days + 1
        between = harm(_Look(evidence.newest, arm, rules, error_rate / days), "Harm is checked for between looks too.")
    if headlines is None:
        return between or verdict("wait", place)

    look = _Look(headlines, arm, rules, error_rate / max(len(rules.looks), 1))
    if found := [each for each in (between, harm(look, place)) if each]:
        return min(found, key=lambda each: each.verdict != "reject")
    made, findings = look.case_for_launch()
    if made:
        return verdict("launch", *findings, *look.unnamed_falls(), place)
    is_last = bool(rules.looks) and rules.latest_look(evidence.last_day) == rules.looks[-1]
    if is_last and not (is_partial and set(rules.named) & set(evidence.partial.metrics)):
        return verdict("reject", "The last look makes no case for launch.", *findings, place)
    return verdict("wait", *findings, place)


def decide(evidence: Evidence, rules: Rules, faults: list[str], caveats: dict[str, list[str]]) -> Decision:
    """Any of `faults` makes every arm invalid. `caveats`, by arm, follow the reasons for any other verdict."""
    if faults:
        verdicts = [Verdict(arm=name, verdict="invalid", reasons=faults) for name in evidence.arms[1:]]
    else:
        verdicts = [_verdict(arm, evidence, rules) for arm in range(1, len(evidence.arms))]
        verdicts = [each.model_copy(update={"reasons": each.reasons + caveats.get(each.arm, [])}) for each in verdicts]
    look = None if faults or _at_look(evidence, rules)[0] is None else rules.latest_look(evidence.last_day)
    return Decision(
        arms=verdicts,
        last_day=evidence.last_day.isoformat() if evidence.last_day else None,
        look=look.isoformat() if look else None,
        looks=[each.isoformat() for each in rules.looks],
        false_launch_rate=round((1 - rules.confidence) / 2, 12),
        lower_is_better=rules.lower_is_better,
    )
