"""From the design's edges and the feedback table to each producer's exposure and doses."""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.design.groups import arm_index, hashed, member_text
from oasis_spark.errors import InputError
from oasis_spark.estimation import tasks
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.inference.feedback import DOSES, Curve, directions, ranking_shares, sample_size
from oasis_spark.tables.cache import Cache, collect, look_up, require_driver_memory
from oasis_spark.tables.reader import Source, read_table
from oasis_spark.tables.sniff import Expect
from oasis_spark.tables.table import amount_checks, any_of, col

DOSE_COLUMNS = [f"doses_{k}" for k in range(len(DOSES))]
EXPOSURE_COLUMNS = ["exposure", "children", "arm_children", "arm_exposure", "arm_squares"]


@dataclass(frozen=True)
class Feedback:
    """Summed for each edge that is needed by itself: those within an arm, and those sampled for the curve."""

    edges: DataFrame  # producer, consumer (null for all of the producer's other edges), within, feedback
    counts: dict[str, int]


def _sample_sizes(experiment: Experiment) -> list[tuple[float, float]]:
    """For each arm, how many edges should fit its curve, and how many it has in an average run."""
    config, periods = experiment.config, experiment.periods
    return [
        (
            # An edge brings a row for each run, so many runs leave room for fewer edges.
            sample_size(members, len(config.arms) * len(periods), config.estimate.curve_edges),
            max(float(np.mean([period.manifest["counts"]["arm_edges"][name] for period in periods])), 1.0),
        )
        for name, members in zip(config.arm_names, experiment.arm_sizes, strict=True)
    ]


def sampled_share(experiment: Experiment) -> float:
    return min(1.0, *(wanted / edges for wanted, edges in _sample_sizes(experiment)))


def _sampled(experiment: Experiment) -> Column:
    """A sample of each arm's outgoing edges, by a hash of the edge."""
    rate = F.when(F.col("producer_arm") < 0, 0.0)
    for arm, (wanted, edges) in enumerate(_sample_sizes(experiment)):
        rate = rate.when(F.col("producer_arm") == arm, wanted / edges)
    return hashed("producer", "consumer") < rate


def _direction(experiment: Experiment) -> Column:
    count = directions(len(experiment.config.arms))
    return F.pmod(F.xxhash64("producer", F.lit("direction")), F.lit(count)).cast("int").alias("direction")


def read_feedback(spark: SparkSession, source: Source, experiment: Experiment, cache: Cache) -> Feedback:
    config = experiment.config
    table = read_table(spark, source, Expect("feedback", ("producer", "consumer"), config.feedback))
    table.require(dict.fromkeys(("producer", "consumer", "feedback"), "A table of feedback needs it."))
    ends, amount = {side: table.id(side) for side in ("producer", "consumer")}, table.number("feedback")
    checks = [check for value in (*ends.values(), amount) for check in value.checks]
    checks = table.checks(checks + amount_checks(amount.column, 'column "feedback"', "Amounts of feedback"))
    rows = table.frame.select(
        *(end.column.cast("string").alias(side) for side, end in ends.items()),
        amount.column.alias("feedback"),
        table.is_row.alias("is_row"),
        table.is_skipped.alias("skipped"),
        any_of([check.failed for check in checks]).alias("fault"),
    )
    for side in ends:
        member = member_text(config, F.col(side), side)
        arm = experiment.arm_of(member)
        if arm is None:
            arms = look_up(experiment.everyone_in_arms(), sum(experiment.arm_sizes))
            rows, arm = rows.join(arms, member == arms["member"], "left").drop("member"), F.coalesce("arm", F.lit(-1))
        rows = rows.withColumn(f"{side}_arm", arm).drop("arm")

    loop = F.lit(not config.edges.bipartite) & (F.col("producer") == F.col("consumer"))
    used = (F.col("producer_arm") >= 0) & ~loop
    within = F.coalesce(used & (F.col("producer_arm") == F.col("consumer_arm")), F.lit(False))
    tallies = {
        "faults": F.col("fault"),
        "feedback_rows_read": F.col("is_row"),
        "feedback_lines_skipped": F.col("skipped"),
        "feedback_self_loops": loop,
        "feedback_empty_cells": F.col("is_row") & F.col("feedback").isNull(),
    }
    edges = cache.keep(
        rows.groupBy(
            F.when(used, F.col("producer")).alias("producer"),
            F.when(used & (within | _sampled(experiment)), F.col("consumer")).alias("consumer"),
            within.alias("within"),
        ).agg(
            F.coalesce(F.sum("feedback"), F.lit(0.0)).alias("feedback"),
            *(F.count_if(v).alias(k) for k, v in tallies.items()),
        )
    )
    counts = edges.agg(*(F.coalesce(F.sum(name), F.lit(0)).alias(name) for name in tallies)).collect()[0].asDict()
    if counts.pop("faults"):
        raise InputError(*table.diagnose(table.frame, checks, list(ends)))
    return Feedback(edges.where(F.col("producer").isNotNull()).drop(*tallies), counts)


