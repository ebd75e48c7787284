"""What executors run to build the graph.

These are functions of one shard's tables, in NumPy and Arrow, with no Spark. Each member has a shard, from a hash of
its id. An edge lives in its consumer's, so a shard holds whole consumers. After the one shuffle of the edges, only sums
for producers travel. A shard then has these tables:

    edges     one row for each pair
    pool      the edges into compensating consumers
    members   those whose shard this is
"""

import itertools
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.arrow_ids import TEXT, Ids, member_text
from oasis_spark.groups.cells import POOL, REST, arm_of, in_arm, is_measured
from oasis_spark.runtime.batches import by_number, columns, look_up, numbered, roomy, run_starts, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally

# ----------------------------------------------------------------------------------------------------------------------
# What a row of the user's edge table turns out to be.


class RowKind(IntEnum):
    KEPT = 0
    SELF_LOOP = 1
    OUTSIDE_WINDOW = 2
    NOT_AN_EDGE = 3  # it lacks an id or a time, which a check then reports
    FAULT = 4  # it fails a check
    SKIPPED = 5  # a blank, title or comment line
    MIRROR = 6  # the other direction of a kept row of an undirected graph
    TOO_WIDE = 7  # its ids are longer than the sharding guessed, so the table must be read again


# ----------------------------------------------------------------------------------------------------------------------
# Counts from one shard that show whether a log fits the method. `log_checks` judges their totals.

SAME = 1e-3  # of a consumer's attention. Two arms that move less than this differ by rounding alone
_FIRST = 1_000  # rows, which nearly always settle a question, and spare a pass over the others
_MOST_POSITION = 2**20
_PLACEHOLDERS = [
    *("undefined", "none", "null", "nil", "nan", "n/a", "<na>", "\\n", "unknown", "anonymous", "[object object]"),
    "00000000-0000-0000-0000-000000000000",
]
_PAIRED = 0.9  # how often a second position must come, for each first one


def arms_that_differ(consumer: Ints, p: list[Floats]) -> Tally:
    """Tally, for each pair of arms, whether some consumer's probabilities differ between them."""
    tally: Tally = {}
    for one, other in itertools.combinations(range(len(p)), 2):
        is_plain = np.any(np.abs(p[one][:_FIRST] - p[other][:_FIRST]) > 2 * SAME)
        differ = is_plain or np.any(np.bincount(consumer, np.abs(p[one] - p[other])) > 2 * SAME)
        tally["differ", one, other] = int(differ)
    return tally


def _are_whole(scores: Floats) -> bool:
    return bool(np.all((scores == np.floor(scores)) & (scores < _MOST_POSITION)))


def _count_positions(consumer: Ints, scores: Floats) -> tuple[int, int]:
    """Count the consumers who have several rows, and those of them whose scores could be the positions of whole lists.

    Such scores start at 0 or 1 and skip no number. None is commoner than the one before it, and the second is about as
    common as the first.
    """
    keys, times = np.unique(consumer.astype(np.int64) * _MOST_POSITION + scores.astype(np.int64), return_counts=True)
    owner, value = np.divmod(keys, _MOST_POSITION)
    is_first = run_starts(owner)
    is_second = np.r_[False, is_first[:-1]] & ~is_first
    before = np.r_[0, times[:-1]]
    follows = (value == np.r_[0, value[:-1]] + 1) & (times <= before) & (~is_second | (times >= _PAIRED * before))
    breaks = np.bincount(owner, np.where(is_first, value > 1, ~follows))
    has_second = np.bincount(owner, is_second) > 0
    return int(np.sum(np.bincount(owner, times) > 1)), int(np.sum(has_second & (breaks == 0)))


