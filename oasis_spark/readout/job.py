"""A readout from end to end: the effects, their segments, their course over time, their cost, and the verdict."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.common.words import percent
from oasis_spark.errors import quoted, some
from oasis_spark.experiment.runs import require_whole
from oasis_spark.notices import Notice, enforce, warn
from oasis_spark.readout.course import Course, Step, plan_course
from oasis_spark.readout.days import dated_days, timeline_days, weeks_of
from oasis_spark.readout.decision import plan_changes
from oasis_spark.readout.experiment import Published
from oasis_spark.readout.inputs import Sources
from oasis_spark.readout.results import Dates, Diagnostics, Findings, StepOfTraffic, TimelineEffect, without_withheld
from oasis_spark.readout.segments import BySegment, without_doubted
from oasis_spark.readout.served import Days
from oasis_spark.readout.step import Reading, StepReadout, read_step
from oasis_spark.stats import costs
from oasis_spark.stats.effects import Effect, Estimates, Row, direction, effect_rows, headlines_of
from oasis_spark.stats.segments import Difference, comparable, find_differences, with_means
from oasis_spark.stats.steps import StepEstimates, combine, step_weight
from oasis_spark.stats.verdict import Decision, Evidence, Results, Rules, decide

_LEAST_WEIGHT = 0.01  # of a step, for it to be worth reading
_LEAST_DAYS = 4  # of a week, for it to be compared with the others


def estimate(published: Published, sources: Sources) -> Findings:
    """Read an experiment out."""
    require_whole(published.spark, [run for run in published.runs if run.path])
    whole = _read_steps(plan_course(published, sources), sources)
    main, config, latest = whole.main, published.config, whole.reading(whole.days)
    assert latest is not None
    by_level, summaries = whole.by_segment().compared()
    weeks = whole.weeks()
    diagnostics = whole.diagnostics().model_copy(
        update={"settings": config.estimate, "segments": summaries, "weeks": whole.changes_over(weeks)}
    )

    def finished(rows: list[Row], days: Days, is_part: bool = False) -> list[Row]:
        labels: dict[str, Any] = {"experiment": config.name, "first_day": str(days.first)}
        labels["last_day"] = days.last and str(days.last)
        if is_part and days != whole.days and not main.trusts_parts:
            labels["headline"] = False
        return without_withheld([replace(row, **labels) for row in rows], diagnostics)

    timeline = [
        TimelineEffect(**vars(row), through=str(days.last))
        for days, reading in whole.timeline().items()
        for row in finished(reading.effects, days, is_part=True)
    ]
    of_pool = whole.costs()
    found = Findings(
        finished(latest.effects, whole.days),
        diagnostics,
        config.kind,
        segments=by_level and finished(without_doubted(by_level, main.doubts, config.accept), whole.days),
        timeline=timeline or None,
        periods=[row for days, each in weeks.items() for row in finished(each.effects, days, is_part=True)] or None,
        costs=of_pool and finished(of_pool, whole.days),
        goals=config.decision.goals if config.decision else [],
    )
    return replace(found, decision=give_verdicts(whole, latest, found))


# ----------------------------------------------------------------------------------------------------------------------
# The steps of traffic as one readout. Where there is only one, its results pass through as they are.


@dataclass(frozen=True)
class Combined:
    course: Course
    readouts: list[StepReadout | None]  # for each step. None where it is too small to be read out
    main: StepReadout  # the weightiest

    @property
    def _has_steps(self) -> bool:
        return len(self.readouts) > 1

    @property
    def _read(self) -> list[StepReadout]:
        return [each for each in self.readouts if each]

    @cached_property
    def _steps(self) -> list[tuple[Days, float, StepReadout | None]]:
        return [
            (found.inputs.days if found else step.days, step.traffic, found)
            for step, found in zip(self.course.steps, self.readouts, strict=True)
        ]

    @property
    def days(self) -> Days:
        return replace(self._steps[0][0], last=self._steps[-1][0].last)

    @property
    def whole_through(self) -> dt.date | None:
        return min(filter(None, (each.inputs.whole_through for each in self._read)), default=None)

    def _combine(self, days: Days, pick: Callable[[StepReadout, Days], Estimates | None]) -> Estimates:
        """Combine what `pick` gives of each step's part of these days.

        A lesser step counts where it is not withheld.
        """
        steps = []
        for own, traffic, found in self._steps:
            if (part := own.between(days.first, days.last)).count:
                estimates = (pick(found, part) if found else None) or {}
                withheld = found.diagnostics.withheld if found and found is not self.main else {}
                kept = {metric: each for metric, each in estimates.items() if metric not in withheld}
                steps.append(StepEstimates(kept, traffic, part.count))
        return combine(steps, self.main.spec.metrics)

    def reading(self, days: Days) -> Reading | None:
        """Return the readout of all the days, of a week, or through a day of the timeline or the latest look."""
        if not self._has_steps:
            return self.main.readings.get(days)

        def combined(pick: Callable[[Reading], Estimates]) -> Estimates:
            return self._combine(days, lambda step, part: pick(step.readings[part]) if part in step.readings else None)

        spec, estimates = self.main.spec, combined(lambda each: each.estimates)
        is_capped = self.main.readings[self.main.inputs.days].uncapped is not None
        uncapped = combined(lambda each: each.uncapped or each.estimates) if is_capped else None
        return Reading(effect_rows(estimates, spec.arms, spec.options), estimates, uncapped) if estimates else None

    def _readings(self, parts: list[Days]) -> dict[Days, Reading]:
        return {days: found for days in parts if (found := self.reading(days))}

    def timeline(self) -> dict[Days, Reading]:
        ends = {
            day for each in self._read for day in timeline_days(each.inputs.experiment, each.inputs.responses.period)
        }
        return self._readings([*(self.days.between(None, day) for day in sorted(ends)), self.days] if ends else [])

    def weeks(self) -> dict[Days, Reading]:
        experiment, period = self.main.inputs.experiment, self.main.inputs.responses.period
        return self._readings(weeks_of(experiment.start, self.days) if dated_days(experiment, period) else [])

    def changes_over(self, weeks: dict[Days, Reading]) -> list[Difference]:
        """Test whether the weeks have the same effect for each day, and the same lift."""
        spec, compared = self.main.spec, []
        totals = {metric.name for metric in spec.every_metric if metric.is_total}
        for days, reading in weeks.items():
            if days.count >= _LEAST_DAYS:
                rows = [row for row in reading.effects if row.method == spec.options.estimator]
                found = comparable(rows, reading.estimates, spec.arms)
                compared.append(
                    {
                        key: (effect.over(days.count) if effect and key[0] in totals else effect, lift)
                        for key, (effect, lift) in found.items()
                    }
                )
        metrics = [metric for metric in spec.every_metric if metric.name not in self.main.diagnostics.withheld]
        is_tested = len(compared) > 1 and self.main.trusts_parts
        buckets = BUCKETS if self._has_steps else len(self.main.by_segment.whole.buckets)
        return find_differences({"weeks": compared}, metrics, spec, buckets)["weeks"] if is_tested else []

    def by_segment(self) -> BySegment:
        """Return the main step's levels, each combined with the same level of the other steps."""
        if not self._has_steps:
            return self.main.by_segment

        def combined(segment: str, name: str) -> Estimates:
            def pick(step: StepReadout, _: Days) -> Estimates | None:
                level = step.by_segment.levels.get(segment, {}).get(name)
                is_doubted = step is not self.main and any((segment, name) in levels for _, levels in step.doubts)
                return level.means if level and not is_doubted else None

            own = self.main.by_segment.levels[segment][name].means
            return {metric: each for metric, each in self._combine(self.days, pick).items() if metric in own}

        levels = {
            segment: {name: with_means(level, combined(segment, name), self.main.spec) for name, level in own.items()}
            for segment, own in self.main.by_segment.levels.items()
        }
        return self.main.by_segment._replace(levels=levels)

    def costs(self) -> list[Effect] | None:
        if self.main.costs is None:
            return None
        estimates = self._combine(self.days, lambda step, _: step.costs) if self._has_steps else self.main.costs
        return [replace(row, headline=False) for row in effect_rows(estimates, costs.ARMS, self.main.spec.options)]

    def _step_records(self) -> list[StepOfTraffic]:
        weights = [step_weight(traffic, days.count) if found else 0.0 for days, traffic, found in self._steps]
        return [
            StepOfTraffic(
                first_day=str(days.first),
                last_day=str(days.last),
                traffic=traffic,
                days=days.count,
                weight=weight / sum(weights),
                is_main=found is self.main,
            )
            for (days, traffic, found), weight in zip(self._steps, weights, strict=True)
        ]

    def _step_warnings(self, records: list[StepOfTraffic]) -> list[Notice]:
        listed = [f"{percent(each.traffic)} from {each.first_day} (weight {each.weight:.0%})" for each in records]
        warnings = [warn("traffic_changed", f"The steps of traffic are {some(listed)}.")]
        for record, found in zip(records, self.readouts, strict=True):
            if found is None:
                warnings.append(warn("step_left_out", f"The step from {record.first_day} is too small to be read out."))
            elif not record.is_main and (withheld := found.diagnostics.withheld):
                codes = dict.fromkeys(code for own in withheld.values() for code in own)
                message = (
                    f"The step from {record.first_day} does not count for {quoted(withheld)} ({some(list(codes))})."
                )
                warnings.append(warn("step_left_out", message))
        return warnings

    def diagnostics(self) -> Diagnostics:
        diagnostics = self.main.diagnostics
        found: dict[str, Any] = {"days_left_out": [str(day) for day in self.course.days_left_out]}
        if self._has_steps:
            records = self._step_records()
            found |= {
                "steps": records,
                "runs": [run for each in self._read for run in each.diagnostics.runs],
                "period": Dates(first_day=str(self.days.first), last_day=str(self.days.last)),
                "warnings": enforce([*diagnostics.warnings, *self._step_warnings(records)], ()),
            }
        return diagnostics.model_copy(update=found)


