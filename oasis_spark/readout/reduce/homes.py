"""Brings all that is known of a member to one shard, its home. After this no table is read again."""

from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.groups.cell_columns import arm_index
from oasis_spark.groups.cells import in_arm, is_measured
from oasis_spark.groups.hashing import jitter_draw
from oasis_spark.groups.ids import member_text, plain_id
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.levels import NO_LEVEL, Segment
from oasis_spark.readout.inputs.places import direction, is_compared, sample_chance
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.tasks import edges, settling
from oasis_spark.readout.tasks.survey import Survey
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.shards.gathering import count_shards, no_rows, scan_numbers
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.stats.sums.encoder import SAMPLE_MEMBERS
from oasis_spark.stats.sums.members import PRODUCER_SIDE
from oasis_spark.tables.table import col
from oasis_spark.tables.union import stacked

_MEMBER_BYTES = 400  # of its row at one point, besides its responses
_COMPARED_PAIR_BYTES = 12


@dataclass(frozen=True)
class Homes:
    members: Shards  # as `tasks.settling` describes them
    count: int
    edges: Shards  # of whole pairs, as `tasks.edges.arrange` leaves them
    survey: Tally  # of `tasks.survey`

    @property
    def groups(self) -> int:
        """Of the buckets that sums are kept for. Unless the design has clusters, a home's members are all in one."""
        return min(self.count, BUCKETS)


def _edge_rows(experiment: Experiment) -> DataFrame:
    """The edges of producers in arms, with a row for each run."""
    config, producer = experiment.config, F.col("producer")
    # As a number, the run would be written into the code that Spark compiles, and each run would need its own.
    runs = [run.edges.withColumn("run", F.lit(str(k))) for k, run in enumerate(experiment.runs)]
    return (
        stacked(runs)
        .where(in_arm(F.col("producer_cell")))
        .select(
            experiment.key(member_text(config, producer, "producer")).alias("key"),
            F.xxhash64("producer", "consumer").alias("pair"),
            *("run", "strength", F.col("p").alias("served")),
            *(col(f"p_{name}").alias(f"p_{k}") for k, name in enumerate(config.arm_names)),
            arm_index(F.col("producer_cell")).cast("byte").alias("producer_arm"),
            F.col("consumer_cell").cast("byte"),
            *(F.col(f"{side}_degree").cast("int") for side in ("producer", "consumer")),
            (F.col("same_cluster") if experiment.clustered else F.lit(False)).alias("same_cluster"),
            direction(producer, experiment).alias("direction"),
            is_compared(producer, experiment).alias("is_compared"),
        )
    )


def _people_rows(people: DataFrame, segments: list[Segment], experiment: Experiment) -> DataFrame:
    member, config = F.col("member"), experiment.config
    producer = plain_id(config, member)
    return people.select(
        experiment.key(member).alias("key"),
        experiment.key(F.col("unit")).alias("unit"),
        *(F.col(name).cast("byte") for name in ("cell", "side")),
        sample_chance(member).alias("chance"),
        F.when(is_measured(F.col("cell")), jitter_draw(config, member)).otherwise(0.0).alias("jitter"),
        direction(producer, experiment).alias("direction"),
        (is_compared(producer, experiment) & (F.col("side") == PRODUCER_SIDE)).alias("is_compared"),
        F.col("has_traits").isNotNull().alias("has_traits"),
        *(name for name in people.columns if name.startswith(("degree", "graph_features_", "trait_", "moderators_"))),
        *(F.coalesce(each.level, F.lit(NO_LEVEL)).alias(f"level_{k}") for k, each in enumerate(segments)),
    )


def gather(inputs: Inputs, people: DataFrame, segments: list[Segment], least_shards: int, cache: Cache) -> Homes:
    experiment, config, combining = inputs.experiment, inputs.experiment.config, inputs.by_member.combining
    edge_rows, by_run = (
        _edge_rows(experiment),
        [sum(each.manifest.counts.arm_edges.values()) for each in experiment.runs],
    )
    by_pair = scan_numbers(edge_rows, edges.scan).sent(count_shards(sum(by_run) * (40 + 8 * len(config.arms))))
    by_pair = by_pair.map(edges.arrange).kept(cache)
    read = by_pair.total(partial(edges.count_by_run, runs=len(by_run))).get("rows", [0] * len(by_run))
    for run, found, expected in zip(experiment.runs, read, by_run, strict=True):
        require_all_read(f"The run of {run.manifest.as_of}", found, expected, "edges of producers in arms")

    scanned = [inputs.by_member.parts, *([inputs.feedback.parts] if inputs.feedback else [])]
    size = sum(each.size for each in scanned) + _COMPARED_PAIR_BYTES * max(by_run)
    count = max(count_shards(size + inputs.population.size * (_MEMBER_BYTES + 8 * combining.width)), least_shards)
    frames = {"people": _people_rows(people, segments, experiment)}
    if experiment.newcomers.are_counted and inputs.traits and inputs.moderators.columns:
        known = inputs.moderators.add_to(inputs.traits.frame)
        moderators = [name for name in known.columns if name.startswith("moderators_")]
        frames["traits"] = known.select(experiment.key(F.col("member")).alias("key"), *moderators)
    describe = partial(
        edges.describe, weights=experiment.weights, pilot=experiment.pilot, has_feedback=inputs.feedback is not None
    )
    arriving = [each.sent(count) for each in scanned]
    arriving += [scan_numbers(rows, partial(settling.route, name=name)).sent(count) for name, rows in frames.items()]
    blank = settling.route(no_rows(frames["people"]), "people")
    blank |= {name: rows for each in scanned for name, rows in each.blank.items()}
    tilts = 0 if experiment.pilot else len(config.arms) - 1
    settle = partial(settling.settle, blank=blank, combining=combining, tilts=tilts)
    members = by_pair.map(describe).sent(count).beside(*arriving).map(settle).kept(cache)
    sampled = SAMPLE_MEMBERS / sum(experiment.arm_sizes)
    is_dated = inputs.feedback is not None and inputs.feedback.period.is_dated
    survey = Survey(len(config.arms), len(experiment.runs), len(combining.cuts) + 1, sampled, is_dated)
    return Homes(members, count, by_pair, members.total(survey))
