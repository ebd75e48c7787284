"""Repeats on the user's own graph, with made-up responses or real ones.

The graph is packed in one task, and never reaches the driver.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import get_args

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.graph import Graph, read_graph
from oasis_spark.common import progress
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.common.words import percent
from oasis_spark.config import Config, LivingWorld, StillWorld
from oasis_spark.design.plan import Request, group_sizes
from oasis_spark.errors import InputError
from oasis_spark.groups.columns import SIDES, member_text, uniform
from oasis_spark.notices import Notice, enforce, warn
from oasis_spark.placement.design import read_members
from oasis_spark.placement.estimator import Placement
from oasis_spark.readout.member_ids import IdSpelling
from oasis_spark.readout.responses import read_earlier_responses
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import bounded_batches
from oasis_spark.simulation import aa_tests, studies
from oasis_spark.simulation.answers import Answer, advice, summarise
from oasis_spark.simulation.job import Result, Work, run_repeats
from oasis_spark.simulation.real_metrics import Figures, read_figures
from oasis_spark.simulation.repeats import with_boosts
from oasis_spark.simulation.sizing import Sizing, other_factors
from oasis_spark.stats.power import LaunchChance, Need, Performance
from oasis_spark.tables.reader import Source
from oasis_spark.tables.roster import with_cell

_EDGES_FOR_A_MEMBER = 10  # of `simulate.max_edges`, in what a repeat on real metrics costs
_MOST_FIGURES = 20_000_000
_PILOT_NOTE = (
    "The log is a pilot's, so each consumer's scores under the other arms were made up. They assume that a ranker"
    " multiplies all of a producer's scores by one factor, read from the pilot and shrunk toward those of producers of"
    " its size. If the real ranker favours producers by anything else, the true effects here will not be its own, and"
    " the coverage may flatter it."
)


@dataclass
class Rehearsal:
    summary: list[Performance] = field(default_factory=list)
    needs: list[Need] | None = None  # only with real metrics
    launch_chances: list[LaunchChance] | None = None  # and with [decision]
    warnings: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _graph_rows(graph: Graph, members: DataFrame | None) -> DataFrame:
    """Return the edges and a row for each of `members`, as `studies.pack_graph` takes them."""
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


def _widest_row(graph: Graph) -> int:
    return graph.sharding.most_bytes + 2 * (graph.roster.most_bytes if graph.roster else 0)


def _repeated(rows: DataFrame, row_bytes: int, work: Work[Result], repeats: int, config: Config) -> list[Result]:
    results = run_repeats(rows, studies.pack_graph, work, repeats, config, row_bytes)
    if not results:
        raise InputError(
            "No repeat had two measured members in every arm. Use a larger graph or larger measured shares."
        )
    return results


def _new_share(config: Config, graph: Graph) -> tuple[float, list[str]]:
    """Return the moving feed's share of new edges, and a note on where that came from."""
    if config.simulate.new_share is not None:
        return config.simulate.new_share, []
    if graph.new_share is None:
        share = studies.DEFAULT_NEW_SHARE
        source = "which is a guess. Set edges.time to measure it, or simulate.new_share to choose it"
    else:
        share, source = graph.new_share, "as in the log's last days"
    return share, [f"The moving feed aims at {share:.0%} new edges, {source}."]


def _in_made_up_worlds(found: Rehearsal, graph: Graph, config: Config, work: Work[Answer], repeats: int) -> None:
    settings, roster = config.simulate, graph.roster
    rows = _graph_rows(graph, roster.frame.select("member") if roster else None)
    share = settings.max_edges / max(graph.counts.edges, roster.size if roster else 0)
    if share < 1:
        rows = rows.where(uniform("rehearsal", F.col("consumer")) < share)
        message = (
            f"The graph has more than simulate.max_edges, so the rehearsal used {share:.1%} of its consumers."
            " Producers have smaller audiences in it, and its errors are those of a smaller experiment."
        )
        found.warnings.append(warn("sampled_graph", message))
    if set(settings.worlds) - {*get_args(StillWorld), "still_keen", "no_return", "leaving"}:
        new_share, notes = _new_share(config, graph)
        config = config.model_copy(update={"simulate": settings.model_copy(update={"new_share": new_share})})
        found.notes += notes
    progress.stage("Rehearsing")
    answers = _repeated(rows, _widest_row(graph), work, repeats, config)
    summary = summarise(answers, config.estimate.confidence)
    found.summary += summary
    found.warnings += advice(summary)


