"""From the edge table to the graph: one row for each edge, with its probability under every arm."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import itemgetter
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import LongType, StringType

from oasis_spark.boosts.design import factors_tasks, graph_tasks, replay_tasks
from oasis_spark.boosts.design.edges import (
    CONSUMER,
    COPY,
    DAY,
    PRODUCER,
    REQUEST,
    STATE,
    EdgeTable,
    read_edges,
    recent_days,
    score_checks,
    score_label,
)
from oasis_spark.boosts.design.graph_tasks import RowKind
from oasis_spark.boosts.design.log_checks import id_warnings, log_warnings
from oasis_spark.boosts.manifest import GraphCounts
from oasis_spark.boosts.solver.ranking import Layout, steepness
from oasis_spark.common import progress
from oasis_spark.config import Config
from oasis_spark.design.plan import Request
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Assignment
from oasis_spark.groups.cells import REST, arm_of, cell_count
from oasis_spark.groups.columns import SIDES, assignment_hash, member_text, served_arm_index
from oasis_spark.notices import Notice
from oasis_spark.runtime.failures import require_all_read
from oasis_spark.runtime.memory import Cache, broadcast_if_small
from oasis_spark.runtime.shards.gathering import scan
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import TO, Tally
from oasis_spark.tables.roster import Roster, read_roster, roster_cells, with_cell
from oasis_spark.tables.table import Check, Value, any_of

# ----------------------------------------------------------------------------------------------------------------------
# How many shards an edge table needs, from its number of rows and the length of its ids. No result depends on it.

SHARD_BYTES = 64_000_000  # of rows, which one Python worker unpacks at a time
_MOST_SHARDS = 2**16 - 1  # a shard's number travels in two bytes
_FILE_ROWS = 2_000_000
_FIRST_ROWS = 2_000
_LONG_IDS = 32  # bytes of two ids


@dataclass(frozen=True)
class Sharding:
    shards: int
    mean_bytes: float  # of a row
    most_bytes: int
    id_limit: int | None = None  # where the ids' length was guessed: a row with more `id_bytes` must not be sent

    def shard_of(self, hashed: Column) -> Column:
        return F.pmod(hashed, F.lit(self.shards)).cast("int")

    def files(self, rows: int) -> int:
        """Choose the number of files for a table that is too small to need one for each shard."""
        return min(self.shards, 1 + rows // _FILE_ROWS)


def id_bytes() -> Column:
    """Return the length in bytes of a row's two ids, where they are text."""
    return F.coalesce(F.octet_length(PRODUCER), F.lit(0)) + F.coalesce(F.octet_length(CONSUMER), F.lit(0))


def _one_long_length(rows: DataFrame) -> int | None:
    """Return the bytes of ids in each of the first rows, if those are all alike and long, as UUIDs and digests are."""
    lengths = {length for [length] in rows.select(id_bytes()).take(_FIRST_ROWS)}
    return min(lengths) if len(lengths) == 1 and min(lengths) >= _LONG_IDS else None


def shardings(source: EdgeTable, config: Config, listed_bytes: int) -> Iterator[Sharding]:
    """Yield the ways to shard the edges, to be tried in turn.

    Only the last is sure to fit. `listed_bytes` is the size of the table of members.
    """
    rows = source.rows
    fixed = 20 + 8 * len(config.arms)  # two ids or their offsets, the cells, the producer's shard, and the scores
    fixed += 8 if config.edges.request else 0
    known = None if source.table.rows is None else source.table.rows * (2 if config.edges.undirected else 1)

    def sharding(count: int, text: int, longest: int, id_limit: int | None = None) -> Sharding:
        shards = math.ceil((count * fixed + text + listed_bytes) / SHARD_BYTES)
        return Sharding(min(max(shards, 1), _MOST_SHARDS), fixed + text / max(count, 1), fixed + longest, id_limit)

    if not isinstance(rows.schema[PRODUCER].dataType, StringType):
        yield sharding(rows.count() if known is None else known, 0, 0)
        return
    # To measure every id takes a tenth of a design's time. The count of degrees comes before any check of a guess.
    if known and not source.degrees_used and (length := _one_long_length(rows)):
        limit = length + length // 2
        yield sharding(known, known * length, limit, id_limit=limit)
    yield sharding(*(n or 0 for n in rows.agg(F.count("*"), F.sum(id_bytes()), F.max(id_bytes())).collect()[0]))


