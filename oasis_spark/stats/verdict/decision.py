"""From the headline's means to a verdict on each treatment arm.

`rules` shares out the error rate, and `look` has the tests. Between looks only harm is tested, with the error rate
shared among all the days of the plan.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from oasis_spark.common.records import Record
from oasis_spark.errors import quoted
from oasis_spark.notices import CODES, Action, Notice, accepted_codes, how_to_accept, withholding
from oasis_spark.stats.checks.supply import Way
from oasis_spark.stats.effects.metric_means import Headlines
from oasis_spark.stats.verdict.look import Look
from oasis_spark.stats.verdict.rules import Rules

Word = Literal["launch", "reject", "wait", "invalid"]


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
    plan_changes: list[str] | None = None  # None if the design recorded no plan
    accepted: list[str]  # the codes of the findings that would have withheld a result


@dataclass(frozen=True)
class Results:
    """Of the readout through one day."""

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

    @property
    def due_day(self) -> dt.date | None:
        """A look is due if it is no later than this."""
        return self.whole_through or self.last_day


def _at_look(evidence: Evidence, rules: Rules) -> tuple[Results | None, str]:
    """The readout that may decide a launch, if there is one, and a sentence on where it stands in the plan."""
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
    """Of one treatment arm."""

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

    def _at_a_look(self, results: Results) -> tuple[Word, list[str]]:
        look, rules = self._look(results.headlines), self.rules
        if harms := look.harms():
            return "reject", list(harms.values())
        case, holds = look.case_for_launch(), look.holds()
        if case.is_made:
            return "wait" if holds else "launch", [*holds, *case.findings]
        is_last = bool(rules.looks) and rules.latest_look(self.evidence.due_day) == rules.looks[-1]
        if is_last and case.is_refuted:
            return "reject", ["The last look makes no case for launch.", *case.findings]
        return "wait", [*case.findings, *holds]

    def _without_cap(self, results: Results, word: Word) -> tuple[bool, list[str]]:
        """Whether the uncapped metrics show harm, and how they would change the verdict or a sign."""
        if results.uncapped is None:
            return False, []
        capped, uncapped = self._look(results.headlines), self._look(results.uncapped)
        harms = uncapped.harms()
        found = [f"Without the cap of estimate.winsorize, {sentence}" for sentence in harms.values()]
        for metric in self.rules.named:
            before, after = uncapped.read(metric), capped.read(metric)
            if metric not in harms and (before.row.effect or 0) * (after.row.effect or 0) < 0:
                found.append(f'The cap of estimate.winsorize changes the sign of "{metric}". Without it: {before}.')
        other, _ = self._at_a_look(replace(results, headlines=results.uncapped))
        if other != word:
            found.append(f"Without the cap of estimate.winsorize, this look's verdict would be {other}.")
        return bool(harms), found

    def _between_looks(self) -> tuple[Word, list[str]] | None:
        rate = self.rules.rate_between_looks(len(self.evidence.arms) - 1, self.evidence.first_day)
        look, why = self._look(self.evidence.newest.headlines, rate), "Harm is checked for between looks too."
        if harms := look.harms():
            return "reject", [*harms.values(), why]
        return ("wait", [*holds, why]) if (holds := look.holds()) else None

    def verdict(self) -> tuple[Word, list[str]]:
        results, place = _at_look(self.evidence, self.rules)
        between = None if results is self.evidence.newest else self._between_looks()
        if results is None:
            return between or ("wait", [place])
        word, reasons = self._at_a_look(results)
        if between and (between[0] == "reject" or word != "reject"):
            return between
        hides_harm, of_cap = self._without_cap(results, word)
        if word == "launch" and hides_harm:
            return "wait", ["There is a case for launch, but it cannot be relied on.", *of_cap, *reasons, place]
        return word, [*reasons, *of_cap, place]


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
    else:
        word, reasons = _Judge(arm, evidence, rules).verdict()
        reasons += evidence.caveats.get(name, [])
        if lacking := [metric for metric in evidence.newest.headlines if withholding(evidence.warnings, [metric])]:
            reasons.append(f"There is no total effect for {quoted(lacking)}. The warnings say why.")
    if accepted := accepted_codes(evidence.warnings):
        reasons.append(f"The settings accept these findings, and the result rests on that: {', '.join(accepted)}.")
    return Verdict(arm=name, verdict=word, reasons=reasons)


def decide(evidence: Evidence, rules: Rules) -> Decision:
    was_judged = not _faults(evidence, rules) and _at_look(evidence, rules)[0] is not None
    look = rules.latest_look(evidence.due_day) if was_judged else None
    return Decision(
        arms=[_verdict(arm, evidence, rules) for arm in range(1, len(evidence.arms))],
        last_day=evidence.last_day.isoformat() if evidence.last_day else None,
        look=look.isoformat() if look else None,
        looks=[each.isoformat() for each in rules.looks],
        false_launch_rate=round((1 - rules.confidence) / 2, 12),
        lower_is_better=rules.lower_is_better,
        plan_changes=evidence.plan_changes,
        accepted=accepted_codes(evidence.warnings),
    )
