"""The verdict on each arm: launch, reject, wait or invalid."""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from oasis_spark.common.records import Record
from oasis_spark.common.words import number, percent
from oasis_spark.errors import quoted
from oasis_spark.notices import CODES, Action, Notice, accepted_codes, how_to_accept, withholding
from oasis_spark.stats.effects import Effect, Headlines, MetricMeans, compare, lift_interval
from oasis_spark.stats.specification import Way

# ----------------------------------------------------------------------------------------------------------------------
# The plan that a verdict follows, and how it shares out the error rate. Deciding and planning both read it.
#
# With α = 1 − confidence, each of K planned looks and A treatment arms gets the share α / (K·A), split between the two
# sides of an interval. At a look, a test has that share divided by:
#
#     a goal improves    the number of goals
#     a margin is met    1, since a launch needs every margin to be met
#     there is harm      the number of goals and `lower_is_better` metrics, and 1 more if this metric is neither
#
# A false launch then has a chance of at most α / 2. That is Bonferroni's inequality, which assumes nothing of how one
# look's data relate to the next one's. The usual sequential boundaries assume that each look adds new members, whereas
# here the same members' outcomes accumulate. Margins take no share of another metric's test of harm, so that adding one
# cannot hide it.
#
# With no planned looks, any day may decide. Day d of the experiment then gets the share c / (c + d − 1) − c / (c + d)
# of α, with c = 14. Those shares add up to 1 over all days, and half is spent in the first two weeks. A readout whose
# day is unknown gets 1 / 365, which allows for a year of daily ones.

_HALF_SPENT = 14  # days
_UNDATED_READOUTS = 365


@dataclass(frozen=True)
class Rules:
    """The settings under [decision], with the metrics named as the readout names them."""

    goals: list[str]
    margins: dict[str, float]
    lower_is_better: list[str]
    looks: list[dt.date]  # in order
    confidence: float
    ignored: list[str] = field(default_factory=list)
    lapsed: int = 0  # planned looks that fall outside the readout's days. They still take their share

    @property
    def named(self) -> list[str]:
        return list(dict.fromkeys([*self.goals, *self.margins, *self.lower_is_better]))

    def sign(self, metric: str) -> int:
        """Return 1 if higher is better, and otherwise -1."""
        return -1 if metric in self.lower_is_better else 1

    def within(self, first: dt.date, last: dt.date | None) -> "Rules":
        """Drop the looks before the first day, and bring any after the last one forward to it."""
        looks = sorted({min(look, last or look) for look in self.looks if look >= first})
        return replace(self, looks=looks, lapsed=len(self.looks) - len(looks))

    def latest_look(self, day: dt.date | None) -> dt.date | None:
        return max((look for look in self.looks if day and look <= day), default=None)

    def _share_of_one_look(self, day: int | None) -> float:
        if self.looks:
            return 1 / (len(self.looks) + self.lapsed)
        if day is None:
            return 1 / _UNDATED_READOUTS
        return _HALF_SPENT / (_HALF_SPENT + day - 1) - _HALF_SPENT / (_HALF_SPENT + day)

    def error_rate(self, treatments: int, day: int | None = None) -> float:
        """Return one arm's share at a look. With no planned looks, that depends on the day, where the first is 1."""
        return (1 - self.confidence) / treatments * self._share_of_one_look(day)

    def rate_between_looks(self, treatments: int, first_day: dt.date) -> float:
        """Return one arm's share for a test of harm, which all the days of the plan share evenly."""
        return (1 - self.confidence) / treatments / ((self.looks[-1] - first_day).days + 1)

    def tests_of_harm(self, metric: str) -> int:
        return len({*self.goals, *self.lower_is_better, metric})


