"""A run against its limits, and against the runs before it."""

import math
from collections.abc import Callable
from typing import cast

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.graph import Graph
from oasis_spark.boosts.manifest import BoostManifest, Drift, Moves, NewEdges, Replay
from oasis_spark.common.limits import MANY_NEW_EDGES
from oasis_spark.config import Config
from oasis_spark.design.rankers import mean_scores
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cells import POOL, in_arm, is_measured
from oasis_spark.notices import Notice, warn
from oasis_spark.tables.table import col

# ----------------------------------------------------------------------------------------------------------------------
# Limits on a design. A run that passes one is not published.


def check_edge_count(edges: int, previous: int, config: Config) -> list[Notice]:
    least = config.guardrails.min_edge_ratio
    message = f"The graph has {edges:,} edges where the last run had {previous:,}, which is under {least:.0%} of them."
    return [warn("too_few_edges", message)] if edges < least * previous else []


def enforce_moves(moves: Moves, replay: Replay | None, config: Config) -> None:
    """Refuse a run that moves too much. That is attention if there was a replay, and otherwise shares of scores."""
    limits = config.guardrails
    if replay:
        checks = [
            ("max_mean_move", limits.most_attention_moved, replay.moved, "the pool's attention"),
            ("max_move", limits.max_move, replay.most_moved, "one consumer's attention"),
        ]
    else:
        checks = [
            ("max_mean_move", limits.max_mean_move, moves.mean, "the average compensating consumer's scores"),
            ("max_move", limits.max_move, moves.max, "one consumer's scores"),
        ]
    for key, cap, share, what in checks:
        if cap is not None and share > cap:
            raise InputError(
                f"guardrails.{key} is {cap:g}, but this design would move {share:.3g} of {what}. Nothing was"
                " published. Narrow the risk bounds, lower compensation.jitter, or raise the guardrail."
            )


# ----------------------------------------------------------------------------------------------------------------------
# How much exposure falls on pairs that a log lacks.


def measure_new_edges(graph: Graph, previous: Run | None) -> NewEdges | None:
    """Measure the share of new edges.

    Against the previous run, the edges from measured producers to the pool serve as a random sample of all.
    """
    if graph.new_share is not None:
        return NewEdges(share=graph.new_share, source="log")
    if previous is None:
        return None
    keys, pool = ["producer", "consumer"], graph.measured_pool
    before = previous.table(pool.sparkSession, "edges").where(is_measured(F.col("producer_cell")))
    exposure = F.col("strength") * F.col("p_0")
    new, total = (
        pool.select(*keys, exposure.alias("exposure"))
        .join(before.where(F.col("consumer_cell") == POOL).select(*keys, F.lit(True).alias("known")), keys, "left")
        .agg(F.sum(F.when(F.col("known"), 0.0).otherwise(F.col("exposure"))), F.sum("exposure"))
        .collect()[0]
    )
    return NewEdges(share=new / total, source="previous_run") if total else None


def new_edge_warnings(found: NewEdges | None, graph: Graph) -> list[Notice]:
    compensation = graph.config.compensation
    if found is None or found.share <= MANY_NEW_EDGES or compensation.new_edges or not compensation.enabled:
        return []
    message = (
        f"About {found.share:.0%} of exposure falls on pairs that an earlier log lacks, and this design steers no"
        " such pair."
    )
    return [warn("new_edges", message)]


# ----------------------------------------------------------------------------------------------------------------------
# A redesign against the runs before it.


def as_begun(config: Config, first: Run) -> Config:
    """Keep the first run's cap on new pairs, unless the settings give another or change the risk bounds."""
    begun = first.manifest.config.risk
    if config.risk.new_edge_cap is not None or config.risk.bounds != begun.bounds:
        return config
    return config.model_copy(update={"risk": begun})


def logged_scores(table: Callable[[str], DataFrame], manifest: Manifest) -> DataFrame:
    """Return the mean probabilities that each arm gives the producers in arms."""
    scores = [col(f"p_{name}") for name in manifest.config.arm_names]
    in_arms = sum(sizes.total for sizes in manifest.groups.arms.values())
    return mean_scores(table("edges").where(in_arm(F.col("producer_cell"))), scores, in_arms)


def drift(previous: Run, graph: Graph, producers: DataFrame) -> tuple[Drift, list[Notice]]:
    """Measure how much has changed since the previous run, and warn if the scores follow its boosts."""
    spark = producers.sparkSession
    stayed = previous.table(spark, "members").join(graph.members, "member", "left_semi").agg(F.count("*"))
    targets = (
        previous.table(spark, "producers")
        .select("member", F.col("target").alias("before"))
        .join(producers, "member", "full")
        .fillna(0.0, ["before", "target"])
        .agg(F.sum(F.abs(F.col("target") - F.col("before"))), F.sum("before"))
    )
    # Scores logged after boosting would have moved the way the last boosts pushed them.
    keys = ["producer", "consumer"]
    steered = previous.table(spark, "edges").where(
        (F.col("consumer_cell") == POOL) & is_measured(F.col("producer_cell"))
    )
    old_base = steered.select(*keys, col(f"p_{graph.config.arms[0].name}").alias("before"))
    new_base = graph.measured_pool.select(*keys, "p_0").where(F.col("p_0") > 0)
    pushed, moved = F.log("boost"), F.log(F.col("p_0") / F.col("before"))
    echo = (
        previous.table(spark, "boosts")
        .where(F.col("boost") > 0)
        .join(old_base, keys, "inner")
        .join(new_base, keys, "inner")
        .agg(F.count("*"), F.covar_pop(pushed, moved), F.var_pop(pushed), F.var_pop(moved))
    )
    kept, change, before, boosted, covariance, push, move = stayed.crossJoin(targets).crossJoin(echo).collect()[0]
    slope = covariance / push if boosted and push else None
    notices = []
    if slope and slope > 0.3 and covariance / math.sqrt(push * move) * math.sqrt(boosted) > 4:
        message = (
            f"The base scores track the boosts of {previous.as_of} (slope {slope:.2f}), so they were probably"
            " logged after boosting, and each run will feed on the last."
        )
        notices.append(warn("scores_track_boosts", message))
    counts = cast(BoostManifest, previous.manifest).counts
    found = Drift(
        since=previous.manifest.as_of,
        edges_before=counts.edges,
        members_joined=graph.size - kept,
        members_left=counts.members - kept,
        target_change=change / before if before else None,
        boost_echo=slope,
    )
    return found, notices