def score_signs(arm: int, consumer: Ints, scores: Floats, total: Floats, has_choice: Flags) -> Tally:
    """Tally the signs that one arm's scores are not what the method needs.

    `total` and `has_choice` have an entry for each consumer, and the second says that it has several edges. A score is
    NaN where a pilot did not run the arm.
    """
    is_blank, zeros = has_choice & (total == 0), np.flatnonzero(scores == 0)
    tally: Tally = {
        ("choosers", arm): np.sum(has_choice & ~np.isnan(total)),
        ("blank", arm): is_blank.sum(),
        ("zeros", arm): has_choice[consumer[zeros]].sum(),
        ("blank_zeros", arm): is_blank[consumer[zeros]].sum(),
    }
    first, known = scores[:_FIRST], ~np.isnan(total)
    if not _are_whole(first[~np.isnan(first)]):
        return tally | {("fractions", arm): 1}
    if not known.all():
        consumer, scores = consumer[known[consumer]], scores[known[consumer]]
    if not _are_whole(scores):
        return tally | {("fractions", arm): 1}
    if len(scores) and scores.min() < scores.max():
        tally["with_rows", arm], tally["with_positions", arm] = _count_positions(consumer, scores)
    else:
        tally["with_rows", arm] = np.sum(np.bincount(consumer) > 1)
    return tally


def placeholder_rows(side: str, ids: pa.Array, rows: Ints) -> Tally:
    """Count the rows of ids that stand for nobody. `rows` has the count for each of these distinct ids."""
    if pa.types.is_integer(ids.type):
        return {}
    found = np.flatnonzero(pc.is_in(pc.utf8_lower(pc.utf8_trim_whitespace(ids)), pa.array(_PLACEHOLDERS, ids.type)))
    return {("placeholder", side, ids[k].as_py().strip()): int(rows[k]) for k in found}


def id_ranges(members: pa.Table, sides: dict[str, Flags], shard: int) -> Tally:
    """Return each side's least and greatest id, if all are whole numbers.

    Totals add, so each shard has keys of its own.
    """
    ids = members["member"]
    if not pc.all(pc.match_substring_regex(ids, r"^(0|[1-9]\d{0,17})$"), min_count=0).as_py():
        return {"ids_of_text": 1}
    numbers, tally = ids.cast(pa.int64()).to_numpy(), dict[object, int]()
    for side, is_on_it in sides.items():
        if is_on_it.any():
            tally["least_id", side, shard] = int(numbers[is_on_it].min())
            tally["greatest_id", side, shard] = int(numbers[is_on_it].max())
    return tally


# ----------------------------------------------------------------------------------------------------------------------
# Both sides of the one shuffle of the edge table.
#
# A shard receives all of its consumers' rows, so it can merge repeats, count their degrees and normalise scores. It is
# also told which of its members were seen as producers, and so it knows every member whose shard it is.

_COUNTED = ("kind", "day", "empty")  # these columns are only counted, and travel no further
_CARRIED = ("producer", "producer_cell", "producer_shard", "same_cluster")
# Spark takes as long to hand over a byte as a long, so these columns of a row come packed in one, called `placed`.
PLACED = np.dtype(
    [
        ("producer_shard", "<u2"),
        ("consumer_shard", "<u2"),
        ("producer_cell", "i1"),
        ("consumer_cell", "i1"),
        ("kind", "<i2"),
    ]
)
# An id that holds a capital, a blank or a letter beyond ASCII, or ends in .0, may be another's second spelling.
_ODD_SPELLING = r"[^!-@\[-~]|\.0+$"