def _read_figures(
    found: Rehearsal, members: DataFrame, request: Request, sources: list[Source], cache: Cache
) -> Figures:
    config = request.config
    progress.stage("Reading the responses")
    responses = read_earlier_responses(request.spark, sources, IdSpelling(config, members))
    figures = read_figures(members, config, responses, request.as_of, cache)
    found.warnings += enforce(figures.warnings, config.accept)
    found.notes += figures.notes
    return figures


def _most_members(figures: Figures, config: Config) -> float:
    return min(config.simulate.max_edges / _EDGES_FOR_A_MEMBER, _MOST_FIGURES / figures.columns)


def _sampled_members(share: float) -> Notice:
    message = (
        f"The graph is too large for simulate.max_edges, so the A/A tests used {percent(share)} of its members, and the"
        " lifts and shares were scaled to the whole. Outliers that the sample missed, and correcting larger audiences,"
        " can make the real experiment noisier."
    )
    return warn("sampled_graph", message)


def _plan(
    found: Rehearsal, rows: DataFrame, row_bytes: int, figures: Figures, config: Config, share: float, repeats: int
) -> None:
    """Run the A/A tests on these rows, which hold a `share` of the members, and size the experiment from them."""
    progress.stage("Running A/A tests")
    work = partial(aa_tests.null_repeats, real=figures.real)
    outcomes = _repeated(rows, row_bytes + 8 * figures.columns, work, repeats, config)
    found.summary += summarise((answer for each in outcomes for answer in each.answers), config.estimate.confidence)
    sizing = Sizing(outcomes, config, share, figures.rules)
    found.needs = sizing.needs
    found.launch_chances = sizing.launch_chances(list(figures.real.at_looks)) if figures.rules else None
    found.warnings += sizing.warnings()


def _on_real_metrics(
    found: Rehearsal, graph: Graph, request: Request, sources: list[Source], repeats: int, cache: Cache
) -> None:
    config, most_edges = request.config, request.config.simulate.max_edges
    figures = _read_figures(found, graph.members, request, sources, cache)

    # A metric's spread needs a fair sample of the members, so an edge stays only if both its ends do.
    rows, share = (
        _graph_rows(graph, figures.members),
        min(1.0, math.sqrt(most_edges / graph.counts.edges), _most_members(figures, config) / graph.size),
    )
    if share < 1:
        for side in SIDES:
            rows = rows.where(
                uniform("rehearsal", F.col(f"{side}_cluster" if graph.assignment.clusters else side)) < share
            )
        found.warnings.append(_sampled_members(share))

    measured = config.simulate.new_share if config.simulate.new_share is not None else graph.new_share
    new_share, notes = (
        None,
        ["The tests take each logged edge to deliver strength × p. For a feed that moves, set simulate.new_share."],
    )
    if config.pilot or (config.compensation.new_edges if measured is None else measured > FEW_NEW_EDGES):
        new_share, notes = _new_share(config, graph)
    found.notes += notes
    real = replace(figures.real, new_share=new_share, other_factors=other_factors(config, graph.size * share))
    _plan(found, rows, _widest_row(graph), replace(figures, real=real), config, share, repeats)


def _read_scores(request: Request, cache: Cache) -> tuple[Graph, list[str]]:
    """Read the graph, with every arm's score on every edge if the table has that.

    A rehearsal's truth rests on those scores.
    """
    config = request.config
    if not config.pilot:
        return read_graph(request, cache, everything=True), []
    full = config.model_copy(update={"compensation": config.compensation.model_copy(update={"targets": "full"})})
    attempt = Cache()
    try:
        with suppress(InputError):  # a fault that a pilot does not explain will show again below
            graph = read_graph(replace(request, config=full), attempt, everything=True)
            if not any(warning.code in ("arms_identical", "pilot_gaps_filled") for warning in graph.warnings):
                cache.adopt(attempt)
                attempt = Cache()
                return graph, []
    finally:
        attempt.release()
    graph = read_graph(request, cache, everything=True)
    group_sizes(graph.by_cell, config)  # refuses an arm that served nobody
    return graph, [_PILOT_NOTE]


def _rehearse_boosts(
    request: Request, responses: list[Source] | None, repeats: int, cache: Cache
) -> tuple[Rehearsal, bool]:
    config = request.config
    progress.stage("Reading and checking the edges")
    graph, notes = _read_scores(request, cache)
    found = Rehearsal(warnings=enforce(graph.warnings, config.accept), notes=notes)
    with bounded_batches(request.spark, _widest_row(graph)):
        if responses is not None:
            _on_real_metrics(found, graph, request, responses, repeats, cache)
        if responses is None or "worlds" in config.simulate.model_fields_set:
            _in_made_up_worlds(found, graph, config, studies.rehearsal_repeats, repeats)
    return found, graph.assignment.table


