"""A run of placement. It only records the members and their groups, since the ranker does the rest in each request."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.common import progress
from oasis_spark.common.folders import SCORES
from oasis_spark.config import Config
from oasis_spark.design.plan import Request, Save, Tables, group_sizes, opening_keys, require_same_arms
from oasis_spark.design.rankers import mean_scores
from oasis_spark.errors import AuditError, InputError
from oasis_spark.experiment.manifest import Assignment, Groups, Manifest
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.cells import POOL, REST
from oasis_spark.groups.columns import SIDES, arm_name, group_name, member_text, side_of
from oasis_spark.notices import Notice, enforce
from oasis_spark.placement.manifest import DEGREES, PlacementCounts, PlacementManifest
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache
from oasis_spark.tables.likely import id_cure
from oasis_spark.tables.reader import Source, expect_edges, read_table
from oasis_spark.tables.roster import read_roster, with_cell
from oasis_spark.tables.table import Check, any_of
from oasis_spark.tables.window import edge_window

# ----------------------------------------------------------------------------------------------------------------------
# The members: those of `--members`, and those of `--edges`, which also gives their degrees.


@dataclass(frozen=True)
class Listed:
    members: DataFrame  # member, cell, cluster and, with edges, the DEGREES
    assignment: Assignment
    warnings: list[Notice]
    scored: DataFrame | None  # as in `Log`

    @property
    def degrees(self) -> list[str]:
        return [name for name in DEGREES if name in self.members.columns]


class Log(NamedTuple):
    pairs: DataFrame  # distinct, and within the window
    scored: DataFrame | None  # its rows there, with score_k, if it has every arm's. They only show a change of ranker
    warnings: list[Notice]


def _read_log(request: Request, source: Source, cache: Cache) -> Log:
    config, edges, window = request.config, request.config.edges, edge_window(request.config, request.as_of)
    keys = [edges.producer, edges.consumer]
    table = read_table(request.spark, source, expect_edges(config), window.keeps if window else None)
    table.require({name: id_cure("edges", side, table.names) for side, name in zip(SIDES, keys, strict=True)})
    frame, inside, checks = table.frame, F.lit(True), []
    if window:
        table.require(
            {name: "Correct edges.time or edges.partition." for name in (edges.time, edges.partition) if name}
        )
        frame, inside, day = window.apply(table)
        checks = list(day.checks)
    ends = [table.id(name) for name in keys]
    checks += [Check(inside & each.failed, each.problem, each.cure, each.value) for end in ends for each in end.checks]
    checks = table.checks(checks)
    members = [
        F.when(table.is_row & inside, member_text(config, end.column, side)).alias(side)
        for side, end in zip(SIDES, ends, strict=True)
    ]
    counts = (
        F.count_if(table.is_row).alias("rows"),
        F.count_if(any_of([each.failed for each in checks])).alias("faults"),
    )
    merged = cache.persist(frame.groupBy(*members).agg(*counts))
    is_edge = F.col("producer") != F.col("consumer")
    rows, faults, size = merged.agg(F.sum("rows"), F.sum("faults"), F.count_if(is_edge)).collect()[0]
    if faults:
        raise InputError(*table.diagnose(frame, checks, keys))
    require_all_read(table.label, rows or 0, window.rows_to_read(table) if window else table.rows)
    if not size:
        cure = "Check --as-of, edges.time and edges.window_days." if window else "Check the file."
        raise InputError(f"{table.label}: has no edges{' in the window' if window else ''}. {cure}")
    pairs = merged.where(is_edge).select(*SIDES)
    if edges.undirected:
        pairs = pairs.union(pairs.select(*reversed(SIDES))).distinct()
    names, scored = [arm.score for arm in config.arms if arm.score and table.find(arm.score)], None
    if len(names) == len(config.arms):
        scores = [table.number(name).column.alias(f"score_{k}") for k, name in enumerate(names)]
        scored = frame.select(*members, *scores).where(is_edge)
    return Log(pairs, scored, list(table.warnings))


def _degrees(pairs: DataFrame) -> DataFrame:
    ends = pairs.select(F.posexplode(F.array(*SIDES)).alias("end", "member"))
    return ends.groupBy("member").agg(*(F.count_if(F.col("end") == k).alias(name) for k, name in enumerate(DEGREES)))


def read_members(request: Request, cache: Cache) -> Listed:
    """Read and check both tables, either of which may be absent, and give each member its cell."""
    config, scored, warnings = request.config, None, list[Notice]()
    roster = None if request.members is None else read_roster(request.spark, request.members, config, cache)
    if request.edges is not None:
        pairs, scored, warnings = _read_log(request, request.edges, cache)
        members = _degrees(pairs)
        if roster:
            members = members.join(roster.frame.select("member"), "member", "full").fillna(0, DEGREES)
    elif roster:
        members = roster.frame.select("member")
    else:
        raise InputError(
            "--members is missing. Placement needs a list of the members to analyse, from before the experiment. A log"
            " in --edges will do too."
        )
    return Listed(
        cache.persist(with_cell(members, F.col("member"), roster, config).drop("hash")),
        Assignment(table=bool(roster and roster.has_groups), clusters=bool(roster and roster.has_clusters)),
        [*warnings, *(roster.warnings if roster else ())],
        scored,
    )


# ----------------------------------------------------------------------------------------------------------------------
# The run.


@dataclass(frozen=True)
class PlacementPlan:
    listed: Listed
    manifest: PlacementManifest

    def carry_out(self, save: Save, scratch: str | None, cache: Cache) -> tuple[Tables, Manifest]:
        listed, cell = self.listed, F.col("cell")
        members = listed.members.select(
            "member",
            group_name(cell, "compensating").alias("group"),
            arm_name(self.manifest.config, cell).alias("arm"),
            *(["cluster"] if listed.assignment.clusters else []),
            *([(cell == POOL).alias("in_pool")] if listed.assignment.table else []),
            *listed.degrees,
        )
        progress.stage("Writing the members")
        saved = save("members", members, ["member"])
        if (written := saved.count()) != self.manifest.counts.members:
            raise AuditError(f"members/ has {written:,} rows, and should have {self.manifest.counts.members:,}.")
        if listed.scored is None:
            return {"members": saved}, self.manifest
        scores = [F.col(name) for name in listed.scored.columns if name not in SIDES]
        sample = save(SCORES, mean_scores(listed.scored, scores, written), ["key"])
        return {"members": saved, SCORES: sample}, self.manifest.model_copy(update={"has_scores": True})


def logged_scores(table: Callable[[str], DataFrame], manifest: Manifest) -> DataFrame | None:
    return table(SCORES) if SCORES in manifest.table_names else None


def _pool_share(consumers: dict[int, int], assignment: Assignment, config: Config) -> float:
    """Return the share of the consumers who are in the pool. Under the hash, that is each one's chance of it."""
    share = consumers.get(POOL, 0) / max(sum(consumers.values()), 1) if assignment.table else config.pool_width
    if share < 1e-9:
        cure = (
            'Put the consumers who are in no arm in the group "pool", in --members.'
            if assignment.table
            else "Leave compensation.rate and compensation.share unset, and keep the arms' shares well below 1 in all."
        )
        raise InputError(f"No consumer is in the pool, so no measured producer could be given its positions. {cure}")
    return share