def route(rows: pa.Table) -> Contents:
    """Address each edge to its consumer's shard, each producer's id to its own, and the counts of rows to shard 0."""
    placed = rows["placed"].to_numpy().astype("<i8", copy=False).view(PLACED)
    rows = with_columns(rows.drop_columns("placed"), **{name: placed[name].copy() for name in PLACED.fields or ()})
    kind = rows["kind"].to_numpy()
    is_edge = (kind == RowKind.KEPT) | (kind == RowKind.MIRROR)
    edges = rows.drop_columns([name for name in _COUNTED if name in rows.column_names])
    edges = edges if is_edge.all() else edges.filter(is_edge)
    cell, producer_shard, consumer_shard = columns(edges, "producer_cell", "producer_shard", "consumer_shard")
    producer, producers = numbered(edges["producer"])
    seen = {"cell": by_number(producer, cell, len(producers)), TO: by_number(producer, producer_shard, len(producers))}
    seen["rows"] = np.bincount(producer, None, len(producers))
    counts = {each.name: [count] for each, count in zip(RowKind, np.bincount(kind, None, len(RowKind)), strict=True)}
    counts["empty"] = [rows["empty"].to_numpy().sum() if "empty" in rows.column_names else np.int64(0)]
    by_day = np.bincount(rows["day"].to_numpy()[kind == RowKind.KEPT] if "day" in rows.column_names else kind[:0])
    days = np.flatnonzero(by_day)
    return {
        "rows": with_columns(edges.drop_columns("consumer_shard"), **{TO: consumer_shard}),
        "sightings": pa.table({"producer": producers, **seen}),
        "kinds": pa.table({**counts, TO: [0]}),
        "days": pa.table({"day": days, "rows": by_day[days], TO: np.zeros(len(days), np.int64)}),
    }


def route_listed(rows: pa.Table) -> Contents:
    return {"listed": rows}


def pair_keys(first: Ints, second: Ints) -> Ints:
    return first.astype(np.int64) << 32 | second


def distinct_codes(ids: Ids) -> Ints:
    """Return numbers under 2^32 that tell the ids apart.

    Whole numbers that lie close enough together need no hashing.
    """
    if pa.types.is_integer(ids.type) and len(ids):
        values = ids.to_numpy()
        if int(values.max()) - int(least := values.min()) < 2**32:
            return values - least
    return numbered(ids)[0]


def _recent_exposure(rows: pa.Table, consumer: Ints, keys: Ints, scores: list[Floats]) -> Tally:
    """Return the exposure in the window's last days, and its part on pairs that the earlier rows lack.

    It is under the control or, where a pilot lacks that, under the arm that was served.
    """
    recent = rows["recent"].to_numpy()
    early = np.sort(keys[~recent])
    score = scores[0][recent]
    for other in scores[1:]:
        score = np.where(np.isnan(score), other[recent], score)
    total = np.bincount(consumer[recent], score)[consumer[recent]]
    exposure = np.divide(score, total, out=np.zeros(len(score)), where=np.isfinite(total) & (total > 0))
    if "strength" in rows.column_names:
        exposure *= rows["strength"].to_numpy()[recent]
    asked = np.argsort(keys[recent])  # a search in order stays within the processor's cache
    wanted = keys[recent][asked]
    new = asked[np.r_[early, -1][np.searchsorted(early, wanted)] != wanted]
    return {"early_rows": len(early), "recent_exposure": exposure.sum(), "new_exposure": exposure[new].sum()}


class Merged(NamedTuple):
    edges: pa.Table  # those that matter, in the order of their consumers
    consumers: pa.Table
    tally: Tally
    # For each of the log's rows:
    consumer: Ints
    edge: Ints  # −1 if it was dropped