def _read_steps(course: Course, sources: Sources) -> Combined:
    steps = course.steps
    weightiest = max(steps, key=lambda step: step.weight) if steps[1:] else steps[0]
    main = read_step(weightiest, course, sources)
    assert main is not None

    def read(step: Step) -> StepReadout | None:
        is_worth_it = step.weight >= _LEAST_WEIGHT * sum(each.weight for each in steps)
        return read_step(step, course, sources, main) if is_worth_it else None

    return Combined(course, [main if step is weightiest else read(step) for step in steps], main)


# ----------------------------------------------------------------------------------------------------------------------
# Gathers what a verdict rests on: the readouts, their warnings, and the plan.


def _caveats(arm: str, main: StepReadout, rules: Rules, found: Findings) -> list[str]:
    """Return the sentences to read before acting on a verdict."""
    inputs = main.inputs
    caveats, last_row = [], inputs.responses.period.latest
    if plan_changes(inputs.experiment) is None:
        caveats.append("The design recorded no [decision], so nothing shows that the goals were chosen in advance.")
    if inputs.experiment.start > inputs.experiment.began:
        caveats.append(f"This rests on the days from {inputs.experiment.start}, and leaves out those before.")
    losers = [
        f'{row.segment} "{row.level}" on "{row.metric}"'
        for row in found.segment_totals
        if row.arm == arm and row.metric in rules.named
        if direction(row, rules.confidence) == ("up" if row.metric in rules.lower_is_better else "down")
    ]
    if losers:
        caveats.append(f"Segments have no say in the verdict, but these clearly lose: {some(losers, 5)}.")
    if changing := [each.metric for each in found.changing if each.arm == arm and each.metric in rules.named]:
        caveats.append(f"The effect on {quoted(changing)} differs from week to week, so look at the latest weeks too.")
    if not inputs.responses.period.is_dated and last_row and inputs.look and last_row < inputs.look:
        caveats.append(
            f"The last row of responses is dated {last_row}. If more are to come, the look of {inputs.look} is not yet"
            " due."
        )
    return caveats