def _require_shadows(config: Config, assignment: Assignment) -> None:
    without = [arm.name for arm in config.arms if not arm.shadow]
    if without and (assignment.clusters or not config.edges.bipartite):
        raise InputError(
            f'arm "{without[0]}" has no shadow share. Placement needs one, to tell what members gain from their own'
            " feeds from what they gain as producers. A third of the measured share is enough."
        )


def plan(request: Request, runs: list[Run], cache: Cache) -> PlacementPlan:
    """Check the input, and count the groups. `runs` are the experiment's earlier ones."""
    config = request.config
    progress.stage("Reading and checking the members")
    listed = read_members(request, cache)
    _require_shadows(config, listed.assignment)
    consumes = side_of(config, F.col("member")) == int(config.edges.bipartite)
    edges = F.sum(DEGREES[0]) if listed.degrees else F.lit(0)
    cells = listed.members.groupBy("cell").agg(F.count("*"), F.count_if(consumes), edges).collect()
    by_cell, consumers, outgoing = ({row[0]: row[k] for row in cells} for k in (1, 2, 3))
    groups = Groups(arms=group_sizes(by_cell, config), compensating=by_cell.get(POOL, 0), rest=by_cell.get(REST, 0))
    require_same_arms(runs, listed.members, listed.assignment, config)
    counts = {"members": sum(by_cell.values())} | ({"edges": sum(outgoing.values())} if listed.degrees else {})
    manifest = PlacementManifest(
        **opening_keys(config, request.as_of),
        assignment=listed.assignment,
        counts=PlacementCounts(**counts),
        groups=groups,
        pool_share=_pool_share(consumers, listed.assignment, config),
        warnings=enforce(listed.warnings, config.accept),
    )
    return PlacementPlan(listed, manifest)