def _edges(rows: pa.Table, everything: bool) -> Merged:
    """Merge the rows into one for each edge that matters."""
    consumer, consumers = numbered(rows["consumer"])
    keys, count = pair_keys(consumer, distinct_codes(rows["producer"])), len(consumers)
    pairs = np.sort(keys)
    degree = np.bincount(pairs[run_starts(pairs)] >> 32, None, count)
    producer_cell, cell = rows["producer_cell"].to_numpy(), by_number(consumer, rows["consumer_cell"].to_numpy(), count)
    has_measured_parent = np.zeros(count, bool)
    has_measured_parent[consumer[is_measured(producer_cell)]] = True
    group = np.where((cell == POOL) & ~has_measured_parent, REST, cell).astype(np.int8)

    # A null score, which is NaN here, belongs to an arm that a pilot did not run for this consumer.
    scores = columns(rows, *(name for name in rows.column_names if name.startswith("score_")))
    totals = [sums_by(consumer, score, count) for score in scores]
    tally: Tally = {"edges": degree.sum(), "overflows": np.isinf(totals).sum(), "compensating": np.sum(group == POOL)}
    tally |= {("even", arm): np.sum(total == 0) for arm, total in enumerate(totals)}
    for arm, (score, total) in enumerate(zip(scores, totals, strict=True)):
        tally |= score_signs(arm, consumer, score, total, degree > 1)
    tally |= placeholder_rows("consumer", consumers, np.bincount(consumer, None, count))
    if "recent" in rows.column_names:
        tally |= _recent_exposure(rows, consumer, keys, scores)

    chosen = np.flatnonzero(in_arm(producer_cell) | (group != REST)[consumer] | everything)
    chosen = chosen[np.argsort(keys[chosen])]
    is_first = run_starts(keys[chosen])
    first, edge = chosen[is_first], is_first.cumsum() - 1  # each edge's first row, and each chosen row's edge
    owner = consumer[first]
    edges = {name: rows[name].take(first) for name in _CARRIED if name in rows.column_names}
    edges |= {"consumer": consumers.take(owner), "consumer_cell": group[owner], "consumer_degree": degree[owner]}
    edges["strength"] = np.ones(len(first))
    if "strength" in rows.column_names:
        edges["strength"] = sums_by(edge, rows["strength"].to_numpy()[chosen], len(first)) / np.bincount(edge)
    for k, (score, total) in enumerate(zip(scores, totals, strict=True)):
        with np.errstate(invalid="ignore"):
            share = sums_by(edge, score[chosen], len(first)) / total[owner]
        edges[f"p_{k}"] = np.where(total[owner] == 0, 1 / degree[owner], share)
        tally["arm_edges", k] = np.sum(arm_of(producer_cell[first]) == k)
    tally |= arms_that_differ(owner, [edges[f"p_{k}"] for k in range(len(scores))])
    by_consumer = pa.table({"consumer": consumers, "cell": cell, "degree": degree, "compensating": group == POOL})
    of_row = np.full(len(rows), -1)
    of_row[chosen] = edge
    return Merged(pa.table(edges), by_consumer, tally, consumer, of_row)


def _members(sightings: pa.Table, consumers: pa.Table, listed: pa.Table | None, bipartite: bool) -> pa.Table:
    """Give each member of the shard one row.

    Its columns are member, cell, cluster, consumer_degree, compensating and, for one that has an outgoing edge,
    `producer`.
    """
    sighted, ids = numbered(sightings["producer"])
    cell = by_number(sighted, sightings["cell"].to_numpy(), len(ids))
    producers = pa.table({"member": member_text(ids, "producer", bipartite), "producer": ids, "cell": cell})
    consumers = with_columns(consumers, member=member_text(consumers["consumer"], "consumer", bipartite))
    sources = [producers, consumers] if listed is None else [producers, consumers, listed]
    named = pa.concat_tables(pa.table({"member": each["member"], "cell": each["cell"]}) for each in sources)
    number, members = numbered(named["member"])
    as_consumer = look_up(members, consumers.select(["member", "degree", "compensating"]), "member")
    return pa.table(
        {
            "member": members,
            "cell": by_number(number, named["cell"].to_numpy(), len(members)),
            "cluster": pa.nulls(len(members), TEXT)
            if listed is None
            else look_up(members, listed, "member")["cluster"],
            "producer": look_up(members, producers, "member")["producer"],
            "consumer_degree": as_consumer["degree"].fill_null(0),
            "compensating": as_consumer["compensating"].fill_null(False),
        }
    )


