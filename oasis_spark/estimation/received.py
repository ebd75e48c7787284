"""From the feedback on every pair to what each producer received, for `dose` on observed feedback."""

import pickle
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.arrays import BUCKETS
from oasis_spark.cells import POOL, in_arm
from oasis_spark.design.cell_columns import arm_index, cell_of
from oasis_spark.design.hashing import hashed_cell
from oasis_spark.design.ids import member_text, on_side
from oasis_spark.estimation import tasks
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.feedback import kind_columns
from oasis_spark.estimation.moderators import moderator_columns
from oasis_spark.inference.consumers import Consumers, ConsumerSums
from oasis_spark.inference.marginals import Audience, Weighting, feedback_unit
from oasis_spark.inference.moderators import Moderation
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.driver import broadcast_if_small
from oasis_spark.tables.union import stacked

_TASK_PAIRS = 2_000_000


@dataclass(frozen=True)
class Observed:
    by_producer: DataFrame  # member, and the columns that `tasks.received_columns` names
    consumers: Consumers
    weighting: Weighting
    moderation: Moderation
    pairs: int  # about how many were weighed


def with_consumer_cells(rows: DataFrame, experiment: Experiment) -> DataFrame:
    return with_cells(rows, member_text(experiment.config, F.col("consumer"), "consumer"), "consumer_", experiment)


def with_cells(rows: DataFrame, member: Column, prefix: str, experiment: Experiment) -> DataFrame:
    """Adds any member's `cell`, and its `unit`, which is its cluster or else itself. Both names get the prefix.

    A run lists a member of the pool who has no measured parent as `rest`. So where `--members` gave the groups, the
    rest are no random sample, and everyone outside the arms is counted as the pool.
    """
    config, assignment = experiment.config, experiment.first.assignment
    unit, cell = member, hashed_cell(config, member)
    if not assignment.by_member_hash:
        everyone = stacked([period.members for period in experiment.periods])
        listed = (everyone if assignment.clusters else everyone.where(F.col("arm").isNotNull())).groupBy(
            F.col("member").alias("listed")
        )
        known = listed.agg(
            F.max(cell_of(config, F.col("group"), F.col("arm"))).alias("listed_cell"),
            F.min("cluster" if assignment.clusters else "member").alias("listed_unit"),
        )
        rows = rows.join(broadcast_if_small(known, experiment.first.counts.members), member == F.col("listed"), "left")
        unit = F.coalesce("listed_unit", member)
        cell = F.greatest("listed_cell", F.lit(POOL)) if assignment.table else hashed_cell(config, unit)
    return rows.withColumns({f"{prefix}cell": cell, f"{prefix}unit": unit}).drop("listed", "listed_cell", "listed_unit")


def _audience(experiment: Experiment) -> Audience:
    config, first = experiment.config, experiment.periods[0]
    if experiment.first.assignment.table:
        # The table may list the arms' idle members and nobody else's. Counting edges leaves out all idle members alike.
        consumers = first.edges.where(in_arm(F.col("producer_cell"))).select("consumer")
    elif experiment.pilot:
        return Audience.nominal(config.boundaries, config.pool_width)
    else:
        consumers = on_side(config, first.members, "consumer").select("consumer")
    placed = with_consumer_cells(consumers, experiment)
    counts = placed.groupBy(experiment.bucket(F.col("consumer_unit")), "consumer_cell").count().collect()
    bucket, cell, members = np.array(counts, dtype=np.int64).reshape(-1, 3).T
    return Audience.counted(bucket, cell, members.astype(float), len(config.arms))


def observe_feedback(
    pairs: DataFrame, experiment: Experiment, moderation: Moderation, segments: int, cache: Cache
) -> Observed:
    """`pairs` are the population's with positive feedback, and are as `weigh_pairs` takes them."""
    logs = [F.log(F.when(F.col(name) > 0, F.col(name))) for name in kind_columns(experiment.config)]
    count, *sums = pairs.agg(F.count("*"), *(total(log) for log in logs for total in (F.sum, F.count))).collect()[0]
    units = [feedback_unit(*sums[k : k + 2]) for k in range(0, len(sums), 2)]
    weighting = Weighting(_audience(experiment), units, own_arm_only=experiment.clustered)
    return weigh_pairs(pairs, count, experiment, weighting, moderation, segments, cache)


def weigh_pairs(
    pairs: DataFrame,
    count: int,
    experiment: Experiment,
    weighting: Weighting,
    moderation: Moderation,
    segments: int,
    cache: Cache,
) -> Observed:
    """`pairs` have their producer's member, cell, unit, levels and `moderator_columns`. There are about `count`."""
    rows = with_consumer_cells(pairs, experiment).select(
        *("member", "consumer_cell", *moderator_columns(pairs)),
        *(F.col(name).alias(f"feedback_{k}") for k, name in enumerate(kind_columns(experiment.config))),
        arm_index(F.col("cell")).alias("producer_arm"),
        experiment.bucket(F.col("unit")).alias("producer_bucket"),
        experiment.bucket(F.col("consumer_unit")).alias("consumer_bucket"),
        (F.col("unit") == F.col("consumer_unit")).alias("fixed"),
        *(F.col("levels")[k].alias(f"level_{k}") for k in range(segments)),
    )
    columns = tasks.received_columns(weighting.arms, len(weighting.units))
    schema = ", ".join(["member string", *(f"{name} double" for name in columns), "consumer_sums binary"])
    work = count * (1 + segments) * tasks.pair_cost(weighting, moderation)
    weighed = cache.keep(
        rows.repartition(min(BUCKETS, 1 + work // _TASK_PAIRS), "producer_bucket")
        .sortWithinPartitions("member")
        .mapInArrow(lambda batches: tasks.weigh_feedback(batches, weighting, moderation), schema)
    )
    pieces = weighed.where(F.col("member").isNull()).select("consumer_sums")
    if segments:  # a task's sums grow with the levels, so they are worked out together and fetched one at a time
        pieces.count()
    sums: dict[int, ConsumerSums] = {}
    for [piece] in pieces.toLocalIterator() if segments else pieces.collect():
        sums |= {level: sums[level] + more if level in sums else more for level, more in pickle.loads(piece).items()}
    by_producer = weighed.where(F.col("member").isNotNull()).drop("consumer_sums")
    return Observed(by_producer, Consumers(weighting.audience, sums), weighting, moderation, count)
