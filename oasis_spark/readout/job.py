"""A readout from end to end: the effects, their segments, their course over time, and the verdict."""

import datetime as dt
from contextlib import ExitStack, suppress
from dataclasses import replace
from pkgutil import resolve_name
from typing import NamedTuple

from oasis_spark.common import progress
from oasis_spark.errors import InputError, some
from oasis_spark.experiment.runs import require_whole
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.readout.analysis import Analysis, Prepared, analyse, require_a_hash
from oasis_spark.readout.budget import Budget
from oasis_spark.readout.days import timeline_days
from oasis_spark.readout.decision import plan_changes
from oasis_spark.readout.diagnose import diagnose
from oasis_spark.readout.experiment import Published
from oasis_spark.readout.inputs import Inputs, Sources, read_inputs
from oasis_spark.readout.levels import choose_segments
from oasis_spark.readout.members import MemberShards, gather, tabulate
from oasis_spark.readout.plugin import Plugin
from oasis_spark.readout.results import Findings, TimelineEffect, without_withheld
from oasis_spark.readout.segments import (
    doubts_warnings,
    effects_by_segment,
    measure_caps,
    segment_doubts,
    without_doubted,
)
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import bounded_batches
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.stats.checks import check_stand_ins
from oasis_spark.stats.effects import Effect, direction
from oasis_spark.stats.verdict import Decision, Evidence, Results, Rules, decide


def estimate(published: Published, sources: Sources) -> Findings:
    """Read an experiment out."""
    spark, experiment, config = published.spark, published.as_dated(), published.config
    plugin: Plugin = resolve_name(config.kind.plugin)(published, sources)
    require_a_hash(experiment)
    budget = plugin.budget(
        Budget.from_settings(spark, experiment, plugin.recorded(experiment)), experiment
    ).require_room()
    require_whole(spark, [run for run in published.runs if run.path])
    with Cache() as cache, bounded_batches(spark), ExitStack() as limits:
        progress.stage("Reading the tables")
        inputs, budget = read_inputs(published, sources, plugin, budget, cache)
        limits.enter_context(bounded_batches(spark, FRAME_BYTES))  # no id goes to Python
        people = cache.persist(inputs.people()) if config.estimate.segments else inputs.people()
        segments = choose_segments(people, inputs)
        budget = replace(budget, levels=sum(len(segment.levels) for segment in segments))
        budget = plugin.budget(budget, inputs.experiment).require_room()

        progress.stage("Gathering each member's rows")
        members = gather(inputs, people, segments, plugin.attachments(inputs, cache), budget.least_shards(), cache)
        plugin.learn(inputs, members)
        budget = plugin.budget(budget, inputs.experiment).require_room()
        [tabulated] = tabulate([inputs], members, plugin.day_pass([inputs], members), cache)

        progress.stage("Estimating")
        [latest] = analyse([Prepared.of(tabulated, judged=True)])
        by_level, summaries = effects_by_segment(latest, segments, budget)
        caps, doubts = measure_caps(latest, inputs.responses.roles.values, segments)
        doubts += segment_doubts(summaries, inputs) + plugin.segment_doubts(summaries, inputs)
        earlier = earlier_readouts(latest, members, plugin, budget.days_at_once(members.count))

        at_look = earlier.effects.get(inputs.look, []) if inputs.look else []
        warnings = doubts_warnings(doubts, config.accept) + earlier.warnings
        warnings += check_stand_ins(at_look, config.estimate.estimator)
        diagnostics = diagnose(latest, plugin, summaries, caps, warnings)

    timeline = timeline_rows(inputs, earlier.effects, latest.readout.effects)
    found = Findings(
        without_withheld(latest.readout.effects, diagnostics),
        diagnostics,
        config.kind,
        by_level and without_withheld(without_doubted(by_level, doubts, config.accept), diagnostics),
        timeline and without_withheld(timeline, diagnostics),
        goals=config.decision.goals if config.decision else [],
    )
    return replace(found, decision=give_verdicts(inputs, latest, earlier.at_look, found))


# ----------------------------------------------------------------------------------------------------------------------
# The readout on earlier days. Each is what `estimate.last_day` would give, from tables that were read once.


class Earlier(NamedTuple):
    effects: dict[dt.date, list[Effect]]  # and not the whole readouts, which are too large to keep a hundred of
    at_look: Results | None  # if the look that is due is one of those days
    warnings: list[Notice]


def _lacks_days(inputs: Inputs) -> bool:
    is_modelled = inputs.experiment.config.kind.models_feedback
    return is_modelled and inputs.pairs is not None and not inputs.pairs.period.is_dated


