"""Reading out one step of traffic, which for most experiments is the whole of it."""

from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pkgutil import resolve_name
from typing import NamedTuple

from oasis_spark.common import progress
from oasis_spark.errors import InputError, some
from oasis_spark.notices import Action, Notice, enforce, warn
from oasis_spark.readout.analysis import Analysis, Prepared, analyse, require_a_hash
from oasis_spark.readout.budget import Budget
from oasis_spark.readout.costs import measure_costs
from oasis_spark.readout.course import Course, Step, log_warnings
from oasis_spark.readout.diagnose import diagnose
from oasis_spark.readout.inputs import Inputs, Sources, read_inputs
from oasis_spark.readout.levels import Segment, choose_segments
from oasis_spark.readout.members import MemberShards, gather, tabulate
from oasis_spark.readout.percentiles import estimate_percentiles
from oasis_spark.readout.plugin import Plugin
from oasis_spark.readout.results import Diagnostics
from oasis_spark.readout.segments import (
    BySegment,
    Doubt,
    doubts_warnings,
    effects_by_segment,
    measure_caps,
    segment_doubts,
)
from oasis_spark.readout.served import Days
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import bounded_batches
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.stats.checks import check_stand_ins
from oasis_spark.stats.effects import Effect, Estimates, effect_rows
from oasis_spark.stats.specification import Specification


class Reading(NamedTuple):
    """What is kept of the readout of some days. Whole ones are too large to keep a hundred of."""

    effects: list[Effect]
    estimates: Estimates  # of the headline alone, unless steps are to be combined
    uncapped: Estimates | None  # without `estimate.winsorize`, if it was judged and that capped anything

    @classmethod
    def of(cls, analysis: Analysis) -> "Reading":
        prepared, readout, percentiles = analysis.prepared, analysis.readout, estimate_percentiles(analysis)[0]
        estimates, spec = readout.estimates | percentiles, prepared.spec
        effects = effect_rows(estimates, spec.arms, spec.options) if percentiles else readout.effects
        if not prepared.members.inputs.experiment.has_steps:
            estimates = {metric: each.headline_alone() for metric, each in estimates.items()}
        return cls(effects, estimates, analysis.uncapped.estimates | percentiles if analysis.uncapped else None)


@dataclass(frozen=True)
class StepReadout:
    inputs: Inputs  # whose tables are no longer cached
    spec: Specification
    readings: dict[Days, Reading]  # of all its days, and of each of `Inputs.parts` that could be read out
    segments: list[Segment]
    by_segment: BySegment
    doubts: list[Doubt]
    costs: Estimates | None
    diagnostics: Diagnostics

    @property
    def trusts_parts(self) -> bool:
        """Say whether the readouts of only some of its days may be taken for total effects."""
        return not _lacks_days(self.inputs) or "timeline_feedback_undated" in self.inputs.experiment.config.accept


def read_step(step: Step, course: Course, sources: Sources, main: StepReadout | None = None) -> StepReadout | None:
    """Read out a step. The `main` one comes first, and the others take its segments.

    Return None for one of those others if it has too few members or rows.
    """
    published = step.published
    spark, experiment, config = published.spark, published.as_dated(), published.config
    plugin: Plugin = resolve_name(config.kind.plugin)(published, sources)
    require_a_hash(experiment)
    budget = Budget.from_settings(spark, experiment, plugin.recorded(experiment))
    budget = plugin.budget(budget, experiment).require_room()
    with Cache() as cache, bounded_batches(spark), ExitStack() as limits:
        progress.stage("Reading the tables" + (f" from {step.days.first}" if experiment.has_steps else ""))
        inputs, budget = read_inputs(published, sources, plugin, budget, cache)
        limits.enter_context(bounded_batches(spark, FRAME_BYTES))  # no id goes to Python
        people = cache.persist(inputs.people()) if config.estimate.segments else inputs.people()
        segments = main.segments if main else choose_segments(people, inputs)
        budget = replace(budget, levels=sum(len(segment.levels) for segment in segments))
        budget = plugin.budget(budget, inputs.experiment).require_room()

        progress.stage("Gathering each member's rows")
        members = gather(inputs, people, segments, plugin.attachments(inputs, cache), budget.least_shards(), cache)
        plugin.learn(inputs, members)
        budget = plugin.budget(budget, inputs.experiment).require_room()
        [tabulated] = tabulate([inputs], members, plugin.day_pass([inputs], members), cache)

        progress.stage("Estimating")
        try:
            prepared = Prepared.of(tabulated, judged=True)
        except InputError:
            if main is None:
                raise
            return None
        [latest] = analyse([prepared])
        warnings = _require_percentiles(latest)
        by_segment = effects_by_segment(latest, segments, budget)
        summaries = by_segment.compared()[1]
        caps, doubts = measure_caps(latest, inputs.responses.roles.values, segments)
        doubts += segment_doubts(summaries, inputs) + plugin.segment_doubts(summaries, inputs)
        readings = {inputs.days: Reading.of(latest)} | _read_parts(inputs, members, plugin, budget)

        warnings += doubts_warnings(doubts, config.accept) + _of_parts(inputs, readings)
        if main is None:
            warnings += _of_course(course, inputs, sources)
        diagnostics = diagnose(latest, plugin, summaries, caps, warnings)
        return StepReadout(
            inputs, prepared.spec, readings, segments, by_segment, doubts, measure_costs(latest), diagnostics
        )


