"""Repeats spread over Spark tasks, and the built-in studies."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from pyspark import RDD
from pyspark.sql import SparkSession

from oasis_spark import progress
from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.inference.estimators import ESTIMATORS, Registry
from oasis_spark.inference.performance import Performance
from oasis_spark.simulation import studies
from oasis_spark.simulation.graphs import PAPER_DEGREES
from oasis_spark.simulation.repeats import Answer
from oasis_spark.simulation.summary import summarise

# Unless the settings say otherwise. A repeat needs only the standard error from its bootstrap.
QUICK = {"solver": {"method": "projection"}, "estimate": {"bootstrap": 200}}
BUILT_IN = {"name": "study", "arms": [{"name": "control"}, {"name": "treatment"}]}  # the defaults are the paper's
STEERED = {"compensation": {"new_edges": True, "jitter": 0.3}}  # what the study of feeds adds

_REPEATS_IN_A_TASK = 10
Result = TypeVar("Result")
Work = Callable[[Any, Iterable[int], Config, Registry], list[Result]]


def run_repeats(subject: RDD, work: Work[Result], repeats: int, config: Config) -> list[Result]:
    """Run the repeats on the one record of `subject`, a round of tasks at a time so that progress shows."""
    context, answers = subject.context, []
    estimators = dict(ESTIMATORS)  # sent along, so that executors run just what the driver has registered
    slots = context.defaultParallelism
    size = max(1, min(_REPEATS_IN_A_TASK, repeats // slots))
    batches = [range(start, min(start + size, repeats)) for start in range(0, repeats, size)]
    for start in range(0, len(batches), slots):
        round_ = batches[start : start + slots]
        pairs = subject.cartesian(context.parallelize(round_, len(round_)))
        answers += pairs.flatMap(lambda pair: work(pair[0], pair[1], config, estimators)).collect()
        progress.step(f"{round_[-1].stop} of {repeats} repeats")
    return answers


def _generated(
    spark: SparkSession, subjects: Sequence[float], name: str, work: Work[Answer], repeats: int, config: Config
) -> list[Performance]:
    if len(config.arms) != 2:
        raise InputError(f"arms: the built-in studies have two arms, and the settings have {len(config.arms)}.")
    answers = []
    for subject in subjects:
        progress.stage(f"Simulating {name} {subject:g}")
        answers += run_repeats(spark.sparkContext.parallelize([subject], 1), work, repeats, config)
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
