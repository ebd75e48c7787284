"""An experiment's runs as a readout needs them: how they steered, and the edges of the producers in arms."""

from functools import partial
from typing import cast

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.manifest import BoostManifest
from oasis_spark.boosts.readout import edge_tasks
from oasis_spark.boosts.stats.curve import direction_count
from oasis_spark.boosts.stats.subject import DesignFacts
from oasis_spark.groups.cells import in_arm
from oasis_spark.groups.columns import arm_index, hashed, member_text
from oasis_spark.readout.experiment import Experiment
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import count_shards, scan_numbers
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.tables.table import col
from oasis_spark.tables.union import union_all


def manifests(experiment: Experiment) -> list[BoostManifest]:
    return [cast(BoostManifest, run.manifest) for run in experiment.runs]


def design_facts(experiment: Experiment) -> DesignFacts:
    """Describe how the runs steered.

    The share of new edges is what the runs' own logs showed, weighted by their days.
    """
    runs = list(zip(manifests(experiment), (run.days for run in experiment.runs), strict=True))
    known = [(run.new_edges.share, days) for run, days in runs if run.new_edges]
    new_share = sum(share * days for share, days in known) / sum(days for _, days in known) if known else 0.0
    return DesignFacts.of([run.config for run, _ in runs], new_share)


_COMPARED_PRODUCERS = 100_000


def is_compared(producer: Column, experiment: Experiment) -> Column:
    """Mark a bounded sample of the producers, whose feedback is held against the design."""
    return hashed(producer, F.lit("delivery")) < _COMPARED_PRODUCERS / sum(experiment.arm_sizes)


def direction(producer: Column, experiment: Experiment) -> Column:
    """Return the direction of the feedback curve's error that each producer is given, as in `BoostedMembers`."""
    count = direction_count(len(experiment.config.arms))
    return F.pmod(F.xxhash64(producer, F.lit("direction")), F.lit(count)).cast("byte")


def _edge_rows(experiment: Experiment) -> DataFrame:
    """Return the edges of producers in arms, with a row for each run."""
    config, producer = experiment.config, F.col("producer")
    # As a number, the run would be written into the code that Spark compiles, and each run would need its own.
    runs = [run.table("edges").withColumn("run", F.lit(str(k))) for k, run in enumerate(experiment.runs)]
    return (
        union_all(runs)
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


_COMPARED_PAIR_BYTES = 12


def read_run_edges(experiment: Experiment, cache: Cache) -> tuple[Shards, int]:
    """Return the edges in shards of whole pairs, and about how many bytes they will send to the members' shards."""
    by_run = [sum(each.counts.arm_edges.values()) for each in manifests(experiment)]
    count = count_shards(sum(by_run) * (40 + 8 * len(experiment.config.arms)))
    by_pair = (
        scan_numbers(_edge_rows(experiment), edge_tasks.scan).shuffle(count).map(edge_tasks.arrange).persist(cache)
    )
    read = by_pair.total(partial(edge_tasks.count_by_run, runs=len(by_run))).get("rows", [0] * len(by_run))
    for run, found, expected in zip(experiment.runs, read, by_run, strict=True):
        require_all_read(f"The run of {run.manifest.as_of}", found, expected, "edges of producers in arms")
    return by_pair, _COMPARED_PAIR_BYTES * max(by_run)
