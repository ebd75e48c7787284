"""From the design's edges and the feedback table to each producer's exposure and doses."""

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.design.ids import member_text
from oasis_spark.estimation import tasks
from oasis_spark.estimation.curves import fit_curves
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.feedback import Feedback
from oasis_spark.inference.doses import DOSES, ranking_shares
from oasis_spark.inference.feedback import Curve, direction_count

DOSE_COLUMNS = [tasks.dose_column(name) for name in DOSES]
EXPOSURE_COLUMNS = ["exposure", "children", "arm_children", "arm_exposure", "arm_squares"]


def _direction(experiment: Experiment) -> Column:
    count = direction_count(len(experiment.config.arms))
    return F.pmod(F.xxhash64("producer", F.lit("direction")), F.lit(count)).cast("int").alias("direction")


def _lemma_sums(amount: str) -> list[Column]:
    inside = F.when(F.col("within"), F.col(amount)).otherwise(0.0)
    return [
        F.sum(amount).alias("exposure"),
        F.sum(inside).alias("arm_exposure"),
        F.sum(inside * inside).alias("arm_squares"),
    ]


def exposures(experiment: Experiment, feedback: Feedback | None, observed: bool) -> tuple[DataFrame, bool]:
    """A row for each producer in an arm: member, EXPOSURE_COLUMNS, DOSE_COLUMNS, direction and feedback_rows.

    Also whether every curve that is needed could be fitted. Where `dose` works from `observed` feedback, the doses
    only describe a producer as it was before the experiment. So they are the first run's, and need no curve.
    """
    several, weights = len(experiment.periods) > 1, experiment.weights
    edges = experiment.outgoing([1.0] + [0.0] * (len(weights) - 1) if observed else weights)
    curves: list[Curve | None] = [None] * len(experiment.config.arms)
    if feedback and not observed:
        curves = fit_curves(edges, feedback.pairs, experiment)
    edges = edges.withColumn("within", F.col("producer_arm") == F.col("consumer_arm"))
    if experiment.pilot:
        served = F.col("weight") * F.col("strength") * F.col("served")
        edges = edges.withColumns({name: served for name in DOSE_COLUMNS})
    else:
        kept = {"producer": "string", "within": "boolean", **({"consumer": "string"} if several else {})}
        names, shares = list(kept), ranking_shares(np.array(experiment.arm_sizes), experiment.first.counts.members)
        schema = ", ".join(f"{name} {kind}" for name, kind in (kept | dict.fromkeys(DOSE_COLUMNS, "double")).items())
        edges = (edges if several else edges.drop("consumer")).select("*", _direction(experiment))
        edges = edges.drop("consumer_cell").mapInArrow(
            lambda batches: tasks.add_doses(batches, curves, shares, names), schema
        )

    doses = [F.sum(name).alias(name) for name in DOSE_COLUMNS]
    if several:
        edges = edges.groupBy("producer", "consumer", "within").agg(*doses)
    children = [
        F.count("*").cast("double").alias("children"),
        F.count_if("within").cast("double").alias("arm_children"),
    ]
    if feedback:
        delivered = feedback.pairs.groupBy("producer").agg(
            *_lemma_sums("feedback"), F.sum("rows").alias("feedback_rows")
        )
        by_producer = edges.groupBy("producer").agg(*doses, *children).join(delivered, "producer", "full")
    else:
        by_producer = edges.groupBy("producer").agg(
            *doses, *children, *_lemma_sums(tasks.dose_column("served")), F.lit(0).alias("feedback_rows")
        )
    member = member_text(experiment.config, F.col("producer"), "producer")
    fitted = observed or not feedback or all(curves)
    columns = [*EXPOSURE_COLUMNS, *DOSE_COLUMNS, "feedback_rows"]
    return by_producer.select(member.alias("member"), *columns, _direction(experiment)), fitted
