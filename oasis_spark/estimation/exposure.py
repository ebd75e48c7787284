"""From the design's edges and the feedback table to each producer's exposure and doses."""

from functools import partial

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.design.ids import member_text, plain_id
from oasis_spark.estimation import tasks
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.feedback import Feedback
from oasis_spark.estimation.inputs import Inputs
from oasis_spark.estimation.tasks import DOSE_COLUMNS, EXPOSURE_COLUMNS
from oasis_spark.inference.doses import ranking_shares
from oasis_spark.inference.feedback import Curve, direction_count


def _direction(experiment: Experiment, producer: Column) -> Column:
    count = direction_count(len(experiment.config.arms))
    return F.pmod(F.xxhash64(producer, F.lit("direction")), F.lit(count)).cast("int").alias("direction")


def _from_design(experiment: Experiment, edges: DataFrame, curves: list[Curve | None]) -> DataFrame:
    """Parts of each producer's sums."""
    rows = edges.select(
        "*", F.xxhash64("producer", "consumer").alias("pair"), _direction(experiment, F.col("producer"))
    )
    rows = rows.drop("consumer", "consumer_cell")
    if len(experiment.periods) > 1:  # a pair is one child, however many runs have it
        rows = rows.repartition("pair").sortWithinPartitions("pair")
    shares = ranking_shares(np.array(experiment.arm_sizes), experiment.first.counts.members)
    summed = partial(tasks.sum_exposures, curves=None if experiment.pilot else curves, shares=shares)
    schema = ", ".join(["producer string", *(f"{name} double" for name in (*EXPOSURE_COLUMNS, *DOSE_COLUMNS))])
    return rows.mapInArrow(summed, schema)


def _from_feedback(feedback: Feedback) -> DataFrame:
    inside = F.when(F.col("within"), F.col("feedback")).otherwise(0.0)
    return feedback.pairs.select(
        "producer",
        F.col("feedback").alias("exposure"),
        inside.alias("arm_exposure"),
        (inside * inside).alias("arm_squares"),
        F.col("rows").alias("feedback_rows"),
    )


def exposures(inputs: Inputs, curves: list[Curve | None], observed: bool) -> DataFrame:
    """A row for each producer in an arm: member, EXPOSURE_COLUMNS, DOSE_COLUMNS, direction and feedback_rows.

    Where `dose` works from `observed` feedback, the doses only describe a producer as it was before the experiment.
    So they are the first run's, and need no curve.
    """
    experiment, feedback, weights = inputs.experiment, inputs.feedback, inputs.experiment.weights
    edges = experiment.outgoing([1.0] + [0.0] * (len(weights) - 1) if observed else weights)
    parts = _from_design(experiment, edges.where(F.octet_length("producer") <= inputs.population.longest_id), curves)
    if feedback:
        expected = parts.drop("exposure", "arm_exposure", "arm_squares")
        parts = expected.unionByName(_from_feedback(feedback), allowMissingColumns=True)
    else:
        parts = parts.withColumn("feedback_rows", F.lit(0))
    by_producer = parts.groupBy(member_text(experiment.config, F.col("producer"), "producer").alias("member")).agg(
        *(F.sum(name).alias(name) for name in (*EXPOSURE_COLUMNS, *DOSE_COLUMNS, "feedback_rows"))
    )
    producer = plain_id(experiment.config, F.col("member"))
    return by_producer.select("*", _direction(experiment, producer))
