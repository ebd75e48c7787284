"""A readout from end to end: the effects, their segments, their course over time, and the verdict."""

from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import SparkSession

from oasis_spark.common import progress
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.experiment.runs import require_whole
from oasis_spark.readout.inputs.budget import Budget
from oasis_spark.readout.inputs.levels import choose_segments
from oasis_spark.readout.inputs.published import Published
from oasis_spark.readout.inputs.reading import read_inputs
from oasis_spark.readout.inputs.traits import segment_names
from oasis_spark.readout.reduce.analysis import Prepared, analyse
from oasis_spark.readout.reduce.by_level import newcomer_levels, read_out_segments
from oasis_spark.readout.reduce.delivery import compare_with_design
from oasis_spark.readout.reduce.feedback_model import model_feedback
from oasis_spark.readout.reduce.homes import gather
from oasis_spark.readout.reduce.newcomers import require_a_hash
from oasis_spark.readout.reduce.tabulation import tabulate
from oasis_spark.readout.results.caps import measure_caps
from oasis_spark.readout.results.diagnose import diagnose
from oasis_spark.readout.results.findings import Findings, without_withheld
from oasis_spark.readout.results.segments import doubts_warnings, segment_doubts, without_doubted
from oasis_spark.readout.results.timeline import earlier_readouts, timeline_rows
from oasis_spark.readout.results.verdicts import give_verdicts
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.stats.checks.metrics import check_stand_ins
from oasis_spark.stats.estimators import ESTIMATORS
from oasis_spark.stats.segments.levels import Whole, compare_levels
from oasis_spark.tables.reader import Source


def estimate(
    spark: SparkSession,
    published: Published,
    responses: list[Source],
    feedback: Source | None,
    traits: list[Source] | None,
) -> Findings:
    experiment = published.as_dated()
    require_a_hash(experiment)
    budget = Budget.from_settings(spark, experiment, feedback is not None).require_room()
    require_whole(spark, [run for run in published.runs if run.path])
    with Cache() as cache, bounded_batches(spark), ExitStack() as limits:
        progress.stage("Reading the responses and the feedback")
        inputs = read_inputs(spark, published, responses, feedback, traits, budget, cache)
        experiment, people, delivery = inputs.experiment, inputs.people(), None
        limits.enter_context(bounded_batches(spark, FRAME_BYTES))  # no id goes to Python
        if segment_names(experiment.config):
            people = cache.keep(people)
        segments = choose_segments(people, inputs)
        budget = replace(inputs.budget, levels=sum(len(segment.levels) for segment in segments)).require_room()

        progress.stage("Working out each member's exposure")
        # Any feedback may turn out to call for the observed form of `dose`, whose arrays are the larger.
        largest = budget.with_shape(observed=feedback is not None)
        homes = gather(inputs, people, segments, largest.least_shards(inputs.most_pairs), cache)
        if inputs.feedback:
            delivery = compare_with_design(homes.survey["delivered"].rows, experiment, inputs.feedback.period.is_dated)
            if delivery.new_share > FEW_NEW_EDGES:
                budget = largest.require_room()
        [members] = tabulate([(inputs, model_feedback(inputs, homes, budget.shape.observed))], homes, True, cache)
        progress.stage("Estimating")
        prepared = Prepared.of(members, judged=True)
        [latest] = analyse([prepared])

        levels = newcomer_levels(latest)
        whole = Whole(latest.encoder, prepared.spec, latest.sums.buckets, prepared.consumers, dict(ESTIMATORS))
        if segments:
            progress.stage("Reading out the segments")
            levels = read_out_segments(prepared, segments, whole, budget.level_tasks) | levels
        by_level, summaries = compare_levels(levels, whole) if levels else (None, [])
        caps, doubts = measure_caps(latest, inputs.responses.roles.values, segments)
        earlier = earlier_readouts(latest, homes, budget.days_at_once(inputs.most_pairs, homes.count))

        config, doubts = experiment.config, doubts + segment_doubts(summaries, inputs)
        at_look = earlier.effects.get(inputs.look, []) if inputs.look else []
        warnings = doubts_warnings(doubts, config.accept) + earlier.warnings
        warnings += check_stand_ins(at_look, config.estimate.estimator)
        diagnostics = diagnose(latest, delivery, homes.survey.get("to_left_out"), summaries, caps, warnings)

    timeline = timeline_rows(inputs, earlier.effects, latest.readout.effects)
    found = Findings(
        without_withheld(latest.readout.effects, diagnostics),
        diagnostics,
        by_level and without_withheld(without_doubted(by_level, doubts, config.accept), diagnostics),
        timeline and without_withheld(timeline, diagnostics),
        goals=config.decision.goals if config.decision else [],
    )
    return replace(found, decision=give_verdicts(inputs, latest, earlier.at_look, found))
