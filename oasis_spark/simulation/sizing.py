"""From A/A tests on real metrics to the shares that a lift needs: for one test, or for a goal's whole verdict."""

import datetime as dt
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import stats

from oasis_spark.config import Config
from oasis_spark.errors import some
from oasis_spark.figures import percent
from oasis_spark.inference.performance import LaunchChance, Need
from oasis_spark.inference.power import MOST_LIFT, MOST_SIZE, NullTest, PowerCurve, least_enough
from oasis_spark.inference.rules import Rules
from oasis_spark.inference.verdict_power import VerdictPower
from oasis_spark.notices import Notice, warn
from oasis_spark.simulation.planning import Outcome

DEFAULT_LIFTS = [0.01, 0.02, 0.05, 0.1]
ALL_GOALS = "(all goals)"
_LEAST_MEASURED = 200  # members. Shares are not scaled down past this, where errors stop following the root of the size
_LEAST_POOL = 0.05  # that the arms must leave, for their shares to fit
_MOST_GOALS = 8  # that are each planned for alone
_OFTEN_A_STAND_IN = 0.05
_UNTESTED = NullTest(*[np.nan] * len(NullTest._fields))

Power = Callable[[float, float], float]  # at a lift, and with so many times the members


@dataclass(frozen=True)
class Sizing:
    """`sampled` is the share of the members that the repeats were run on."""

    outcomes: list[Outcome]
    config: Config
    sampled: float = 1.0
    rules: Rules | None = None

    @cached_property
    def _groups(self) -> dict[tuple[str, int, int | None], list[Outcome]]:
        """By metric, arm and look."""
        groups = defaultdict(list)
        for outcome in self.outcomes:
            groups[outcome.metric, outcome.arm, outcome.look].append(outcome)
        return groups

    @property
    def _lifts(self) -> list[float]:
        return self.config.simulate.lifts or DEFAULT_LIFTS

    @property
    def _goals(self) -> list[str]:
        return self.rules.goals[:_MOST_GOALS] if self.rules else []

    @cached_property
    def _verdicts(self) -> dict[int, VerdictPower]:
        """By arm."""
        found, wanted = {}, self.config.estimate.estimator
        for arm in range(1, len(self.config.arms)) if self.rules else ():
            assert self.rules is not None
            groups = {(name, look): each for (name, own, look), each in self._groups.items() if own == arm}
            curves, may_launch = {}, []
            for (name, look), group in groups.items():
                if look is not None:
                    tests, shape = np.array([each.test or _UNTESTED for each in group]), group[0].shape
                    curves[name, look] = PowerCurve(tests, shape.mean, shape.binary)
                    may_launch.append([each.method == wanted for each in group])
            found[arm] = VerdictPower(self.rules, len(self.config.arms) - 1, curves, np.all(may_launch, axis=0))
        return found

    def _greatest_lift(self, metric: str) -> float:
        """A goal's is toward the better. Any other metric's is away from 0."""
        shape = self._groups[metric, 1, None][0].shape
        is_rise = self.rules.sign(metric) > 0 if self.rules and metric in self.rules.goals else shape.mean > 0
        return shape.room(is_rise)

    def _of_verdict(self, goals: list[str], arm: int) -> Power:
        return lambda lift, size: float(self._verdicts[arm].chances(dict.fromkeys(goals, lift), size)[-1])

    def _share_factor(self, power: Power, lift: float, metrics: list[str]) -> float | None:
        if lift > min(map(self._greatest_lift, metrics)):
            return None
        members = min(self._groups[metric, 1, None][0].shape.members for metric in metrics)
        measured = members * min(each.measured for each in self.config.arms)  # in a repeat's smallest arm
        size = least_enough(lambda size: power(lift, size), MOST_SIZE)
        return size and max(size, min(_LEAST_MEASURED / measured, 1 / self.sampled)) * self.sampled

    def _shares(self, factor: float | None, arm: int) -> dict[str, Any]:
        """The fields that `Need` and `LaunchChance` have in common."""
        config, own = self.config, self.config.arms[arm]
        room = 1 - (config.compensation.share or (_LEAST_POOL if config.compensation.enabled else 0.0))
        return {
            "share_factor": factor,
            "measured_share": factor and factor * own.measured,
            "shadow_share": factor and factor * own.shadow,
            "fits": factor is not None and factor * config.boundaries[-1] <= room,
        }

    def _needs(self, metric: str, arm: int, group: list[Outcome]) -> Iterable[Need]:
        shape, tests, greatest = group[0].shape, [each.test for each in group if each.test], self._greatest_lift(metric)
        alarms = sum(abs(test.a) > test.critical * test.aa**0.5 for test in tests) / len(group) if tests else None
        power: Power | None = None
        if tests and shape.mean:
            power = PowerCurve(np.array(tests), shape.mean, shape.binary, len(tests) / len(group)).power
            if metric in self._goals:
                power = self._of_verdict([metric], arm)
        detectable = power and least_enough(lambda lift: power(lift, 1 / self.sampled), min(greatest, MOST_LIFT))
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
        """For each goal alone, and for all of them together. `looks` are those that were simulated."""
        cases = {goal: [goal] for goal in self._goals}
        if self.rules and len(self.rules.goals) > 1:
            cases[ALL_GOALS] = self.rules.goals
        rows = []
        for (name, goals), (arm, verdict), lift in product(cases.items(), self._verdicts.items(), self._lifts):
            lifts, factor = dict.fromkeys(goals, lift), self._share_factor(self._of_verdict(goals, arm), lift, goals)
            is_possible, nothing = lift <= min(map(self._greatest_lift, goals)), [None] * len(looks)
            now = verdict.chances(lifts, 1 / self.sampled, with_stand_ins=True).tolist() if is_possible else nothing
            planned = verdict.chances(lifts, factor / self.sampled).tolist() if factor else nothing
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
        share = max((1 - each.may_launch.mean() for each in self._verdicts.values()), default=0.0)
        if share > _OFTEN_A_STAND_IN:
            message = (
                f"In {share:.0%} of the repeats {self.config.estimate.estimator} could not be fitted, and a stand-in"
                " launches nothing. The planned shares assume that it can be."
            )
            found.append(warn("stand_in", message))
        return found


def false_alarm_warnings(rows: list[Need], confidence: float) -> list[Notice]:
    def is_high(row: Need) -> bool:
        """Beyond chance, for the worst of several."""
        alarms = round((row.false_alarm_rate or 0.0) * row.repeats)
        return bool(stats.binom.sf(alarms - 1, row.repeats, 1 - confidence) < 0.002)

    if not (names := list(dict.fromkeys(f'"{row.metric}"' for row in rows if is_high(row)))):
        return []
    message = (
        f"With no effect at all, over {1 - confidence:.0%} of the tests found one in {some(names)}, so its"
        " intervals are too narrow."
    )
    return [warn("false_alarms", message)]
