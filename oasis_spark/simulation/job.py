"""Repeats spread over Spark tasks."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pyspark import RDD
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark import progress
from oasis_spark.config import Config
from oasis_spark.design.graph import Graph, Request, read_graph
from oasis_spark.design.hashing import uniform
from oasis_spark.design.ids import member_text
from oasis_spark.design.roster import with_cell
from oasis_spark.errors import InputError, Notice
from oasis_spark.inference.estimators import ESTIMATORS, Registry
from oasis_spark.inference.performance import Performance
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.simulation import studies
from oasis_spark.simulation.graphs import PAPER_DEGREES
from oasis_spark.simulation.repeats import Answer
from oasis_spark.simulation.summary import advice, summarise

# Unless the settings say otherwise. A repeat needs only the standard error from its bootstrap.
QUICK = {"solver": {"method": "projection"}, "estimate": {"bootstrap": 200}}
BUILT_IN = {"name": "study", "arms": [{"name": "control"}, {"name": "treatment"}]}  # the defaults are the paper's
STEERED = {"compensation": {"new_edges": True, "jitter": 0.3}}  # what the study of feeds adds

_REPEATS_IN_A_TASK = 10
Work = Callable[[Any, Iterable[int], Config, Registry], list[Answer]]


def _run_repeats(subject: RDD, work: Work, repeats: int, config: Config) -> list[Answer]:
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
    spark: SparkSession, subjects: Sequence[float], name: str, work: Work, repeats: int, config: Config
) -> list[Performance]:
    if len(config.arms) != 2:
        raise InputError(f"arms: the built-in studies have two arms, and the settings have {len(config.arms)}.")
    answers = []
    for subject in subjects:
        progress.stage(f"Simulating {name} {subject:g}")
        answers += _run_repeats(spark.sparkContext.parallelize([subject], 1), work, repeats, config)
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


def _network_rows(graph: Graph, share: float) -> DataFrame:
    """As `studies.pack_network` takes them, for a share of the consumers and of the listed members."""
    config, roster, sides = graph.config, graph.roster, ("producer", "consumer")
    rows = graph.edges.select(
        *(member_text(config, F.col(side), side).alias(side) for side in sides),
        *("strength", *(f"p_{k}" for k in range(len(config.arms)))),
    )
    if roster:
        listed = roster.frame.select(*(F.col("member").alias(side) for side in sides))
        rows = rows.unionByName(listed, allowMissingColumns=True)
    if share < 1:
        rows = rows.where(uniform("rehearsal", F.col("consumer")) < share)
    for side in sides if graph.assignment.clusters else ():
        rows = with_cell(rows, F.col(side), roster, config, prefix=f"{side}_").drop(f"{side}_cell", f"{side}_hash")
    return rows.withColumn("bipartite", F.lit(config.edges.bipartite))


def _with_new_share(config: Config, graph: Graph) -> tuple[Config, list[str]]:
    """The settings with the moving feed's share of new edges, and a note on where that came from."""
    settings = config.simulate
    if settings.new_share is not None or not set(settings.chosen_worlds) & {"moving", "moving_aa", "posting"}:
        return config, []
    if graph.new_share is None:
        share = studies.DEFAULT_NEW_SHARE
        source = "which is a guess. Set edges.time to measure it, or simulate.new_share to choose it"
    else:
        share, source = graph.new_share, "as in the log's last days"
    simulate = settings.model_copy(update={"new_share": share})
    return config.model_copy(update={"simulate": simulate}), [
        f"The moving feed aims at {share:.0%} new edges, {source}."
    ]


def rehearsal(request: Request, repeats: int) -> tuple[list[Performance], list[Notice], list[str]]:
    """Also returns warnings and notes. The graph is packed in one task, and never reaches the driver."""
    config, settings = request.config, request.config.simulate
    # Even a rehearsal of pilot targets needs every score, to know the truth.
    full = config.model_copy(update={"compensation": config.compensation.model_copy(update={"targets": "full"})})
    with Cache() as cache, bounded_batches(request.spark), ExitStack() as limits:
        progress.stage("Reading and checking the edges")
        graph = read_graph(replace(request, config=full), cache, everything=True)
        widest = graph.layout.most_bytes + 2 * (graph.roster.most_bytes if graph.roster else 0)
        limits.enter_context(bounded_batches(request.spark, widest))
        share = settings.max_edges / max(graph.counts.edges, graph.roster.size if graph.roster else 0)
        rows, notices = _network_rows(graph, share), list(graph.warnings)
        config, notes = _with_new_share(config, graph)
        if graph.assignment.table:
            notes.append(
                "Each repeat draws its own groups by the shares in the settings, so those in --members go unused."
            )
        if share < 1:
            message = (
                f"The graph has more than simulate.max_edges, so the rehearsal used {share:.1%} of its consumers."
                " Producers have smaller audiences in it, and its errors are those of a smaller experiment. Raise the"
                " setting to use more."
            )
            notices.append(Notice("sampled_graph", message))
        network = rows.repartition(1).mapInArrow(studies.pack_network, "network binary")
        packed = cache.keep(network).rdd.map(lambda row: bytes(row[0])).cache()
        network.count()  # as a query, since an RDD's tasks do not see the session's limit on batches
        cache.keep_rdd(packed)
        progress.stage("Rehearsing")
        answers = _run_repeats(packed, studies.rehearsal_repeats, repeats, config) if packed.count() else []
    if not answers:
        raise InputError(
            "No repeat had two measured members in every arm. Use a larger graph or larger measured shares."
        )
    summary = summarise(answers, config.estimate.confidence)
    return summary, notices + advice(summary), notes
