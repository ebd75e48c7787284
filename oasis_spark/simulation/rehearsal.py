"""Repeats on the user's own graph, with made-up responses or real ones.

The graph is packed in one task, and never reaches the driver.
"""

import math
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import get_args

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark import progress
from oasis_spark.arrays import Flags
from oasis_spark.config import Config, StillWorld
from oasis_spark.design.graph import Graph, Request, read_graph
from oasis_spark.design.hashing import uniform
from oasis_spark.design.ids import member_text, side_of
from oasis_spark.design.roster import with_cell
from oasis_spark.errors import InputError, Notice, counted, some
from oasis_spark.estimation.member_rows import SIDES, Ids
from oasis_spark.estimation.responses import Responses, read_earlier_responses
from oasis_spark.figures import percent
from oasis_spark.inference.performance import Need, Performance
from oasis_spark.limits import FEW_NEW_EDGES
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.simulation import planning, studies
from oasis_spark.simulation.job import Result, Work, run_repeats
from oasis_spark.simulation.summary import advice, summarise
from oasis_spark.tables.reader import Source

_EDGES_FOR_A_MEMBER = 10  # of `simulate.max_edges`, in what a repeat on real metrics costs
_MOST_FIGURES = 20_000_000


@dataclass
class Rehearsal:
    summary: list[Performance] = field(default_factory=list)
    needs: list[Need] | None = None  # only with real metrics
    warnings: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _network_rows(graph: Graph, members: DataFrame | None) -> DataFrame:
    """As `studies.pack_network` takes them: the edges, and a row for each of `members`."""
    config = graph.config
    rows = graph.edges.select(
        *(member_text(config, F.col(side), side).alias(side) for side in SIDES),
        *("strength", *(f"p_{k}" for k in range(len(config.arms)))),
    )
    if members is not None:
        listed = members.withColumns(dict.fromkeys(SIDES, F.col("member"))).drop("member")
        rows = rows.unionByName(listed, allowMissingColumns=True)
    for side in SIDES if graph.assignment.clusters else ():
        rows = with_cell(rows, F.col(side), graph.roster, config, prefix=f"{side}_").drop(
            f"{side}_cell", f"{side}_hash"
        )
    return rows.withColumn("bipartite", F.lit(config.edges.bipartite))


def _repeated(rows: DataFrame, work: Work[Result], repeats: int, config: Config, cache: Cache) -> list[Result]:
    network = cache.keep(rows.repartition(1).mapInArrow(studies.pack_network, "network binary"))
    packed = network.rdd.map(lambda row: bytes(row[0])).cache()
    network.count()  # as a query, since an RDD's tasks do not see the session's limit on batches
    cache.keep_rdd(packed)
    results = run_repeats(packed, work, repeats, config) if packed.count() else []
    if not results:
        raise InputError(
            "No repeat had two measured members in every arm. Use a larger graph or larger measured shares."
        )
    return results


def _new_share(config: Config, graph: Graph) -> tuple[float, list[str]]:
    """The moving feed's share of new edges, and a note on where that came from."""
    if config.simulate.new_share is not None:
        return config.simulate.new_share, []
    if graph.new_share is None:
        share = studies.DEFAULT_NEW_SHARE
        source = "which is a guess. Set edges.time to measure it, or simulate.new_share to choose it"
    else:
        share, source = graph.new_share, "as in the log's last days"
    return share, [f"The moving feed aims at {share:.0%} new edges, {source}."]


def _in_made_up_worlds(found: Rehearsal, graph: Graph, config: Config, repeats: int, cache: Cache) -> None:
    settings, roster = config.simulate, graph.roster
    rows = _network_rows(graph, roster.frame.select("member") if roster else None)
    share = settings.max_edges / max(graph.counts.edges, roster.size if roster else 0)
    if share < 1:
        rows = rows.where(uniform("rehearsal", F.col("consumer")) < share)
        message = (
            f"The graph has more than simulate.max_edges, so the rehearsal used {share:.1%} of its consumers."
            " Producers have smaller audiences in it, and its errors are those of a smaller experiment. Raise the"
            " setting to use more."
        )
        found.warnings.append(Notice("sampled_graph", message))
    if set(settings.chosen_worlds) - {*get_args(StillWorld), "still_keen", "no_return", "leaving"}:
        new_share, notes = _new_share(config, graph)
        config = config.model_copy(update={"simulate": settings.model_copy(update={"new_share": new_share})})
        found.notes += notes
    progress.stage("Rehearsing")
    summary = summarise(_repeated(rows, studies.rehearsal_repeats, repeats, config, cache), config.estimate.confidence)
    found.summary += summary
    found.warnings += advice(summary)


