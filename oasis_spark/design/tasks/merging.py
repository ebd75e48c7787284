"""Both sides of the one shuffle of the edge table.

A shard receives all of its consumers' rows, so it can merge repeats, count their degrees and normalise scores. It is
also told which of its members were seen as producers, and so it knows every member whose home it is.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.design.tasks import signs
from oasis_spark.design.tasks.row_kinds import RowKind
from oasis_spark.groups.arrow_ids import TEXT, Ids, member_text
from oasis_spark.groups.cells import POOL, REST, arm_of, in_arm, is_measured
from oasis_spark.runtime.batches import by_number, columns, look_up, numbered, roomy, run_starts, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally

_COUNTED = ("kind", "day", "empty")  # these columns are only counted, and travel no further
_CARRIED = ("producer", "producer_cell", "producer_home", "same_cluster")
# An id that holds a capital, a blank or a letter beyond ASCII, or ends in .0, may be another's second spelling.
_ODD_SPELLING = r"[^!-@\[-~]|\.0+$"


def route(rows: pa.Table) -> Contents:
    """Edges go to their consumer's home, each producer's id to its own, and the counts of rows to shard 0."""
    kind = rows["kind"].to_numpy()
    is_edge = (kind == RowKind.KEPT) | (kind == RowKind.MIRROR)
    edges = rows.drop_columns([name for name in _COUNTED if name in rows.column_names])
    edges = edges if is_edge.all() else edges.filter(is_edge)
    cell, producer_home, consumer_home = columns(edges, "producer_cell", "producer_home", "consumer_home")
    producer_home = producer_home.astype(np.uint16)
    producer, producers = numbered(edges["producer"])
    seen = {"cell": by_number(producer, cell, len(producers)), TO: by_number(producer, producer_home, len(producers))}
    seen["rows"] = np.bincount(producer, None, len(producers))
    counts = {each.name: [count] for each, count in zip(RowKind, np.bincount(kind, None, len(RowKind)), strict=True)}
    counts["empty"] = [rows["empty"].to_numpy().sum() if "empty" in rows.column_names else np.int64(0)]
    by_day = np.bincount(rows["day"].to_numpy()[kind == RowKind.KEPT] if "day" in rows.column_names else kind[:0])
    days = np.flatnonzero(by_day)
    addresses = {"producer_home": producer_home, TO: consumer_home.astype(np.uint16)}
    return {
        "rows": with_columns(edges.drop_columns("consumer_home"), **addresses),
        "sightings": pa.table({"producer": producers, **seen}),
        "kinds": pa.table({**counts, TO: [0]}),
        "days": pa.table({"day": days, "rows": by_day[days], TO: np.zeros(len(days), np.int64)}),
    }


def route_listed(rows: pa.Table) -> Contents:
    return {"listed": rows}


def pair_keys(first: Ints, second: Ints) -> Ints:
    return first.astype(np.int64) << 32 | second


def distinct_codes(ids: Ids) -> Ints:
    """Numbers under 2^32 that tell the ids apart. Whole numbers that lie close enough together need no hashing."""
    if pa.types.is_integer(ids.type) and len(ids):
        values = ids.to_numpy()
        if int(values.max()) - int(least := values.min()) < 2**32:
            return values - least
    return numbered(ids)[0]


def _recent_exposure(rows: pa.Table, consumer: Ints, keys: Ints, scores: list[Floats]) -> Tally:
    """The exposure in the window's last days, and its part on pairs that the earlier rows lack.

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


def _edges(rows: pa.Table, everything: bool) -> tuple[pa.Table, pa.Table, Tally]:
    """One row for each edge that matters, in the order of their consumers. Also a row for each consumer."""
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
        tally |= signs.score_signs(arm, consumer, score, total, degree > 1)
    tally |= signs.placeholder_rows("consumer", consumers, np.bincount(consumer, None, count))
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
    tally |= signs.arms_that_differ(owner, [edges[f"p_{k}"] for k in range(len(scores))])
    by_consumer = pa.table({"consumer": consumers, "cell": cell, "degree": degree, "compensating": group == POOL})
    return pa.table(edges), by_consumer, tally


def _members(sightings: pa.Table, consumers: pa.Table, listed: pa.Table | None, bipartite: bool) -> pa.Table:
    """member, cell, cluster, consumer_degree, compensating and, for one that has an outgoing edge, `producer`."""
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
        **signs.id_ranges(members, {"producer": produces, "consumer": consumes}, shard),
        "producers": produces.sum(),
        "consumers": consumes.sum(),
        "on_both_sides": np.sum(produces & consumes),
        "odd_spellings": pc.match_substring_regex(members["member"], _ODD_SPELLING).to_numpy().sum(),
    }


def merge(shard: Shard, scanned: pa.Schema, bipartite: bool, everything: bool) -> Contents:
    """Unless `everything` is set, an edge is dropped if its consumer is `rest` and its producer is in no arm."""
    received = route(roomy(scanned.empty_table())) | shard
    edges, consumers, tally = _edges(received["rows"], everything)
    members = _members(received["sightings"], consumers, shard.get("listed"), bipartite)
    tally |= {name: received["kinds"][name].to_numpy().sum() for name in (*RowKind.__members__, "empty")}
    sighted, producers = numbered(received["sightings"]["producer"])
    rows = np.bincount(sighted, received["sightings"]["rows"].to_numpy(), len(producers)).astype(np.int64)
    tally |= signs.placeholder_rows("producer", producers, rows)
    by_day = np.bincount(*columns(received["days"], "day", "rows"))
    tally |= {("day", int(day)): int(by_day[day]) for day in np.flatnonzero(by_day)}
    in_pool = edges["consumer_cell"].to_numpy() == POOL
    return {
        "edges": edges.filter(~in_pool),
        "pool": edges.filter(in_pool),
        "members": members,
        "tally": tally | _member_tally(members, shard.number),
    }
