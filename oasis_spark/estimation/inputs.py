"""Everything that a readout reads, with the problems of its tables reported together."""

from dataclasses import dataclass

from pyspark.sql import SparkSession

from oasis_spark.errors import InputError
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.feedback import Feedback, read_feedback
from oasis_spark.estimation.population import Population, read_population
from oasis_spark.estimation.responses import Responses, read_responses
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source


@dataclass(frozen=True)
class Inputs:
    experiment: Experiment
    population: Population
    responses: Responses
    feedback: Feedback | None


def read_inputs(
    spark: SparkSession, experiment: Experiment, responses: Source, feedback: Source | None, cache: Cache
) -> Inputs:
    answered, delivered = None, None
    problems: list[str] = []
    try:
        answered = read_responses(spark, responses, experiment.config)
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
    return Inputs(experiment, read_population(spark, experiment, cache), answered, delivered)
