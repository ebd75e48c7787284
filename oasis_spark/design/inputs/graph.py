"""The graph: one row for each edge, with its probability under every arm, and counts of what was read."""

import datetime as dt
import math
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from oasis_spark.config import Config
from oasis_spark.design.inputs.edges import (
    EdgeTable,
    read_edges,
)
from oasis_spark.design.inputs.id_checks import id_warnings
from oasis_spark.design.inputs.log_checks import log_warnings
from oasis_spark.design.inputs.sharding import Sharding
from oasis_spark.design.inputs.shuffle import shuffle_edges
from oasis_spark.design.tasks import outputs
from oasis_spark.design.tasks.row_kinds import RowKind
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Assignment, GraphCounts
from oasis_spark.groups.cells import REST, arm_of, cell_count
from oasis_spark.groups.ids import SIDES
from oasis_spark.notices import Notice
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.tables.reader import Source
from oasis_spark.tables.roster import Roster, read_roster


@dataclass(frozen=True)
class Request:
    spark: SparkSession
    edges: Source
    members: Source | None
    config: Config
    as_of: dt.date


@dataclass(frozen=True)
class Graph:
    """A checked edge table. `design.tasks` says what the shards hold."""

    config: Config
    sharding: Sharding
    id_type: T.DataType
    bulk: Shards  # these two are as in `Shuffled`
    light: Shards
    by_cell: dict[int, int]
    compensating: int
    counts: GraphCounts
    roster: Roster | None
    new_share: float | None  # of the exposure in the window's last days, on pairs that its other days lack
    warnings: list[Notice]

    @cached_property
    def edges(self) -> DataFrame:
        """Those whose consumer is outside `rest` or whose producer is in an arm, or else all of them."""
        numbers = ["strength", *(f"p_{k}" for k in range(len(self.config.arms)))]
        types = dict.fromkeys(SIDES, self.id_type) | dict.fromkeys(numbers, T.DoubleType())
        return self.bulk.frame(outputs.graph_edges, types | {"consumer_degree": T.LongType()})

    @cached_property
    def members(self) -> DataFrame:
        return _members_frame(self.light)

    @cached_property
    def measured_pool(self) -> DataFrame:
        """The edges from measured producers to the pool, with ids as text."""
        types = dict.fromkeys(SIDES, T.StringType()) | dict.fromkeys(("strength", "p_0"), T.DoubleType())
        return self.light.frame(outputs.measured_pool, types)

    @property
    def size(self) -> int:
        return sum(self.by_cell.values())

    @property
    def assignment(self) -> Assignment:
        roster = self.roster
        return Assignment(table=bool(roster and roster.has_groups), clusters=bool(roster and roster.has_clusters))

    def arm_size(self, arm: int) -> int:
        return sum(size for cell, size in self.by_cell.items() if arm_of(cell) == arm)


def _members_frame(light: Shards) -> DataFrame:
    return light.frame(itemgetter("members"), {"member": T.StringType(), "cell": T.IntegerType()})


def _new_share(tally: Tally) -> float | None:
    if tally["early_rows"] and 0 < tally["recent_exposure"] < math.inf:
        return float(tally["new_exposure"] / tally["recent_exposure"])
    return None


def _require_edges(tally: Tally, config: Config, as_of: dt.date, label: str) -> None:
    if tally[RowKind.KEPT.name]:
        return
    outside, loops = int(tally[RowKind.OUTSIDE_WINDOW.name]), int(tally[RowKind.SELF_LOOP.name])
    start = as_of - dt.timedelta(days=config.edges.window_days)
    window = f" in the window from {start} up to {as_of}" if config.edges.time else ""
    cure = "Check --as-of, edges.time and edges.window_days." if window else "Check the file."
    raise InputError(
        f"{label}: has no edges{window} ({outside + loops:,} rows read, {outside:,} outside the window, "
        f"{loops:,} self-loops). {cure}"
    )


def _rows_read(tally: Tally) -> int:
    return sum(int(tally[kind.name]) for kind in (RowKind.KEPT, RowKind.OUTSIDE_WINDOW, RowKind.SELF_LOOP))


def _counts(tally: Tally, members: int, roster: Roster | None, config: Config) -> GraphCounts:
    rows, edges = {kind: int(tally[kind.name]) for kind in RowKind}, int(tally["edges"])
    optional: dict[str, Any] = {}  # the manifest has these keys only where they apply
    if config.edges.missing_score:
        optional["rows_with_empty_score"] = int(tally["empty"])
    if roster:
        optional["member_rows_read"] = roster.rows_read
        optional["member_rows_merged"] = roster.rows_read - roster.size
        optional["member_lines_skipped"] = roster.lines_skipped
    return GraphCounts(
        rows_read=_rows_read(tally),
        lines_skipped=rows[RowKind.SKIPPED],
        rows_outside_window=rows[RowKind.OUTSIDE_WINDOW],
        self_loops=rows[RowKind.SELF_LOOP],
        rows_merged=rows[RowKind.KEPT] + rows[RowKind.MIRROR] - edges,
        edges=edges,
        members=members,
        arm_edges={name: int(tally["arm_edges", arm]) for arm, name in enumerate(config.arm_names)},
        even_consumers={name: int(tally["even", arm]) for arm, name in enumerate(config.arm_names)},
        **optional,
    )


def build_graph(
    source: EdgeTable, roster: Roster | None, config: Config, as_of: dt.date, cache: Cache, everything: bool
) -> Graph:
    """Check every row, assign members, count degrees, and turn scores into probabilities."""
    shuffled = shuffle_edges(source, roster, config, cache, everything)
    tally, label = shuffled.tally, source.table.label
    require_all_read(label, _rows_read(tally), source.rows_expected)
    _require_edges(tally, config, as_of, label)
    by_cell = {cell: int(tally["cell", cell]) for cell in range(REST, cell_count(len(config.arms)))}
    counts = _counts(tally, sum(by_cell.values()), roster, config)
    return Graph(
        config=config,
        sharding=shuffled.sharding,
        id_type=shuffled.id_type,
        bulk=shuffled.bulk,
        light=shuffled.light,
        by_cell=by_cell,
        compensating=int(tally["compensating"]),
        counts=counts,
        roster=roster,
        new_share=_new_share(tally),
        warnings=[
            *source.table.warnings,
            *(roster.warnings if roster else ()),
            *id_warnings(partial(_members_frame, shuffled.light), tally, counts.members, roster, config, label),
            *log_warnings(tally, config, as_of, label),
        ],
    )


def read_graph(request: Request, cache: Cache, everything: bool = False) -> Graph:
    """Read and check both tables, and report the problems of both together."""
    spark, config, roster = request.spark, request.config, None
    problems: list[str] = []
    try:
        roster = read_roster(spark, request.members, config, cache) if request.members is not None else None
    except InputError as error:
        if config.pilot:
            raise  # which scores may be missing depends on the groups
        problems += error.problems
    try:
        source = read_edges(spark, request.edges, config, request.as_of, cache)
        graph = build_graph(source, roster, config, request.as_of, cache, everything)
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*problems)
    return graph
