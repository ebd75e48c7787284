"""Everything that a readout reads, with the problems of its tables reported together."""

from dataclasses import dataclass

from pyspark.sql import SparkSession

from oasis_spark.errors import InputError, Notice
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.feedback import Feedback, read_feedback
from oasis_spark.estimation.period import check_runs
from oasis_spark.estimation.population import Population, read_population
from oasis_spark.estimation.responses import Responses, read_responses
from oasis_spark.estimation.traits import Traits, read_traits
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source


@dataclass(frozen=True)
class Inputs:
    experiment: Experiment  # without any run that the responses show to be later than they are
    population: Population
    responses: Responses
    feedback: Feedback | None
    traits: Traits | None
    warnings: list[Notice]


def read_inputs(
    spark: SparkSession,
    experiment: Experiment,
    responses: Source,
    feedback: Source | None,
    traits: Source | None,
    cache: Cache,
) -> Inputs:
    answered, delivered = None, None
    problems: list[str] = []
    warnings: list[Notice] = []
    # Which columns the responses must have depends on the traits, so a fault in those comes alone.
    known = None if traits is None else read_traits(spark, traits, experiment, cache)
    try:
        answered = read_responses(spark, responses, experiment, known.covariates if known else [])
        experiment, warnings = check_runs(experiment, answered.period)
    except InputError as error:
        problems += error.problems
    try:
        delivered = None if feedback is None else read_feedback(spark, feedback, experiment, cache)
    except InputError as error:
        if answered:
            problems += answered.faults()  # which would otherwise show only in the census
        problems += error.problems
    if problems or answered is None:
        raise InputError(*problems)
    population = read_population(spark, experiment, cache)
    for period in (answered.period, *([delivered.period] if delivered else [])):
        warnings += [*period.table.warnings, *period.warnings]
    warnings += [*(known.warnings if known else []), *population.warnings]
    return Inputs(experiment, population, answered, delivered, known, warnings)