def _outgoing(experiment: Experiment) -> DataFrame:
    """The edges of producers in arms, a row for each run, with the columns of `EdgeRows`."""
    total = sum(period.days for period in experiment.periods)
    frames = [
        period.edges.where(F.col("producer_cell") >= 0).select(
            *("producer", "consumer", "strength"),
            *(col(f"p_{name}").alias(f"p_{k}") for k, name in enumerate(experiment.config.arm_names)),
            F.col("p").alias("served"),
            *(arm_index(F.col(f"{side}_cell")).alias(f"{side}_arm") for side in ("producer", "consumer")),
            *(F.col(f"{side}_degree").cast("double") for side in ("producer", "consumer")),
            (F.col("same_cluster") if experiment.clustered else F.lit(False)).alias("same_cluster"),
            F.lit(period.days / total).alias("weight"),
        )
        for period in experiment.periods
    ]
    return reduce(lambda above, below: above.union(below), frames)


def _curves(edges: DataFrame, feedback: Feedback, experiment: Experiment) -> list[Curve | None]:
    # The check leaves a wide margin, so it could refuse a default sample that fits.
    if experiment.config.estimate.curve_edges:
        size = int(sum(map(min, _sample_sizes(experiment))) * len(experiment.periods))
        cure = ", or lower estimate.curve_edges"
        require_driver_memory(edges.sparkSession, 8 * len(edges.columns) * size, "The feedback curve's sample", cure)
    sampled = edges.where(_sampled(experiment)).join(feedback.edges, ["producer", "consumer"], "left")
    sample = collect(
        sampled.withColumn("pair", F.xxhash64("producer", "consumer"))
        .drop("producer", "consumer", "within")
        .fillna(0.0)
    )
    rows, arms = tasks.edge_rows(sample), np.asarray(sample["producer_arm"])
    pair, weight, amount = (np.asarray(sample[name]) for name in ("pair", "weight", "feedback"))
    masks = [arms == arm for arm in range(len(experiment.config.arms))]
    return [Curve.fit(rows[mine], pair[mine], weight[mine], amount[mine]) for mine in masks]


def _lemma_sums(amount: str) -> list[Column]:
    inside = F.when(F.col("within"), F.col(amount)).otherwise(0.0)
    return [
        F.sum(amount).alias("exposure"),
        F.sum(inside).alias("arm_exposure"),
        F.sum(inside * inside).alias("arm_squares"),
    ]


def exposures(experiment: Experiment, feedback: Feedback | None) -> tuple[DataFrame, bool]:
    """A row for each producer in an arm: member, EXPOSURE_COLUMNS, DOSE_COLUMNS, direction and has_feedback.

    Also whether every arm's curve could be fitted.
    """
    edges, several = _outgoing(experiment), len(experiment.periods) > 1
    curves: list[Curve | None] = [None] * len(experiment.config.arms)
    if feedback and not experiment.pilot:
        curves = _curves(edges, feedback, experiment)
    edges = edges.withColumn("within", F.col("producer_arm") == F.col("consumer_arm"))
    if experiment.pilot:
        served = F.col("weight") * F.col("strength") * F.col("served")
        edges = edges.withColumns({name: served for name in DOSE_COLUMNS})
    else:
        kept = {"producer": "string", "within": "boolean", **({"consumer": "string"} if several else {})}
        shares, names = (
            ranking_shares(np.array(experiment.arm_sizes), experiment.first["counts"]["members"]),
            list(kept),
        )
        schema = ", ".join(f"{name} {kind}" for name, kind in (kept | dict.fromkeys(DOSE_COLUMNS, "double")).items())
        edges = (edges if several else edges.drop("consumer")).select("*", _direction(experiment))
        edges = edges.mapInArrow(lambda batches: tasks.add_doses(batches, curves, shares, names), schema)

    doses = [F.sum(name).alias(name) for name in DOSE_COLUMNS]
    if several:
        edges = edges.groupBy("producer", "consumer", "within").agg(*doses)
    children = [
        F.count("*").cast("double").alias("children"),
        F.count_if("within").cast("double").alias("arm_children"),
    ]
    if feedback:
        delivered = feedback.edges.groupBy("producer").agg(*_lemma_sums("feedback"), F.lit(True).alias("has_feedback"))
        by_producer = edges.groupBy("producer").agg(*doses, *children).join(delivered, "producer", "left")
    else:
        by_producer = edges.groupBy("producer").agg(
            *doses, *children, *_lemma_sums("doses_0"), F.lit(True).alias("has_feedback")
        )
    member = member_text(experiment.config, F.col("producer"), "producer")
    fitted = experiment.pilot or not feedback or all(curves)
    columns = [*EXPOSURE_COLUMNS, *DOSE_COLUMNS, "has_feedback"]
    return by_producer.select(member.alias("member"), *columns, _direction(experiment)), fitted
