"""From A/A tests on real metrics to the shares that a lift needs."""

import datetime as dt
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
from scipy import stats

from oasis_spark.common.arrays import Floats
from oasis_spark.common.words import percent
from oasis_spark.config import Config
from oasis_spark.errors import some
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.simulation.aa_tests import Outcome
from oasis_spark.stats.power import (
    MOST_LIFT,
    MOST_SIZE,
    POWER,
    LaunchChance,
    Need,
    NullTest,
    PowerCurve,
    VerdictPower,
    least_enough,
)
from oasis_spark.stats.verdict import Rules

# ----------------------------------------------------------------------------------------------------------------------
# How a headline's precision follows the arms' shares.
#
# A plain mean's error falls as the root of its members. A correction's need not: small groups have weak instruments,
# and large ones leave a small pool. So a few repeats are run at other shares, and what they show is interpolated.

_SMALLER, _LARGER = (0.35, 0.6), 2.5
_LEAST_POOL = 0.05  # that the arms must leave, for their shares to fit
_ENOUGH_MEASURED = 70


def greatest_factor(config: Config) -> float:
    """Return the greatest factor that every arm's shares can be multiplied by.

    With placement, larger arms leave a smaller pool. The error is then least where the arms have a third of all
    members.
    """
    if config.compensation.method == "placement" and config.compensation.share is None:
        return max(1 / 3 / config.in_arms, 1.0)
    pool = config.compensation.share or (_LEAST_POOL if config.compensation.enabled else 0.0)
    return (1 - pool) / config.in_arms


def other_factors(config: Config, members: float) -> tuple[float, ...]:
    measured, larger = members * min(arm.measured for arm in config.arms), greatest_factor(config)
    if config.compensation.method == "boosts":  # whose largest designs would take most of the time
        larger = min(larger, _LARGER)
    factors = [factor for factor in _SMALLER if factor * measured >= _ENOUGH_MEASURED]
    return (*factors, *(each for each in (larger**0.6, larger) if each > 1.1))


@dataclass(frozen=True)
class Scaling:
    """How the error of one metric and arm changes with the shares.

    Beyond the factors that were run, the nearest one's figures hold.
    """

    log_factors: Floats
    log_inflations: Floats  # over that at the settings' shares
    fitted: Floats  # the share of the repeats whose headline was no stand-in
    sampled: float  # the share of the members that the repeats were run on

    @classmethod
    def of(cls, outcomes: list[Outcome], wanted: str, sampled: float) -> Self:
        by_factor = defaultdict(list)
        for outcome in sorted(outcomes, key=lambda each: each.factor):
            by_factor[outcome.factor].append(outcome)
        logs = [[np.log(each.inflation) for each in group if each.inflation > 0] for group in by_factor.values()]
        inflations = np.array([np.mean(each) if each else np.nan for each in logs])
        fitted = [np.mean([each.method == wanted for each in group]) for group in by_factor.values()]
        relative = np.nan_to_num(inflations - inflations[list(by_factor).index(1)])
        return cls(np.log(list(by_factor)), relative, np.array(fitted), sampled)

    def _at(self, factor: float, figures: Floats) -> float:
        """Return a figure at this factor on the shares.

        Smaller shares of the whole graph matter only once they hold fewer members than a repeat's.
        """
        like = factor if factor > 1 else min(factor / self.sampled, 1.0)
        return float(np.interp(np.log(like), self.log_factors, figures))

    def size(self, factor: float) -> float:
        """Return how many times a repeat's members the experiment is worth, with its shares multiplied by this."""
        return float(factor / self.sampled / np.exp(2 * self._at(factor, self.log_inflations)))

    def share_fitted(self, factor: float) -> float:
        return self._at(factor, self.fitted)


# ----------------------------------------------------------------------------------------------------------------------
# From A/A tests on real metrics to the shares that a lift needs: for one test, or for a goal's whole verdict.

ALL_GOALS = "(all goals)"
_LEAST_MEASURED = 200  # members. Shares are not scaled down past this, where errors stop following the root of the size
_MOST_GOALS = 8  # that are each planned for alone
_STEPS = 8
_OFTEN_A_STAND_IN = 0.05
_UNTESTED = NullTest(*[np.nan] * len(NullTest._fields))

Power = Callable[[float, float], float]  # at a lift, and with every arm's shares multiplied by a factor