def _require_percentiles(latest: Analysis) -> list[Notice]:
    """Refuse a percentile that the design cannot give. That may be accepted, unless the verdict needs it."""
    inputs, findings = latest.prepared.members.inputs, estimate_percentiles(latest)[1]
    named = inputs.rules.named if inputs.rules else []
    if needed := [each.message for each in findings if any(map(each.concerns, named))]:
        raise InputError(*(f"{message} Take it out of [decision] too." for message in needed))
    return enforce(findings, inputs.experiment.config.accept)


def _of_course(course: Course, inputs: Inputs, sources: Sources) -> list[Notice]:
    """Return the findings that concern the whole readout's days."""
    warnings, ending = list(course.warnings), inputs.experiment.ending
    days = Days(inputs.experiment.start, course.steps[-1].days.last or inputs.last_day, inputs.days.skipped)
    if course.why_dated and _lacks_days(inputs):
        warnings.append(warn("days_not_separable", f"The feedback has no time, and {course.why_dated}."))
    if ending and (days.last == ending.last_day if days.last else not ending.is_by_date):
        message = f"The experiment {ending.description}, so its last whole day is {ending.last_day}."
        warnings.append(warn("experiment_ended", message))
    return warnings + (log_warnings(sources.served, days) if sources.served else [])


# ----------------------------------------------------------------------------------------------------------------------
# The readouts of some of the days. Each is what `estimate.first_day` and `last_day` would give, with no second read.


def _lacks_days(inputs: Inputs) -> bool:
    is_modelled = inputs.experiment.config.kind.models_feedback
    return is_modelled and inputs.pairs is not None and not inputs.pairs.period.is_dated


def _read_parts(inputs: Inputs, members: MemberShards, plugin: Plugin, budget: Budget) -> dict[Days, Reading]:
    """Read out each of the parts. Several share a pass over the members."""
    readings, at_once = dict[Days, Reading](), budget.days_at_once(members.count)
    for start in range(0, len(inputs.parts), at_once):
        parts = inputs.parts[start : start + at_once]
        progress.stage(f"Reading out through {some(sorted({str(part.last) for part in parts}))}")
        cuts, prepared = [inputs.cut_to(part) for part in parts], {}
        with Cache() as cache:
            tabulated = tabulate(cuts, members, plugin.day_pass(cuts, members), cache)
            for part, rows in zip(parts, tabulated, strict=True):
                with suppress(InputError):  # the whole tables passed, so some group has no row on these days
                    prepared[part] = Prepared.of(rows, judged=part == inputs.through_look)
            readings |= dict(zip(prepared, map(Reading.of, analyse(list(prepared.values()))), strict=True))
    return readings


def _of_parts(inputs: Inputs, readings: dict[Days, Reading]) -> list[Notice]:
    config, look, warnings = inputs.experiment.config, inputs.through_look, []
    at_look = readings.get(look) if look and look != inputs.days else None
    if unread := [part for part in inputs.parts if part not in readings]:
        spans = [
            ("" if part.first == inputs.days.first else f"from {part.first} ") + f"through {part.last}"
            for part in unread
        ]
        message = (
            f"There is no readout {some(spans)}, since some measured group has no row of responses or feedback then."
        )
        warnings.append(warn("timeline_gap", message))
    if _lacks_days(inputs) and len(readings) > 1:
        message = (
            "The responses have a time and the feedback has none, so the readouts through earlier days take all the"
            " feedback for their own. That holds only if each producer's share of it was steady."
        )
        is_relied_on = at_look is not None or "timeline_feedback_undated" in config.accept
        warnings.append(warn("timeline_feedback_undated", message, action=None if is_relied_on else Action.CORRECT))
    return warnings + check_stand_ins(at_look.effects if at_look else [], config.estimate.estimator)