# ----------------------------------------------------------------------------------------------------------------------
# Placement. Its A/A tests need only the members, and its made-up worlds need requests to merge.

_PLACEMENT_WORLDS = ["living", "keen", "quitting", "capped"]


def _plan_placement(found: Rehearsal, request: Request, sources: list[Source], repeats: int, cache: Cache) -> bool:
    """Plan from real metrics, and say whether the groups were given."""
    config, listed = request.config, read_members(request, cache)
    found.warnings += enforce(listed.warnings, config.accept)
    figures = _read_figures(found, listed.members.select("member", "cell"), request, sources, cache)
    # The graph has no edges here, so the degrees that a readout adjusts for join the covariates.
    logs = [F.log1p(name) ** power for name in listed.degrees for power in (1, 2)]
    figures = replace(figures, columns=figures.columns + len(logs))
    members, unit = listed.members, F.coalesce("cluster", "member")
    size, longest = members.agg(F.count("*"), F.max(F.octet_length("member") + F.octet_length(unit))).collect()[0]
    if (share := min(1.0, _most_members(figures, config) / size)) < 1:
        found.warnings.append(_sampled_members(share))
    rows = (
        members.where(uniform("rehearsal", unit) < share)
        .join(figures.members, "member", "inner")
        .select(
            *(F.col("member").alias(side) for side in SIDES),
            *(unit.alias(f"{side}_cluster") for side in SIDES if listed.assignment.clusters),
            *(
                F.lit(None).cast("double").alias(name)
                for name in ("strength", *(f"p_{k}" for k in range(len(config.arms))))
            ),
            (F.concat("figures", F.array(*logs)) if logs else F.col("figures")).alias("figures"),
            F.lit(config.edges.bipartite).alias("bipartite"),
        )
    )
    real = replace(figures.real, other_factors=other_factors(config, size * share))
    _plan(found, rows, 2 * longest, replace(figures, real=real), config, share, repeats)
    return listed.assignment.table


def _placement_worlds(config: Config) -> Config:
    settings = config.simulate
    worlds = list[str](settings.worlds) if "worlds" in settings.model_fields_set else _PLACEMENT_WORLDS
    if others := [name for name in worlds if name not in get_args(LivingWorld)]:
        raise InputError(
            f'simulate.worlds has "{others[0]}", which placement cannot be served in. Choose among:'
            f" {', '.join(get_args(LivingWorld))}."
        )
    return config.model_copy(update={"simulate": settings.model_copy(update={"worlds": worlds})})


def _rehearse_placement(
    request: Request, responses: list[Source] | None, repeats: int, cache: Cache
) -> tuple[Rehearsal, bool]:
    config, found, has_groups = request.config, Rehearsal(), False
    if config.pool_width < 1e-9:
        raise InputError("No consumer is in the pool, so there is no placement to rehearse. Lower the arms' shares.")
    if responses is not None:
        has_groups = _plan_placement(found, request, responses, repeats, cache)
    if responses is None or "worlds" in config.simulate.model_fields_set:
        config = _placement_worlds(config)
        if request.edges is None:
            raise InputError("--edges is missing. The made-up worlds are built on your log. Or pass --responses alone.")
        progress.stage("Reading and checking the edges")
        graph = read_graph(replace(request, config=with_boosts(config)), cache, everything=True)
        if any(each.code == "arms_identical" for each in graph.warnings):
            found.notes.append(
                "The log has no scores that tell the arms apart, so only keen and the like have an effect."
            )
        found.warnings += enforce([each for each in graph.warnings if each.code != "arms_identical"], config.accept)
        with bounded_batches(request.spark, _widest_row(graph)):
            _in_made_up_worlds(found, graph, config, studies.placement_repeats, repeats)
        moved = max(row.disturbance for row in found.summary if row.estimator == Placement.name) / config.pool_width
        found.notes.append(
            f"{percent(config.pool_width)} of requests need every ranker. In those, the merge moves up to"
            f" {percent(moved)} of the attention. Boosts and interleaving were run in the same worlds."
        )
        has_groups = graph.assignment.table
    return found, has_groups


def rehearse(request: Request, responses: list[Source] | None, repeats: int) -> Rehearsal:
    """Rehearse the experiment on the user's graph.

    With `responses`, the made-up worlds run only if the settings name some.
    """
    run = {"boosts": _rehearse_boosts, "placement": _rehearse_placement}[request.config.compensation.method]
    with Cache() as cache, bounded_batches(request.spark):
        found, has_groups = run(request, responses, repeats, cache)
    if has_groups:
        found.notes.append(
            "Each repeat draws its own groups by the shares in the settings, so those in --members go unused."
        )
    found.notes = list(dict.fromkeys(found.notes))
    return found