def _with_figures(found: Rehearsal, graph: Graph, responses: Responses, cache: Cache) -> tuple[DataFrame, Flags]:
    """Every member of the graph with its `figures`, and the sides on which each column has values."""
    roles, label = responses.roles, responses.table.label
    totals = responses.by_member(F.col("member"), [], cache).through(None)
    joined = cache.keep(graph.members.join(totals, "member", "full"))
    values, covariates = range(len(roles.values)), range(len(roles.covariates))
    by_side = (
        joined.groupBy(F.when(F.col("cell").isNotNull(), side_of(graph.config, F.col("member"))).alias("side"))
        .agg(
            F.count("*").alias("members"),
            F.count("is_row").alias("with_rows"),
            *(F.sum(name).alias(name) for name in ("is_row", "fault")),
            *(F.count(f"value_{k}").alias(f"filled_{k}") for k in values),
        )
        .collect()
    )
    if any(row["fault"] for row in by_side):
        raise InputError(*responses.faults())
    answered = [row for row in by_side if row["side"] is not None and row["with_rows"]]
    if not answered:
        raise InputError(f"{label}: shares no id with the members of the graph. Check that both use the same ids.")
    has_values = np.zeros((2 if graph.config.edges.bipartite else 1, len(values)), bool)
    for row in answered:
        has_values[row["side"]] = [row[f"filled_{k}"] > 0 for k in values]

    read, used = (sum(row["is_row"] or 0 for row in rows) for rows in (by_side, answered))
    absent = sum(row["members"] - row["with_rows"] for row in answered)
    found.notes.append(
        f"Responses: {counted(read, 'row')} read; {read - used:,} not of the graph's members;"
        f" {counted(absent, 'member')} with no row, counted as 0. They should span as many days as the experiment will."
    )
    if roles.left_out:
        found.notes.append(
            f"Columns left out: {some([f'{name} ({why})' for name, why in roles.left_out.items()], 20)}."
        )
    # As in a readout, where having a row could be an effect of the treatment.
    usable = covariates if not absent else range(0)
    if unused := [name for name in graph.config.estimate.covariates if absent or not responses.table.find(name)]:
        found.notes.append(
            f"Planned without these covariates, which the responses do not have for every member: {some(unused)}."
        )
    figures = [F.col(f"value_{k}") for k in values]
    for k in usable:
        repeats = (F.col(f"least_{k}") == F.col(f"greatest_{k}")) & F.lit(roles.covariates[k] not in roles.aggregates)
        figures.append(F.when(repeats, F.col(f"least_{k}")).otherwise(F.col(f"covariate_{k}")))
    figures = [F.coalesce(figure, F.lit(math.nan)) for figure in figures]
    return joined.where(F.col("cell").isNotNull()).select("member", F.array(*figures).alias("figures")), has_values


def _on_real_metrics(
    found: Rehearsal, graph: Graph, request: Request, source: Source, repeats: int, cache: Cache
) -> None:
    config, most_edges = request.config, request.config.simulate.max_edges
    progress.stage("Reading the responses")
    responses = read_earlier_responses(request.spark, source, Ids(config, graph.members))
    found.warnings += responses.table.warnings
    members, has_values = _with_figures(found, graph, responses, cache)

    # A metric's spread needs a fair sample of the members, so an edge stays only if both its ends do.
    columns = len(responses.roles.values) + len(responses.roles.covariates)
    most_members = min(most_edges / _EDGES_FOR_A_MEMBER, _MOST_FIGURES / columns)
    rows, share = (
        _network_rows(graph, members),
        min(1.0, math.sqrt(most_edges / graph.counts.edges), most_members / graph.size),
    )
    if share < 1:
        for side in SIDES:
            rows = rows.where(
                uniform("rehearsal", F.col(f"{side}_cluster" if graph.assignment.clusters else side)) < share
            )
        message = (
            f"The graph is too large for simulate.max_edges, so the A/A tests used {percent(share)} of its members, and"
            " the lifts and shares were scaled to the whole. Outliers that the sample missed, and correcting larger"
            " audiences, can make the real experiment noisier. Raise the setting to use more."
        )
        found.warnings.append(Notice("sampled_graph", message))

    measured = config.simulate.new_share if config.simulate.new_share is not None else graph.new_share
    new_share, notes = (
        None,
        ["The tests take each logged edge to deliver strength × p. For a feed that moves, set simulate.new_share."],
    )
    if config.pilot or (config.compensation.new_edges if measured is None else measured > FEW_NEW_EDGES):
        new_share, notes = _new_share(config, graph)
    found.notes += notes
    progress.stage("Running A/A tests")
    real = planning.RealMetrics(responses.roles.metrics, has_values, new_share)
    outcomes = _repeated(rows, partial(planning.null_repeats, real=real), repeats, config, cache)
    found.summary += summarise((answer for each in outcomes for answer in each.answers), config.estimate.confidence)
    found.needs = planning.needs(outcomes, config, share)
    found.warnings += planning.false_alarm_warnings(found.needs, config.estimate.confidence)


def rehearse(request: Request, responses: Source | None, repeats: int) -> Rehearsal:
    """With `responses`, the made-up worlds run only if the settings name some."""
    config = request.config
    # Even a rehearsal of pilot targets needs every score, to know the truth.
    full = config.model_copy(update={"compensation": config.compensation.model_copy(update={"targets": "full"})})
    with Cache() as cache, bounded_batches(request.spark), ExitStack() as limits:
        progress.stage("Reading and checking the edges")
        graph = read_graph(replace(request, config=full), cache, everything=True)
        widest = graph.layout.most_bytes + 2 * (graph.roster.most_bytes if graph.roster else 0)
        limits.enter_context(bounded_batches(request.spark, widest))
        found = Rehearsal(warnings=list(graph.warnings))
        if responses is not None:
            _on_real_metrics(found, graph, request, responses, repeats, cache)
        if responses is None or "worlds" in config.simulate.model_fields_set:
            _in_made_up_worlds(found, graph, config, repeats, cache)
    if graph.assignment.table:
        found.notes.append(
            "Each repeat draws its own groups by the shares in the settings, so those in --members go unused."
        )
    found.notes = list(dict.fromkeys(found.notes))
    return found