# ----------------------------------------------------------------------------------------------------------------------
# The tests of one arm on one day: whether there is harm, and whether there is a case for launch.
#
# A margin is a share of the control's mean. Where that mean may be 0 there is no interval for the lift, and the
# effect's own interval is held against 0 instead. Where the arms differ in size, every interval is widened as in
# `effects.widening`.
#
# An effect on consumers that leaves out a change in supply has no bound on the side to which that change could move it.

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
        """Return the least and the most that could have been gained."""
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


_FIGURES = ("effect", "ci_low", "ci_high", "lift", "lift_low", "lift_high")


class Figures(Record):
    """A metric that [decision] names, with the interval that the verdict used. None is a value that does not exist."""

    metric: str
    confidence: float | None
    effect: float | None
    ci_low: float | None
    ci_high: float | None
    lift: float | None
    lift_low: float | None
    lift_high: float | None


class Case(NamedTuple):
    """The case for launching an arm."""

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
        """Return a sentence for each metric that is clearly worse."""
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

    def figures(self, metric: str, is_harm_alone: bool) -> "Figures":
        """Return the interval that decides a named metric: that of its harm, its goal or its margin."""
        rules = self.rules
        reading = self.read(metric, rules.tests_of_harm(metric))
        if not (is_harm_alone or reading.is_beyond(rules.margins.get(metric, 0.0))):
            if metric in rules.goals:
                reading = self.read(metric, len(rules.goals))
            elif metric in rules.margins:
                reading = self.read(metric)
        numbers = {name: getattr(reading.row, name) for name in _FIGURES}
        return Figures(metric=metric, confidence=reading.confidence, **numbers)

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


# ----------------------------------------------------------------------------------------------------------------------
# From the headline's means to a verdict on each treatment arm.
#
# `rules` shares out the error rate, and `look` has the tests. Between looks only harm is tested, with the error rate
# shared among all the days of the plan.

Word = Literal["launch", "reject", "wait", "invalid"]


Cause = Literal["goal_met", "harm", "inconclusive", "too_early", "held", "ended_early", "withheld"]


class Verdict(Record):
    arm: str
    verdict: Word
    reasons: list[str]
    cause: Cause
    metrics: list[Figures]


class _Judged(NamedTuple):
    word: Word
    cause: Cause
    reasons: list[str]
    look: Look | None = None  # that it rests on
    is_harm_alone: bool = False  # nothing else was tested


class Decision(Record):
    """The format of `decision.json`."""

    arms: list[Verdict]
    experiment: str
    first_day: str
    last_day: str | None  # of the responses
    look: str | None  # the planned look that was judged, if any
    looks: list[str]
    false_launch_rate: float  # at most, over all arms and looks
    lower_is_better: list[str]
    plan_changes: list[str] | None = None  # None if the design recorded no plan
    accepted: list[str]  # the codes of the findings that would have withheld a result


@dataclass(frozen=True)
class Results:
    """What a verdict needs of the readout through one day."""

    headlines: Headlines
    uncapped: Headlines | None = None  # the headlines without `estimate.winsorize`, if it capped anything


@dataclass(frozen=True)
class Evidence:
    arms: list[str]
    first_day: dt.date
    last_day: dt.date | None
    newest: Results
    through_look: Results | None = None  # cut at the latest look, if that is past and the responses can be cut
    whole_through: dt.date | None = None  # if the rows of the days after this one have not all arrived
    warnings: Sequence[Notice] = ()
    supply: Mapping[str, Way] = field(default_factory=dict)  # by arm, if a launch would change it
    caveats: Mapping[str, list[str]] = field(default_factory=dict)  # by arm, sentences to read before acting
    plan_changes: list[str] | None = None
    experiment: str = ""
    has_ended: bool = False  # so no more days will come

    @property
    def due_day(self) -> dt.date | None:
        """Return the last day on which a look counts as due."""
        return self.whole_through or self.last_day