def _results(reading: Reading) -> Results:
    return Results(headlines_of(reading.estimates), headlines_of(reading.uncapped) if reading.uncapped else None)


def give_verdicts(whole: Combined, latest: Reading, found: Findings) -> Decision | None:
    """Give each arm its verdict, if there is a plan. `found` has all the findings but the decision."""
    main, days, diagnostics = whole.main, whole.days, found.diagnostics
    experiment, rules, arms = main.inputs.experiment, main.inputs.rules, main.spec.arms
    if rules is None:
        return None
    look = rules.latest_look(whole.whole_through or days.last)
    at_look = whole.reading(days.between(None, look)) if look and look != days.last else None
    evidence = Evidence(
        arms=arms,
        first_day=experiment.start,
        last_day=days.last,
        newest=_results(latest),
        through_look=_results(at_look) if at_look and set(rules.named) <= set(at_look.estimates) else None,
        whole_through=whole.whole_through,
        warnings=diagnostics.warnings,
        supply=diagnostics.supply,
        caveats={arm: _caveats(arm, main, rules, found) for arm in arms[1:]},
        plan_changes=plan_changes(experiment),
        experiment=experiment.config.name,
        has_ended=experiment.ending is not None and days.last == experiment.ending.last_day,
    )
    return decide(evidence, rules)