# ----------------------------------------------------------------------------------------------------------------------
# The degrees that a `score_sql` uses. They take a pass of their own, over the bare pairs of ids.

_ENDS = {"producer_degree": (PRODUCER, CONSUMER), "consumer_degree": (CONSUMER, PRODUCER)}


def with_degrees(source: EdgeTable, sharding: Sharding, cache: Cache) -> DataFrame:
    rows, names = source.rows, sorted(source.degrees_used)
    if not names:
        return rows
    own, other = _ENDS[names[0]]
    columns = [F.col(own).alias("own"), F.col(other).alias("other"), sharding.shard_of(F.xxhash64(own)).alias(TO)]
    if len(names) > 1:
        columns.append(sharding.shard_of(F.xxhash64(other)).alias("other_shard"))
    pairs = rows.where(F.col(STATE) == RowKind.KEPT.value).select(*columns)
    scanned = scan(pairs, graph_tasks.route_pairs, sharding.mean_bytes, sharding.most_bytes)
    counted = scanned.shuffle(sharding.shards).map(graph_tasks.count).persist(cache)
    for name in names:
        end, found = _ENDS[name][0], counted
        if end != own:
            found = counted.select("parts").shuffle(sharding.shards).map(graph_tasks.add_parts).persist(cache)
        table = found.frame(graph_tasks.table, {"id": rows.schema[end].dataType, "degree": LongType()})
        size = found.total(graph_tasks.size)["ids"]
        rows = rows.join(broadcast_if_small(table.toDF(end, name), size, sharding.mean_bytes), end, "left")
    return rows


# ----------------------------------------------------------------------------------------------------------------------
# The one shuffle of the edge table: its rows are checked and scored, and go to shards of whole consumers.

_ID = {"producer": PRODUCER, "consumer": CONSUMER}


def _scored(rows: DataFrame, source: EdgeTable, roster: Roster | None, config: Config) -> tuple[DataFrame, list[Check]]:
    """Add both ends' cells and clusters and each arm's score, and return every check that a row must pass."""
    for side, end in _ID.items():
        rows = with_cell(rows, member_text(config, F.col(end), side), roster, config, prefix=f"_oasis_{side}_")
    serves, checks, scores = served_arm_index(F.col("_oasis_consumer_cell")), list(source.checks), {}
    empty = []
    for k, (arm, score) in enumerate(zip(config.arms, source.scores, strict=True)):
        # After a pilot, an arm's score counts only on the rows of consumers that it serves.
        needed = (F.col(STATE) == RowKind.KEPT.value) & (serves == k if config.pilot else F.lit(True))
        empty.append(needed & source.empty[k])
        value = F.when(source.empty[k], 0.0).otherwise(score.column) if config.edges.missing_score else score.column
        scores[f"_oasis_score_{k}"] = F.when(needed, value)
        checks += score_checks(Value(F.col(f"_oasis_score_{k}"), score.checks), needed, arm, config)
    if config.edges.missing_score:
        scores["_oasis_empty"] = any_of(empty) & ~F.col(COPY)
    return rows.withColumns(scores), source.table.checks(checks)


def _packed(small: dict[str, Column]) -> Column:
    """Put each column's bits where `graph_tasks.PLACED` has them. A row that is no edge may have nulls."""
    parts = []
    for name, (kind, offset, *_) in (graph_tasks.PLACED.fields or {}).items():
        bits = F.coalesce(small[name].cast("long"), F.lit(0)).bitwiseAND(256**kind.itemsize - 1)
        parts.append(F.shiftleft(bits, 8 * offset))
    return reduce(lambda one, other: one.bitwiseOR(other), parts)