def _member_tally(members: pa.Table, shard: int) -> Tally:
    produces, consumes = members["producer"].is_valid().to_numpy(), members["consumer_degree"].to_numpy() > 0
    cells, sizes = np.unique(members["cell"].to_numpy(), return_counts=True)
    return {
        **{("cell", int(cell)): size for cell, size in zip(cells, sizes, strict=True)},
        **id_ranges(members, {"producer": produces, "consumer": consumes}, shard),
        "producers": produces.sum(),
        "consumers": consumes.sum(),
        "on_both_sides": np.sum(produces & consumes),
        "odd_spellings": pc.match_substring_regex(members["member"], _ODD_SPELLING).to_numpy().sum(),
    }


Ranker = Callable[[pa.Table, Merged], tuple[Contents, Tally]]


def merge(shard: Shard, scanned: pa.Schema, bipartite: bool, everything: bool, rank: Ranker | None = None) -> Contents:
    """Merge a shard's rows into edges and members.

    Unless `everything` is set, an edge is dropped if its consumer is `rest` and its producer is in no arm. `rank`
    takes what a replay needs from the rows, which are not kept.
    """
    received = route(roomy(scanned.empty_table())) | shard
    merged = _edges(received["rows"], everything)
    for_replay, of_requests = rank(received["rows"], merged) if rank else ({}, {})
    edges, tally = merged.edges, merged.tally | of_requests
    members = _members(received["sightings"], merged.consumers, shard.get("listed"), bipartite)
    tally |= {name: received["kinds"][name].to_numpy().sum() for name in (*RowKind.__members__, "empty")}
    sighted, producers = numbered(received["sightings"]["producer"])
    rows = np.bincount(sighted, received["sightings"]["rows"].to_numpy(), len(producers)).astype(np.int64)
    tally |= placeholder_rows("producer", producers, rows)
    by_day = np.bincount(*columns(received["days"], "day", "rows"))
    tally |= {("day", int(day)): int(by_day[day]) for day in np.flatnonzero(by_day)}
    in_pool = edges["consumer_cell"].to_numpy() == POOL
    return for_replay | {
        "edges": edges.filter(~in_pool),
        "pool": edges.filter(in_pool),
        "members": members,
        "tally": tally | _member_tally(members, shard.number),
    }


# ----------------------------------------------------------------------------------------------------------------------
# Degrees for a `score_sql` that uses them, from the bare pairs of ids, before any score exists.


def route_pairs(pairs: pa.Table) -> Contents:
    return {"pairs": with_columns(pairs, **{TO: pairs[TO].cast(pa.uint16())})}


def count(shard: Shard) -> Contents:
    """Count the degrees of the ids in this shard.

    The shard has all the pairs of its `own` ids, so their degrees are whole. Those of the `other` ids are parts.
    """
    if "pairs" not in shard:
        return {}
    pairs = shard["pairs"]
    both, (own, own_ids) = "other_shard" in pairs.column_names, numbered(pairs["own"])
    other, other_ids = numbered(pairs["other"]) if both else (distinct_codes(pairs["other"]), ())
    keys = np.sort(pair_keys(own, other))
    keys = keys[run_starts(keys)]
    found = {"degrees": pa.table({"id": own_ids, "degree": np.bincount(keys >> 32)})}
    if both:
        to = by_number(other, pairs["other_shard"].to_numpy(), len(other_ids))
        found["parts"] = pa.table({"id": other_ids, "degree": np.bincount(keys & 0xFFFFFFFF), TO: to})
    return found


def add_parts(shard: Shard) -> Contents:
    if "parts" not in shard:
        return {}
    number, ids = numbered(shard["parts"]["id"])
    degree = sums_by(number, shard["parts"]["degree"].to_numpy(), len(ids))
    return {"degrees": pa.table({"id": ids, "degree": degree.astype(np.int64)})}


def table(shard: Shard) -> pa.Table:
    return shard.get("degrees", pa.table({}))


def size(shard: Shard) -> dict[str, int]:
    return {"ids": len(table(shard))}