def _at_look(evidence: Evidence, rules: Rules) -> tuple[Results | None, str]:
    """Return the readout that may decide a launch, if there is one, and a sentence on where it stands in the plan."""
    looks, day, look = rules.looks, evidence.last_day, rules.latest_look(evidence.due_day)
    if not looks:
        return evidence.newest, (
            "No looks are planned, so the intervals here are wide enough to hold however often you look. For narrower"
            " ones, list the days on which you will decide in decision.looks."
        )
    if day is None:
        return (
            None,
            "The last day of the data is unknown, so no planned look is due. Set estimate.last_day or responses.time.",
        )
    if look is None:
        return None, f"The data are complete through {evidence.due_day}. The first planned look is {looks[0]}."
    is_last = look == looks[-1]
    place = f"look {looks.index(look) + 1} of {len(looks)}, through {look}"
    coming = "" if is_last else f" The next is through {looks[looks.index(look) + 1]}."
    if look != rules.latest_look(day):
        coming += f" It is not yet due, since the data are complete only through {evidence.due_day}."
    if look == day:
        return evidence.newest, f"This is {place}.{coming}"
    if evidence.through_look:
        return evidence.through_look, f"This is judged on {place}. Later days are checked only for harm.{coming}"
    if is_last:
        return evidence.newest, (
            f"The responses run past {place}, and could not be cut there. They stand in for it, so decide only once."
        )
    return None, f"{evidence.due_day} is no planned look, so it is checked only for harm.{coming}"


@dataclass(frozen=True)
class _Judge:
    """Gives the verdict on one treatment arm."""

    arm: int
    evidence: Evidence
    rules: Rules

    def _look(self, headlines: Headlines, error_rate: float | None = None) -> Look:
        evidence = self.evidence
        day = (evidence.last_day - evidence.first_day).days + 1 if evidence.last_day else None
        way = evidence.supply.get(evidence.arms[self.arm], "unclear")
        direct = {metric: way for metric in headlines if _withholding(evidence, [metric], Action.DIRECT_ONLY)}
        rate = error_rate or self.rules.error_rate(len(evidence.arms) - 1, day)
        return Look(headlines, self.arm, self.rules, rate, direct)

    def _at_a_look(self, results: Results) -> _Judged:
        look, rules = self._look(results.headlines), self.rules
        if harms := look.harms():
            return _Judged("reject", "harm", list(harms.values()), look)
        case, holds = look.case_for_launch(), look.holds()
        if case.is_made and holds:
            return _Judged("wait", "held", [*holds, *case.findings], look)
        if case.is_made:
            return _Judged("launch", "goal_met", case.findings, look)
        is_last = bool(rules.looks) and rules.latest_look(self.evidence.due_day) == rules.looks[-1]
        if is_last and case.is_refuted:
            return _Judged("reject", "inconclusive", ["The last look makes no case for launch.", *case.findings], look)
        return _Judged("wait", "inconclusive", [*case.findings, *holds], look)

    def _without_cap(self, results: Results, word: Word) -> tuple[bool, list[str]]:
        """Say whether the uncapped metrics show harm, and how they would change the verdict or a sign."""
        if results.uncapped is None:
            return False, []
        capped, uncapped = self._look(results.headlines), self._look(results.uncapped)
        harms = uncapped.harms()
        found = [f"Without the cap of estimate.winsorize, {sentence}" for sentence in harms.values()]
        for metric in self.rules.named:
            before, after = uncapped.read(metric), capped.read(metric)
            if metric not in harms and (before.row.effect or 0) * (after.row.effect or 0) < 0:
                found.append(f'The cap of estimate.winsorize changes the sign of "{metric}". Without it: {before}.')
        other = self._at_a_look(replace(results, headlines=results.uncapped)).word
        if other != word:
            found.append(f"Without the cap of estimate.winsorize, this look's verdict would be {other}.")
        return bool(harms), found

    def _between_looks(self, place: str) -> _Judged:
        rate = self.rules.rate_between_looks(len(self.evidence.arms) - 1, self.evidence.first_day)
        look, why = self._look(self.evidence.newest.headlines, rate), "Harm is checked for between looks too."
        if harms := look.harms():
            return _Judged("reject", "harm", [*harms.values(), why], look, is_harm_alone=True)
        if holds := look.holds():
            return _Judged("wait", "held", [*holds, why], look, is_harm_alone=True)
        return _Judged("wait", "too_early", [place], look, is_harm_alone=True)

    def verdict(self) -> _Judged:
        results, place = _at_look(self.evidence, self.rules)
        if results is None:
            return self._between_looks(place)
        found = self._at_a_look(results)
        if results is not self.evidence.newest:
            between = self._between_looks(place)
            if between.word == "reject" or (between.cause == "held" and found.word != "reject"):
                return between
        hides_harm, of_cap = self._without_cap(results, found.word)
        if found.word == "launch" and hides_harm:
            reasons = ["There is a case for launch, but it cannot be relied on.", *of_cap, *found.reasons, place]
            return found._replace(word="wait", cause="held", reasons=reasons)
        return found._replace(reasons=[*found.reasons, *of_cap, place])


