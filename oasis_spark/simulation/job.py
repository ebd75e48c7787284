"""Repeats spread over Spark tasks, and the built-in studies."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.common import progress
from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import scan
from oasis_spark.runtime.store import has_context
from oasis_spark.simulation import studies
from oasis_spark.simulation.answers import Answer, summarise
from oasis_spark.simulation.worlds.graph import PAPER_DEGREES
from oasis_spark.stats.estimators import Registry
from oasis_spark.stats.power import Performance

# Unless the settings say otherwise. A repeat needs only the standard error from its bootstrap.
QUICK = {"solver": {"method": "projection"}, "estimate": {"bootstrap": 200}}
BUILT_IN = {"name": "study", "arms": [{"name": "control"}, {"name": "treatment"}]}  # the defaults are the paper's
STEERED = {"compensation": {"new_edges": True, "jitter": 0.3}}  # what the study of feeds adds

_REPEATS_IN_A_TASK = 10
_MOST_SLOTS = 10_000
Result = TypeVar("Result")
Work = Callable[[Any, Iterable[int], Config, Registry], list[Result]]


def _slots(spark: SparkSession) -> int:
    """Return how many tasks can run at once, which is how many partitions Spark gives a range."""
    if has_context(spark):
        return spark.sparkContext.defaultParallelism
    return spark.range(_MOST_SLOTS).select(F.spark_partition_id()).distinct().count()


def run_repeats(
    rows: DataFrame,
    pack: Callable[[pa.Table], Any],
    work: Work[Result],
    repeats: int,
    config: Config,
    row_bytes: int = 8,
) -> list[Result]:
    """Run the repeats on what `pack` makes of all the rows, a round of tasks at a time so that progress shows."""
    estimators = dict(ESTIMATORS)  # sent along, so that executors run just what the driver has registered
    slots, answers = min(_slots(rows.sparkSession), repeats), []
    size = min(_REPEATS_IN_A_TASK, repeats // slots)
    batches = [range(start, min(start + size, repeats)) for start in range(0, repeats, size)]
    with Cache() as cache:
        gathered = scan(rows, studies.to_first_shard, row_bytes, row_bytes).shuffle(1)
        in_each_slot = gathered.map(partial(studies.copied, pack=pack, copies=slots)).shuffle(slots).persist(cache)
        for start in range(0, len(batches), slots):
            round_ = batches[start : start + slots]
            run = partial(studies.run_batch, work=work, batches=round_, config=config, estimators=estimators)
            answers += [answer for found in in_each_slot.collect(run) for answer in found]
            progress.step(f"{round_[-1].stop} of {repeats} repeats")
    return answers


def _generated(
    spark: SparkSession, values: Sequence[float], name: str, work: Work[Answer], repeats: int, config: Config
) -> list[Performance]:
    if len(config.arms) != 2:
        raise InputError(f"arms: the built-in studies have two arms, and the settings have {len(config.arms)}.")
    answers = []
    for subject in values:
        progress.stage(f"Simulating {name} {subject:g}")
        answers += run_repeats(spark.range(1).select(F.lit(subject)), studies.only_cell, work, repeats, config)
    return summarise(answers, config.estimate.confidence)


def paper_study(spark: SparkSession, repeats: int, config: Config) -> list[Performance]:
    return _generated(spark, list(PAPER_DEGREES), "the paper's graph of degree", studies.paper_repeats, repeats, config)


def design_study(spark: SparkSession, repeats: int, config: Config) -> list[Performance]:
    return _generated(spark, studies.MIXINGS, "clusters with mixing", studies.design_repeats, repeats, config)


def feed_study(spark: SparkSession, repeats: int, config: Config) -> list[Performance]:
    return _generated(
        spark, studies.NEW_SHARES, "a feed whose share of new edges is", studies.rival_repeats, repeats, config
    )


STUDIES = {"paper": paper_study, "designs": design_study, "feeds": feed_study}
