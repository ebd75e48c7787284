"""Algorithm 2 from end to end: tables to sums on Spark, and sums to effects on the driver."""

from contextlib import ExitStack

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from oasis_spark import progress
from oasis_spark.design.ids import on_side
from oasis_spark.errors import InputError
from oasis_spark.estimation.aggregate import join_members, reduce_members
from oasis_spark.estimation.census import take_census
from oasis_spark.estimation.checks import assumption_warnings, diagnose
from oasis_spark.estimation.covariates import settle_covariates
from oasis_spark.estimation.coverage import check_coverage
from oasis_spark.estimation.diagnostics import Diagnostics
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.exposure import exposures
from oasis_spark.estimation.inputs import read_inputs
from oasis_spark.estimation.received import observe_feedback
from oasis_spark.estimation.serving import compare_with_design
from oasis_spark.inference.effects import Effect
from oasis_spark.inference.plan import AnalysisPlan
from oasis_spark.inference.readout import read_out
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.driver import broadcast_if_small
from oasis_spark.tables.reader import Source

STILL = 0.02  # up to this share of feedback on new pairs, the design's edges describe the experiment


def estimate(
    spark: SparkSession, experiment: Experiment, responses: Source, feedback: Source | None, traits: Source | None
) -> tuple[list[Effect], Diagnostics]:
    config, delivery, observed = experiment.config, None, None
    with Cache() as cache, bounded_batches(spark), ExitStack() as limits:
        progress.stage("Reading the responses and the feedback")
        inputs = read_inputs(spark, experiment, responses, feedback, traits, cache)
        experiment = inputs.experiment
        limits.enter_context(bounded_batches(spark, inputs.population.longest_id))
        progress.stage("Working out each member's exposure")
        people = inputs.population.members
        if inputs.feedback:
            pairs = inputs.feedback.pairs.where(F.col("feedback") > 0).select("producer", "consumer", "feedback")
            producers = on_side(config, people.select("member", "cell", "unit"), "producer")
            delivery = compare_with_design(pairs, producers, experiment)
            if experiment.pilot or delivery.new_share > STILL:
                pairs = pairs.join(broadcast_if_small(producers, sum(experiment.arm_sizes)), "producer", "inner")
                observed = observe_feedback(pairs, experiment, cache)
                people = people.join(observed.by_producer, "member", "left")
        by_producer, curves_fitted = exposures(inputs, observed is not None)
        members = cache.keep(join_members(people, by_producer, inputs))
        census = take_census(members, inputs.responses, experiment)
        coverage = check_coverage(census, config.arm_names, inputs.responses.table.label, feedback is not None)
        if inputs.traits and not census.with_traits:
            raise InputError(
                f"{inputs.traits.label}: shares no id with the members in the design's arms. Check that both use the"
                " same ids."
            )
        progress.stage("Reducing members to sums")
        covariates = settle_covariates(members, census, inputs)
        reduced = reduce_members(
            members, census, list(covariates.columns.values()), experiment, observed.unit if observed else 1.0
        )

    progress.stage("Estimating")
    plan = AnalysisPlan(
        arms=config.arm_names,
        metrics=inputs.responses.roles.metrics,
        has_values=census.has_values,
        options=config.estimate.options,
        clustered=experiment.clustered,
        has_doses=coverage.shadow_feedback and (observed is not None or not experiment.pilot),
        has_shadow=coverage.shadow_responses,
    )
    readout = read_out(reduced.sums, reduced.encoder, plan, observed.consumers if observed else None)
    warnings = [*inputs.warnings, *coverage.warnings, *covariates.warnings, *assumption_warnings(inputs, curves_fitted)]
    return readout.effects, diagnose(
        inputs, census, reduced, plan, readout, list(covariates.columns), delivery, warnings
    )