@dataclass(frozen=True)
class Sizing:
    """Works out the shares that a lift needs. `sampled` is the share of the members that the repeats were run on."""

    outcomes: list[Outcome]
    config: Config
    sampled: float = 1.0
    rules: Rules | None = None

    @cached_property
    def _groups(self) -> dict[tuple[str, int, int | None], list[Outcome]]:
        """Group the A/A tests by metric, arm and look, at the settings' shares."""
        groups = defaultdict(list)
        for outcome in self.outcomes:
            if outcome.factor == 1:
                groups[outcome.metric, outcome.arm, outcome.look].append(outcome)
        return groups

    @cached_property
    def _scalings(self) -> dict[tuple[str, int], Scaling]:
        groups = defaultdict(list)
        for outcome in self.outcomes:
            if outcome.look is None:
                groups[outcome.metric, outcome.arm].append(outcome)
        return {key: Scaling.of(group, self.config.estimate.estimator, self.sampled) for key, group in groups.items()}

    @property
    def _lifts(self) -> list[float]:
        return self.config.simulate.lifts

    @property
    def _goals(self) -> list[str]:
        return self.rules.goals[:_MOST_GOALS] if self.rules else []

    @cached_property
    def _verdicts(self) -> dict[int, VerdictPower]:
        """Return the power of each arm's verdict."""
        curves: dict[int, dict[tuple[str, int], PowerCurve]] = defaultdict(dict)
        for (name, arm, look), group in self._groups.items():
            if look is not None:
                tests, shape = np.array([each.test or _UNTESTED for each in group]), group[0].shape
                curves[arm][name, look] = PowerCurve(tests, shape.mean, shape.binary)
        rules = self.rules
        return {arm: VerdictPower(rules, len(curves), own) for arm, own in curves.items()} if rules else {}

    def _share_fitted(self, arm: int, factor: float) -> float:
        """Return the share of repeats in which no other estimator stood in, since a stand-in launches nothing."""
        return min(self._scalings[name, arm].share_fitted(factor) for name in self._verdicts[arm].rules.named)

    def _chances(self, goals: list[str], arm: int, lift: float, factor: float) -> Floats:
        verdict = self._verdicts[arm]
        sizes = {name: self._scalings[name, arm].size(factor) for name in verdict.rules.named}
        return self._share_fitted(arm, factor) * verdict.chances(dict.fromkeys(goals, lift), sizes)

    def _greatest_lift(self, metric: str) -> float:
        """Return the greatest lift that a metric can have.

        A goal's is toward the better, and any other metric's is away from 0.
        """
        shape = self._groups[metric, 1, None][0].shape
        is_rise = self.rules.sign(metric) > 0 if self.rules and metric in self.rules.goals else shape.mean > 0
        return shape.room(is_rise)

    def _of_verdict(self, goals: list[str], arm: int) -> Power:
        return lambda lift, factor: float(self._chances(goals, arm, lift, factor)[-1])

    def _of_one_test(self, curve: PowerCurve, metric: str, arm: int) -> Power:
        return lambda lift, factor: curve.power(lift, self._scalings[metric, arm].size(factor))

    def _share_factor(self, power: Power, lift: float, metrics: list[str]) -> float | None:
        if lift > min(map(self._greatest_lift, metrics)):
            return None
        members = min(self._groups[metric, 1, None][0].shape.members for metric in metrics)
        measured = members * min(each.measured for each in self.config.arms)  # in a repeat's smallest arm
        # As the pool shrinks, power can fall again. So the search stops at the first of these that has enough.
        steps = np.geomspace(1, max(greatest_factor(self.config), 1), _STEPS).tolist()
        most = next((step for step in steps if power(lift, step) >= POWER), MOST_SIZE)
        factor = least_enough(lambda factor: power(lift, factor), most)
        return factor and max(factor, min(_LEAST_MEASURED / measured * self.sampled, 1.0))

    def _shares(self, factor: float | None, arm: int) -> dict[str, Any]:
        """Return the fields that `Need` and `LaunchChance` have in common."""
        own = self.config.arms[arm]
        return {
            "share_factor": factor,
            "measured_share": factor and factor * own.measured,
            "shadow_share": factor and factor * own.shadow,
            "fits": factor is not None and factor <= greatest_factor(self.config),
        }

    def _needs(self, metric: str, arm: int, group: list[Outcome]) -> Iterable[Need]:
        shape, tests, greatest = group[0].shape, [each.test for each in group if each.test], self._greatest_lift(metric)
        alarms = sum(abs(test.a) > test.critical * test.error() for test in tests) / len(group) if tests else None
        power: Power | None = None
        if tests and shape.mean:
            curve = PowerCurve(np.array(tests), shape.mean, shape.binary, len(tests) / len(group))
            power = self._of_verdict([metric], arm) if metric in self._goals else self._of_one_test(curve, metric, arm)
        detectable = power and least_enough(lambda lift: power(lift, 1.0), min(greatest, MOST_LIFT))
        for lift in self._lifts:
            yield Need(
                metric=metric,
                arm=self.config.arm_names[arm],
                estimator=statistics.mode(each.method for each in group),
                mean=shape.mean,
                zero_share=shape.zero_share,
                false_alarm_rate=alarms,
                detectable_lift=detectable,
                wanted_lift=lift,
                **self._shares(self._share_factor(power, lift, [metric]) if power else None, arm),
                repeats=len(group),
                greatest_lift=greatest if power and np.isfinite(greatest) else None,
                plans_for="verdict" if metric in self._goals else "one test",
            )

    @cached_property
    def needs(self) -> list[Need]:
        whole = [(metric, arm, group) for (metric, arm, look), group in self._groups.items() if look is None]
        return [row for each in whole for row in self._needs(*each)]

    def launch_chances(self, looks: list[dt.date | None]) -> list[LaunchChance]:
        """Return the chance of a launch for each goal alone, and for all of them together.

        `looks` are those that were simulated.
        """
        cases = {goal: [goal] for goal in self._goals}
        if self.rules and len(self.rules.goals) > 1:
            cases[ALL_GOALS] = self.rules.goals
        rows = []
        for (name, goals), arm, lift in product(cases.items(), self._verdicts, self._lifts):
            factor = self._share_factor(self._of_verdict(goals, arm), lift, goals)
            is_possible, nothing = lift <= min(map(self._greatest_lift, goals)), [None] * len(looks)
            now = self._chances(goals, arm, lift, 1.0).tolist() if is_possible else nothing
            planned = self._chances(goals, arm, lift, factor).tolist() if factor else nothing
            labels = name, self.config.arm_names[arm], self.config.estimate.estimator
            for look, chance, then in zip(looks, now, planned, strict=True):
                day = look.isoformat() if look else None
                rows.append(LaunchChance(*labels, lift, day, chance, **self._shares(factor, arm), planned_chance=then))
        return rows

    def warnings(self) -> list[Notice]:
        found = false_alarm_warnings(self.needs, self.config.estimate.confidence)
        beyond = [row for row in self.needs if row.greatest_lift is not None and row.wanted_lift > row.greatest_lift]
        if beyond:
            limits = dict.fromkeys(f'{percent(row.greatest_lift)} in "{row.metric}"' for row in beyond)
            message = f"No lift can be more than {some(list(limits), 5)}, so no shares are planned for a larger one."
            found.append(warn("impossible_lift", message))
        share = max((1 - self._share_fitted(arm, 1.0) for arm in self._verdicts), default=0.0)
        if share > _OFTEN_A_STAND_IN:
            message = (
                f"In {share:.0%} of the repeats {self.config.estimate.estimator} could not be fitted, and a stand-in"
                " cannot justify a launch. The planned shares allow for that."
            )
            found.append(warn("stand_in", message, action=Action.NOTE))
        return found


def false_alarm_warnings(rows: list[Need], confidence: float) -> list[Notice]:
    def is_high(row: Need) -> bool:
        """Say whether a row's rate is high beyond chance, allowing for its being the worst of several."""
        alarms = round((row.false_alarm_rate or 0.0) * row.repeats)
        return bool(stats.binom.sf(alarms - 1, row.repeats, 1 - confidence) < 0.002)

    if not (names := list(dict.fromkeys(f'"{row.metric}"' for row in rows if is_high(row)))):
        return []
    message = (
        f"With no effect at all, over {1 - confidence:.0%} of the tests found one in {some(names)}, so its"
        " intervals are too narrow."
    )
    return [warn("false_alarms", message)]