def _withholding(evidence: Evidence, metrics: list[str], *actions: Action) -> list[Notice]:
    """Return the findings that withhold any of these metrics, and whose codes have one of these actions."""
    return [each for each in withholding(evidence.warnings, metrics) if CODES[each.code].action in actions]


def _faults(evidence: Evidence, rules: Rules) -> list[Notice]:
    """Return the findings that leave nothing to decide on."""
    return _withholding(evidence, rules.named, *(action for action in Action if action is not Action.DIRECT_ONLY))


def _verdict(arm: int, evidence: Evidence, rules: Rules) -> Verdict:
    name = evidence.arms[arm]
    if faults := _faults(evidence, rules):
        word: Word = "wait" if all(CODES[each.code].action is Action.WAIT for each in faults) else "invalid"
        reasons = [*(each.message for each in faults), how_to_accept(each.code for each in faults)]
        found = _Judged(word, "withheld", reasons)
    else:
        found = _Judge(arm, evidence, rules).verdict()
        reasons = [*found.reasons, *evidence.caveats.get(name, [])]
        if evidence.has_ended and found.word == "wait" and found.cause != "held":
            found = found._replace(cause="ended_early")
            reasons.insert(0, "The experiment ended without a case for launch, and no more days will come.")
        if lacking := [metric for metric in evidence.newest.headlines if withholding(evidence.warnings, [metric])]:
            reasons.append(f"There is no total effect for {quoted(lacking)}. The warnings say why.")
    if accepted := accepted_codes(evidence.warnings):
        reasons.append(f"The settings accept these findings, and the result rests on that: {', '.join(accepted)}.")
    figures = [
        found.look.figures(metric, found.is_harm_alone)
        if found.look
        else Figures(metric=metric, confidence=None, **dict.fromkeys(_FIGURES))
        for metric in rules.named
    ]
    return Verdict(arm=name, verdict=found.word, reasons=reasons, cause=found.cause, metrics=figures)


def decide(evidence: Evidence, rules: Rules) -> Decision:
    was_judged = not _faults(evidence, rules) and _at_look(evidence, rules)[0] is not None
    look = rules.latest_look(evidence.due_day) if was_judged else None
    return Decision(
        arms=[_verdict(arm, evidence, rules) for arm in range(1, len(evidence.arms))],
        experiment=evidence.experiment,
        first_day=evidence.first_day.isoformat(),
        last_day=evidence.last_day.isoformat() if evidence.last_day else None,
        look=look.isoformat() if look else None,
        looks=[each.isoformat() for each in rules.looks],
        false_launch_rate=round((1 - rules.confidence) / 2, 12),
        lower_is_better=rules.lower_is_better,
        plan_changes=evidence.plan_changes,
        accepted=accepted_codes(evidence.warnings),
    )
