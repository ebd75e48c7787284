"""A readout from end to end: the effects, their segments, their course over time, and the verdict."""

import datetime as dt
from contextlib import ExitStack

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from oasis_spark import progress
from oasis_spark.design.ids import on_side
from oasis_spark.estimation.analysis import Analysis, analyse, model_feedback
from oasis_spark.estimation.checks import diagnose
from oasis_spark.estimation.diagnostics import Diagnostics
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.findings import Findings
from oasis_spark.estimation.inputs import Inputs, read_inputs
from oasis_spark.estimation.levels import choose_segments, pilot_warnings
from oasis_spark.estimation.segments import read_out_segments, segment_warnings
from oasis_spark.estimation.serving import compare_with_design
from oasis_spark.estimation.timeline import earlier_readouts, timeline_rows
from oasis_spark.estimation.verdicts import faults_and_caveats
from oasis_spark.inference.decision import Decision, Evidence, decide
from oasis_spark.inference.estimators import ESTIMATORS
from oasis_spark.inference.readout import Readout
from oasis_spark.inference.segments import SegmentSummary, Whole
from oasis_spark.limits import FEW_NEW_EDGES
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source


def _decision(
    inputs: Inputs, latest: Analysis, earlier: dict[dt.date, Readout], diagnostics: Diagnostics
) -> Decision | None:
    if inputs.rules is None:
        return None
    look = inputs.rules.latest_look(inputs.last_day)
    evidence = Evidence(
        arms=latest.plan.arms,
        first_day=inputs.experiment.first.date,
        last_day=inputs.last_day,
        newest=latest.readout.headline_means,
        through_look=earlier[look].headline_means if look in earlier else None,
    )
    return decide(evidence, inputs.rules, *faults_and_caveats(diagnostics, latest.census))


def estimate(
    spark: SparkSession, experiment: Experiment, responses: Source, feedback: Source | None, traits: Source | None
) -> Findings:
    with Cache() as cache, bounded_batches(spark), ExitStack() as limits:
        progress.stage("Reading the responses and the feedback")
        inputs = read_inputs(spark, experiment, responses, feedback, traits, cache)
        experiment, people, delivery = inputs.experiment, inputs.people(), None
        limits.enter_context(bounded_batches(spark, inputs.population.longest_id))
        segments = choose_segments(people, inputs)
        if segments:
            people = people.withColumn("levels", F.array(*(segment.level for segment in segments)))
            people = cache.keep(
                people.drop(*(name for name in people.columns if name.startswith(("text_", "number_"))))
            )

        progress.stage("Working out each member's exposure")
        if inputs.feedback:
            producers = on_side(experiment.config, inputs.population.members, "producer")
            delivery = compare_with_design(inputs.feedback.positive, producers, experiment)
        observe = delivery is not None and (experiment.pilot or delivery.new_share > FEW_NEW_EDGES)
        model = model_feedback(inputs, people, observe, len(segments), cache)
        progress.stage("Estimating")
        latest = analyse(inputs, people, model, cache)

        by_level = None
        summaries: list[SegmentSummary] = []
        if segments:
            progress.stage("Reading out the segments")
            reduced, members = latest.reduced, int(latest.census.members.sum())
            whole = Whole(reduced.encoder, latest.plan, reduced.sums.buckets, model.consumers, dict(ESTIMATORS))
            by_level, summaries = read_out_segments(latest.rows, members, segments, whole)
        earlier, warnings = earlier_readouts(inputs, people, model)

    warnings += pilot_warnings(inputs) + segment_warnings(summaries, experiment.clustered)
    diagnostics = diagnose(inputs, latest, model, delivery, summaries, warnings)
    timeline, decision = timeline_rows(inputs, earlier, latest.readout), _decision(inputs, latest, earlier, diagnostics)
    return Findings(latest.readout.effects, diagnostics, by_level, timeline, decision)