def _to_shuffle(
    rows: DataFrame, checks: list[Check], source: EdgeTable, config: Config, sharding: Sharding, clustered: bool
) -> DataFrame:
    def both(name: str) -> list[Column]:
        return [F.col(f"_oasis_{side}_{name}") for side in _ID]

    cells, clusters = both("cell"), both("cluster")
    kind = (
        F.when(any_of([check.failed for check in checks]), RowKind.FAULT.value)
        .when(source.table.is_skipped, RowKind.SKIPPED.value)
        .when(F.col(COPY), RowKind.MIRROR.value)
        .otherwise(F.col(STATE))
    )
    ids = {side: F.col(end) for side, end in _ID.items()}
    if sharding.id_limit:
        fits = id_bytes() <= sharding.id_limit
        kind = F.when(fits, kind).otherwise(RowKind.TOO_WIDE.value)
        ids = {side: F.when(fits, column) for side, column in ids.items()}
    small = {"kind": kind}
    for side, cell, hashed in zip(_ID, cells, both("hash"), strict=True):
        small |= {f"{side}_cell": cell, f"{side}_shard": sharding.shard_of(hashed)}
    columns = [_packed(small).alias("placed"), *(column.alias(side) for side, column in ids.items())]
    if clustered:
        columns.append(((clusters[0] == clusters[1]) & (cells[0] == cells[1])).alias("same_cluster"))
    if config.edges.time:
        day = F.when(F.col(STATE) == RowKind.KEPT.value, F.col(DAY)).otherwise(0)
        columns.append(day.cast("int").alias("day"))
        if recent_days(config):  # the window's last days, which are compared with the others to find new edges
            columns.append((day >= config.edges.window_days - recent_days(config)).alias("recent"))
    if config.edges.request:
        hashes = {"request": F.col(REQUEST), "candidate": F.xxhash64(REQUEST, "_oasis_producer_hash")}
        columns += [F.shiftright(hashed, 32).cast("int").alias(name) for name, hashed in hashes.items()]
    if config.edges.missing_score:
        columns.append(F.col("_oasis_empty").alias("empty"))
    if config.edges.strength:
        columns.append(source.strength.alias("strength"))
    return rows.select(*columns, *(F.col(f"_oasis_score_{k}").alias(f"score_{k}") for k in range(len(config.arms))))


def _layout(config: Config) -> Layout:
    """Return the feed's layout. A position with no attention is one that no candidate fills, such as an ad's."""
    return Layout(tuple(filter(None, config.edges.by_position)), config.edges.producer_cap)


def _merged(rows: DataFrame, roster: Roster | None, config: Config, sharding: Sharding, everything: bool) -> Shards:
    received = scan(rows, graph_tasks.route, sharding.mean_bytes, sharding.most_bytes).shuffle(sharding.shards)
    if roster:
        to = sharding.shard_of(assignment_hash(config.name, F.col("member")))
        listed = roster_cells(roster, config).select("member", F.col("cell").cast("byte"), "cluster", to.alias(TO))
        scanned = scan(listed, graph_tasks.route_listed, roster.mean_bytes, roster.most_bytes)
        received = received.zip_with(scanned.shuffle(sharding.shards))
    schema, bipartite = to_arrow_schema(rows.schema), config.edges.bipartite
    rank = partial(replay_tasks.rank_requests, layout=_layout(config)) if config.edges.request else None
    return received.map(
        partial(graph_tasks.merge, scanned=schema, bipartite=bipartite, everything=everything, rank=rank)
    )


@contextmanager
def _refusing_failed_scores(label: str, config: Config) -> Iterator[None]:
    try:
        yield
    except (PySparkException, Py4JJavaError) as error:
        # Under ANSI mode, an expression that would otherwise give no value raises an error.
        cause = re.search(r"\[(\w+_BY_ZERO|\w*OVERFLOW\w*|CAST_INVALID_INPUT|INVALID_ARRAY\w*)\][^.\n]*", str(error))
        labels = " or ".join(score_label(arm) for arm in config.arms if arm.score_sql)
        if cause and labels:
            raise InputError(
                f"{label}: {labels} fails on some row: {cause[0]}. Make it give a number on every row."
            ) from None
        raise


@dataclass(frozen=True)
class Shuffled:
    """The edge table's rows in their consumers' shards. `graph_tasks` says what those hold."""

    sharding: Sharding
    id_type: T.DataType
    bulk: Shards  # edges, pool and members, and any tables for a replay
    light: Shards  # the pool and the members alone, for the steps that need not read the others
    tally: Tally


def _faults(rows: DataFrame, checks: list[Check], source: EdgeTable, config: Config) -> list[str]:
    """Describe each check that some row fails.

    A row of an undirected graph is named as it was written, unless only its mirror is at fault.
    """
    keys = [config.edges.producer, config.edges.consumer]
    as_written = source.table.diagnose(rows.where(~F.col(COPY)), checks, keys)
    return list(dict.fromkeys(as_written or source.table.diagnose(rows, checks, keys)))