def earlier_readouts(latest: Analysis, members: MemberShards, plugin: Plugin, step: int) -> Earlier:
    """Read out each earlier day that the responses were cut at.

    `step` of the days share a pass over the members.
    """
    inputs = latest.prepared.members.inputs
    readouts, at_look, warnings = {}, None, []
    for start in range(0, len(inputs.by_member.cuts), step):
        days = inputs.by_member.cuts[start : start + step]
        progress.stage(f"Reading out through {some([day.isoformat() for day in days])}")
        cuts, prepared = [inputs.through(day) for day in days], {}
        with Cache() as cache:
            tabulated = tabulate(cuts, members, plugin.day_pass(cuts, members), cache)
            for day, rows in zip(days, tabulated, strict=True):
                with suppress(InputError):  # the whole tables passed, so some group has no row yet
                    prepared[day] = Prepared.of(rows, judged=day == inputs.look)
            for day, analysis in zip(prepared, analyse(list(prepared.values())), strict=True):
                readouts[day] = analysis.readout.effects
                if day == inputs.look:
                    at_look = analysis.results
    unread = [day.isoformat() for day in inputs.by_member.cuts if day not in readouts]
    if unread:
        message = (
            f"There is no readout through {some(unread)}, since by then some measured group has no row of responses"
            " or feedback."
        )
        warnings.append(warn("timeline_gap", message))
    if _lacks_days(inputs) and readouts:
        message = (
            "The responses have a time and the feedback has none, so the readouts through earlier days take all the"
            " feedback for their own. That holds only if each producer's share of it was steady."
        )
        is_relied_on = at_look is not None or "timeline_feedback_undated" in inputs.experiment.config.accept
        warnings.append(warn("timeline_feedback_undated", message, action=None if is_relied_on else Action.CORRECT))
    return Earlier(readouts, at_look, warnings)


def timeline_rows(
    inputs: Inputs, earlier: dict[dt.date, list[Effect]], latest: list[Effect]
) -> list[TimelineEffect] | None:
    """Return the rows of the timeline, or None if there is no timeline."""
    days = timeline_days(inputs.experiment, inputs.responses.period)
    if not days:
        return None
    is_trusted = not _lacks_days(inputs) or "timeline_feedback_undated" in inputs.experiment.config.accept
    points = {
        day: [replace(row, headline=row.headline and is_trusted) for row in earlier[day]]
        for day in days
        if day in earlier
    }
    points[days[-1]] = latest
    return [TimelineEffect(**vars(row), through=day.isoformat()) for day, rows in points.items() for row in rows]


# ----------------------------------------------------------------------------------------------------------------------
# Gathers what a verdict rests on: the readouts, their warnings, and the plan.


def _caveats(arm: str, inputs: Inputs, rules: Rules, found: Findings) -> list[str]:
    """Return the sentences to read before acting on a verdict."""
    caveats, last_row = [], inputs.responses.period.latest
    if plan_changes(inputs.experiment) is None:
        caveats.append("The design recorded no [decision], so nothing shows that the goals were chosen in advance.")
    losers = [
        f'{row.segment} "{row.level}" on "{row.metric}"'
        for row in found.segment_totals
        if row.arm == arm and row.metric in rules.named
        if direction(row, rules.confidence) == ("up" if row.metric in rules.lower_is_better else "down")
    ]
    if losers:
        caveats.append(f"Segments have no say in the verdict, but these clearly lose: {some(losers, 5)}.")
    if not inputs.responses.period.is_dated and last_row and inputs.look and last_row < inputs.look:
        caveats.append(
            f"The last row of responses is dated {last_row}. If more are to come, the look of {inputs.look} is not yet"
            " due."
        )
    return caveats


def give_verdicts(inputs: Inputs, latest: Analysis, at_look: Results | None, found: Findings) -> Decision | None:
    """Give each arm its verdict, if there is a plan. `found` has all the findings but the decision."""
    rules, spec, diagnostics = inputs.rules, latest.prepared.spec, found.diagnostics
    if rules is None:
        return None
    evidence = Evidence(
        arms=spec.arms,
        first_day=inputs.experiment.first_day,
        last_day=inputs.last_day,
        newest=latest.results,
        through_look=at_look,
        whole_through=inputs.whole_through,
        warnings=diagnostics.warnings,
        supply=diagnostics.supply,
        caveats={arm: _caveats(arm, inputs, rules, found) for arm in spec.arms[1:]},
        plan_changes=plan_changes(inputs.experiment),
    )
    return decide(evidence, rules)
