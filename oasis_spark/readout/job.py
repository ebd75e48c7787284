"""A readout from end to end: the effects, their segments, their course over time, and the verdict."""

import datetime as dt
from contextlib import ExitStack
from dataclasses import replace

from pyspark.sql import SparkSession

from oasis_spark.common import progress
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.experiment.runs import require_whole
from oasis_spark.notices import Notice
from oasis_spark.readout.inputs.budget import Budget
from oasis_spark.readout.inputs.levels import choose_segments, pilot_warnings
from oasis_spark.readout.inputs.published import Published
from oasis_spark.readout.inputs.reading import Inputs, read_inputs
from oasis_spark.readout.inputs.traits import segment_names
from oasis_spark.readout.reduce.analysis import Prepared, analyse
from oasis_spark.readout.reduce.by_level import newcomer_levels, read_out_segments, segment_warnings
from oasis_spark.readout.reduce.delivery import compare_with_design
from oasis_spark.readout.reduce.feedback_model import model_feedback
from oasis_spark.readout.reduce.homes import gather
from oasis_spark.readout.reduce.newcomers import require_a_hash
from oasis_spark.readout.reduce.tabulation import tabulate
from oasis_spark.readout.results.caps import measure_caps
from oasis_spark.readout.results.diagnose import diagnose
from oasis_spark.readout.results.findings import Findings
from oasis_spark.readout.results.timeline import earlier_readouts, timeline_rows
from oasis_spark.readout.results.verdicts import give_verdicts
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.shards.packing import FRAME_BYTES
from oasis_spark.stats.checks.metrics import check_stand_ins
from oasis_spark.stats.effects.comparison import Effect
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.estimators import ESTIMATORS
from oasis_spark.stats.segments.levels import Whole, compare_levels
from oasis_spark.tables.reader import Source


def _stand_ins(inputs: Inputs, latest: Readout, earlier: dict[dt.date, list[Effect]]) -> list[Notice]:
    """In what a verdict rests on, or with no verdict in any headline."""
    judged = [*latest.effects, *(earlier.get(inputs.look, []) if inputs.look else [])]
    metrics = inputs.rules.named if inputs.rules else latest.headline_means
    return check_stand_ins(judged, inputs.experiment.config.estimate.estimator, metrics)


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
        has_others = inputs.feedback and inputs.feedback.rows_in_arms > prepared.census.feedback_rows
        left_out = homes.survey["to_newcomers"] if has_others and not prepared.counted else None
        caps, warnings = measure_caps(latest, inputs.responses.roles.values, segments)
        earlier = earlier_readouts(latest, homes, budget.days_at_once(inputs.most_pairs, homes.count))

    warnings += earlier.warnings + _stand_ins(inputs, latest.readout, earlier.effects)
    warnings += pilot_warnings(inputs) + segment_warnings(summaries, experiment.clustered)
    diagnostics = diagnose(latest, delivery, left_out, summaries, caps, warnings)
    timeline = timeline_rows(inputs, earlier.effects, latest.readout.effects)
    goals = experiment.config.decision.goals if experiment.config.decision else []
    found = Findings(latest.readout.effects, diagnostics, by_level, timeline, goals=goals)
    return replace(found, decision=give_verdicts(inputs, latest, earlier.at_look, found))
