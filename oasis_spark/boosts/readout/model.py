"""What is learnt of the whole experiment before any producer is read out.

That is the moderators, where the feedback fell, and the model of the feedback.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.readout import edge_tasks
from oasis_spark.boosts.readout.edge_tasks import as_edges
from oasis_spark.boosts.readout.edges import design_facts, is_compared, manifests
from oasis_spark.boosts.readout.feedback_tasks import curve_feedback
from oasis_spark.boosts.stats.curve import Curve, are_too_steep, curve_sample_size
from oasis_spark.boosts.stats.delivery import Delivery
from oasis_spark.boosts.stats.members import FeedbackModel, Observed
from oasis_spark.boosts.stats.moderators import Moderation
from oasis_spark.boosts.stats.received import Audience, Weighting, feedback_scale
from oasis_spark.common import limits
from oasis_spark.common.arrays import BUCKETS, Floats
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.groups.cells import in_arm
from oasis_spark.groups.columns import member_text, on_side, side_of
from oasis_spark.readout.experiment import Experiment, with_place
from oasis_spark.readout.inputs import Inputs
from oasis_spark.readout.members import MemberShards
from oasis_spark.readout.traits import Traits
from oasis_spark.runtime.batches import columns, look_up, matrix
from oasis_spark.runtime.memory import collect, require_driver_memory
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.tables.union import union_all

# ----------------------------------------------------------------------------------------------------------------------
# The user's moderators, as columns. `boosts.stats.moderators` says what they are for.

_LONGEST_LEVEL = 80


@dataclass(frozen=True)
class Moderators:
    """The user's, as numbers. One that is text gives an indicator for each common value but the commonest."""

    columns: dict[str, Column]  # by name, over the columns of the traits

    @property
    def numbered(self) -> list[Column]:
        """Return them as moderators_0, moderators_1, …, which are NaN where there is no value."""
        return [
            F.coalesce(each, F.lit(math.nan)).alias(f"moderators_{k}") for k, each in enumerate(self.columns.values())
        ]


def choose_moderators(traits: Traits | None, population: DataFrame, experiment: Experiment) -> Moderators:
    columns = {}
    for k, (name, kind) in enumerate(traits.moderators.items() if traits else ()):
        assert traits is not None
        given = F.col(f"given_moderator_{k}")
        if kind != "text":
            columns[name] = given
            continue
        producers = population.where(side_of(experiment.config, F.col("member")) == PRODUCER_SIDE).select("member")
        value = F.substring(given, 1, _LONGEST_LEVEL)
        counts = producers.join(traits.frame, "member", "inner").where(given.isNotNull()).groupBy(value.alias("value"))
        common = [row[0] for row in counts.count().orderBy(F.desc("count"), "value").take(limits.MODERATOR_LEVELS)]
        columns |= {f"{name} = {level}": (value == level).cast("double") for level in common[1:]}
        if len(common) < 2:  # so that it is reported as one that does not vary
            columns[name] = F.lit(0.0)
    return Moderators(columns)


# ----------------------------------------------------------------------------------------------------------------------
# The survey's sample of producers, with their factors for new pairs, as a `Delivery`.


def _excess_factors(keys: pa.ChunkedArray, experiment: Experiment) -> Floats:
    """Return each producer's mean factor for new pairs over the runs, less 1."""
    frames = [
        run.table(PRODUCER_BOOSTS).withColumn(
            "weight", F.lit(repr(weight))
        )  # as text, so that all runs share their code
        for run, weight in zip(experiment.runs, experiment.weights, strict=True)
        if PRODUCER_BOOSTS in run.manifest.table_names
    ]
    if not frames:
        return np.zeros(len(keys))
    producer, excess = F.col("producer"), F.col("weight").cast("double") * (F.col("boost") - 1)
    key = experiment.key(member_text(experiment.config, producer, "producer")).alias("key")
    sums = union_all(frames).where(is_compared(producer, experiment)).groupBy(key).agg(F.sum(excess).alias("excess"))
    return look_up(keys, collect(sums), "key")["excess"].fill_null(0.0).to_numpy()


def compare_with_design(delivered: pa.Table, experiment: Experiment, is_dated: bool) -> Delivery:
    sums = {name: delivered[name].to_numpy() for name in delivered.column_names}
    factors = None if experiment.first.assignment.table else 1 + _excess_factors(delivered["key"], experiment)
    return Delivery.of(
        sums, sums["measured"].astype(bool), factors, None if is_dated else experiment.weights[-1], experiment.config
    )


# ----------------------------------------------------------------------------------------------------------------------
# What `dose` makes of the feedback: a curve for each arm, or else a way to weigh what each producer received.