def shuffle_edges(source: EdgeTable, roster: Roster | None, config: Config, cache: Cache, everything: bool) -> Shuffled:
    """Send each row to its consumer's shard, and refuse any rows that fail a check."""
    label = source.table.label
    for sharding in shardings(source, config, int(roster.size * roster.mean_bytes) if roster else 0):
        rows, checks = _scored(with_degrees(source, sharding, cache), source, roster, config)
        scanned = _to_shuffle(rows, checks, source, config, sharding, clustered=bool(roster and roster.has_clusters))
        with _refusing_failed_scores(label, config):
            attempt = Cache()
            bulk = _merged(scanned, roster, config, sharding, everything).persist(attempt)
            light = bulk.select("pool", "members", "tally").persist(attempt)
            cache.adopt(attempt)
            tally: Tally = Counter(light.total(itemgetter("tally")))
        if not tally[RowKind.TOO_WIDE.name]:
            break
        progress.note(f"{label}: some ids are much longer than the first ones, so it is read again.")
        attempt.release()
    if tally[RowKind.FAULT.name]:
        raise InputError(*_faults(rows, checks, source, config))
    if tally["overflows"]:
        raise InputError(f"{label}: a consumer's scores add up to more than a number can hold. Scale them down.")
    return Shuffled(sharding, scanned.schema["producer"].dataType, bulk, light, tally)


# ----------------------------------------------------------------------------------------------------------------------
# The graph: one row for each edge, with its probability under every arm, and counts of what was read.


LEAST_CANDIDATES = 1.5  # in the average request
_RETURNS = 1.02  # requests for each consumer


@dataclass(frozen=True)
class Ranked:
    """What sorting the log's requests has shown, before there are any boosts."""

    layout: Layout
    requests: int
    candidates: float  # in the average request
    steepness: float
    pool_attention: float
    has_returns: bool  # some consumers made several requests


def _ranked(tally: Tally, config: Config, label: str) -> Ranked | None:
    if not config.edges.request:
        return None
    requests = int(tally["requests"])
    if (candidates := tally["candidates"] / requests) < LEAST_CANDIDATES:
        raise InputError(
            f'{label}: by "{config.edges.request}", a request has only {candidates:.1f} rows on average, so there is'
            " nothing to sort. Set edges.request to a column that all of a request's candidates share, or unset it."
        )
    slope, has_returns = steepness(tally["nudged_attention"]), requests >= _RETURNS * tally["consumers"]
    return Ranked(
        _layout(config), requests, float(candidates), slope, float(tally["pool_attention"]), bool(has_returns)
    )


@dataclass(frozen=True)
class Graph:
    """A checked edge table. `graph_tasks` says what the shards hold."""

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
    ranked: Ranked | None  # with `edges.request`
    warnings: list[Notice]

    @cached_property
    def edges(self) -> DataFrame:
        """Return the edges that the graph holds.

        Unless it holds all, those are the ones whose consumer is outside `rest` or whose producer is in an arm.
        """
        numbers = ["strength", *(f"p_{k}" for k in range(len(self.config.arms)))]
        types = dict.fromkeys(SIDES, self.id_type) | dict.fromkeys(numbers, T.DoubleType())
        return self.bulk.frame(factors_tasks.graph_edges, types | {"consumer_degree": T.LongType()})

    @cached_property
    def members(self) -> DataFrame:
        return _members_frame(self.light)

    @cached_property
    def measured_pool(self) -> DataFrame:
        """Return the edges from measured producers to the pool, with ids as text."""
        types = dict.fromkeys(SIDES, T.StringType()) | dict.fromkeys(("strength", "p_0"), T.DoubleType())
        return self.light.frame(factors_tasks.measured_pool, types)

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
        ranked=_ranked(tally, config, label),
        warnings=[
            *source.table.warnings,
            *(roster.warnings if roster else ()),
            *id_warnings(partial(_members_frame, shuffled.light), tally, counts.members, roster, config, label),
            *log_warnings(tally, config, as_of, label),
        ],
    )


def read_graph(request: Request, cache: Cache, everything: bool = False) -> Graph:
    """Read and check both tables, and report the problems of both together.

    With `everything`, the graph has all the edges, and is not for a design. So its requests are not replayed.
    """
    spark, config, roster = request.spark, request.config, None
    if everything:
        config = config.model_copy(update={"edges": config.edges.model_copy(update={"request": None})})
    if request.edges is None:
        raise InputError("--edges is missing. Boosts are designed from a log of edges, with each ranker's score.")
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
