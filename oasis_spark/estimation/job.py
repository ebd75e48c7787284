"""Algorithm 2 from end to end: tables to sums on Spark, and sums to effects on the driver."""

from pyspark.sql import SparkSession

from oasis_spark import progress
from oasis_spark.estimation.aggregate import join_members, reduce_members
from oasis_spark.estimation.census import take_census
from oasis_spark.estimation.checks import assumption_warnings, diagnose
from oasis_spark.estimation.coverage import check_coverage
from oasis_spark.estimation.diagnostics import Diagnostics
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.exposure import exposures
from oasis_spark.estimation.inputs import read_inputs
from oasis_spark.inference.effects import Effect
from oasis_spark.inference.plan import AnalysisPlan
from oasis_spark.inference.readout import read_out
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source


def estimate(
    spark: SparkSession, experiment: Experiment, responses: Source, feedback: Source | None
) -> tuple[list[Effect], Diagnostics]:
    config = experiment.config
    with Cache() as cache:
        progress.stage("Reading the responses and the feedback")
        inputs = read_inputs(spark, experiment, responses, feedback, cache)
        progress.stage("Working out each member's exposure")
        by_producer, curves_fitted = exposures(experiment, inputs.feedback)
        members = cache.keep(join_members(inputs.population.members, by_producer, inputs.responses, experiment))
        census = take_census(members, inputs.responses, experiment)
        coverage = check_coverage(census, config.arm_names, inputs.responses.table.label, feedback is not None)
        progress.stage("Reducing members to sums")
        reduced = reduce_members(members, census, inputs.responses, experiment)

    progress.stage("Estimating")
    plan = AnalysisPlan(
        arms=config.arm_names,
        metrics=inputs.responses.metrics,
        has_values=census.has_values,
        options=config.estimate.options,
        clustered=experiment.clustered,
        has_doses=coverage.shadow_feedback and not experiment.pilot,
        has_shadow=coverage.shadow_responses,
    )
    readout = read_out(reduced.sums, reduced.encoder, plan)
    warnings = [*inputs.population.warnings, *coverage.warnings, *assumption_warnings(inputs, curves_fitted)]
    return readout.effects, diagnose(inputs, census, reduced, plan, readout, warnings)