def _sample_sizes(experiment: Experiment) -> list[tuple[float, float]]:
    """Return, for each arm, how many edges should fit its curve, and how many it has in an average run."""
    config, runs = experiment.config, experiment.runs
    return [
        (
            # An edge brings a row for each run, so many runs leave room for fewer edges.
            curve_sample_size(members, len(config.arms) * len(runs), config.estimate.curve_edges),
            max(float(np.mean([each.counts.arm_edges[name] for each in manifests(experiment)])), 1.0),
        )
        for name, members in zip(config.arm_names, experiment.arm_sizes, strict=True)
    ]


def sampled_share(experiment: Experiment) -> float:
    return min(1.0, *(wanted / count for wanted, count in _sample_sizes(experiment)))


def _fit_curves(inputs: Inputs, members: MemberShards, by_pair: Shards) -> list[Curve | None]:
    """Fit each arm's feedback curve on the driver, from a sample of edges whose size is bounded.

    An arm has None if no feedback fell on its own.
    """
    experiment, sizes = inputs.experiment, _sample_sizes(inputs.experiment)
    arms, runs, rates = len(sizes), len(experiment.runs), [wanted / count for wanted, count in sizes]
    # The check leaves a wide margin, so it could refuse a default sample that fits.
    if experiment.config.estimate.curve_edges:
        size, cure = 8 * (12 + arms) * int(sum(map(min, sizes)) * runs), ", or lower estimate.curve_edges"
        require_driver_memory(by_pair.spark, size, "The feedback curve's sample", cure)
    found = by_pair.total(partial(edge_tasks.curve_sample, runs=runs, rates=rates))
    if not found:
        return [None] * arms
    sample = found["edges"].rows
    delivered = members.shards.total(partial(curve_feedback, slices=inputs.time_slices, runs=runs, rates=rates))
    amount = look_up(sample["pair"], delivered["feedback"].rows, "pair")["feedback"].fill_null(0.0).to_numpy()
    rows, (producer_arm, pair, run) = as_edges(sample), columns(sample, "producer_arm", "pair", "run")

    def fit(arm: int) -> Curve | None:
        mine = np.flatnonzero(producer_arm == arm)
        return Curve.fit(rows[mine], pair[mine], np.take(experiment.weights, run[mine]), amount[mine])

    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(fit, range(arms)))


def _audience(experiment: Experiment) -> Audience:
    config, first = experiment.config, experiment.origin
    if experiment.first.assignment.table:
        # The table may list the arms' idle members and nobody else's. Counting edges leaves out all idle members alike.
        consumers = first.table("edges").where(in_arm(F.col("producer_cell"))).select("consumer")
    elif design_facts(experiment).pilot:
        return Audience.nominal(config.boundaries, config.pool_width, config.layer_width)
    else:
        consumers = on_side(config, first.members, "consumer").select("consumer")
    placed = with_place(consumers, member_text(config, F.col("consumer"), "consumer"), "", experiment)
    unit = "key" if experiment.first.assignment.by_member_hash else "unit"
    counts = placed.groupBy(F.pmod(unit, F.lit(BUCKETS)), "cell").count().collect()
    bucket, cell, members = np.array(counts, dtype=np.int64).reshape(-1, 3).T
    return Audience.counted(bucket, cell, members.astype(float), len(config.arms))


def _weighting(inputs: Inputs, members: MemberShards, audience: Audience) -> Weighting:
    scales = [feedback_scale(*sums) for sums in members.survey["logs"][inputs.time_slices[-1]]]
    return Weighting(audience, scales, own_arm_only=inputs.experiment.clustered)


def model_feedback(inputs: Inputs, members: MemberShards, by_pair: Shards, observe: bool) -> FeedbackModel:
    """Learn what `dose` needs of the feedback. `by_pair` are the design's edges."""
    no_curves: list[Curve | None] = [None] * len(inputs.experiment.config.arms)
    if inputs.pairs is None:
        return FeedbackModel(no_curves)
    if not observe and not are_too_steep(curves := _fit_curves(inputs, members, by_pair)):
        return FeedbackModel(curves)
    sample = members.survey["moderators"].rows
    moderation = Moderation.fit(sample["degree"].to_numpy(), matrix(sample, "tilts").T, matrix(sample, "moderators").T)
    return FeedbackModel(no_curves, Observed(_weighting(inputs, members, _audience(inputs.experiment)), moderation))


def earlier_model(earlier: Inputs, members: MemberShards, by_pair: Shards, latest: FeedbackModel) -> FeedbackModel:
    """Model the feedback of some of the days, in the same form as that of them all.

    The latest curves serve for any days, since `dose` does not depend on their scale. Only a planned look gets its own,
    so that its verdict does not move as later days arrive.
    """
    if earlier.pairs is None or not earlier.pairs.period.is_dated:
        return latest
    if latest.observed is None:
        return FeedbackModel(_fit_curves(earlier, members, by_pair)) if earlier.days == earlier.through_look else latest
    weighting = _weighting(earlier, members, latest.observed.weighting.audience)
    return FeedbackModel(latest.curves, Observed(weighting, latest.observed.moderation))
