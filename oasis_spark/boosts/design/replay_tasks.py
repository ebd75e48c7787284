"""What executors run to replay the log's requests. `replay` has the method.

A shard holds whole consumers, and so whole requests. It keeps two tables for the replay:

    halves     a row for each edge of a measured producer and each half of the log, with its probabilities and its
               attention under every arm
    requests   the candidates of compensating consumers' requests, each with its `edge`, which is a row of the pool
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pyarrow as pa

from oasis_spark.boosts.design import factors_tasks
from oasis_spark.boosts.design.graph_tasks import Merged, pair_keys
from oasis_spark.boosts.solver import targets
from oasis_spark.boosts.solver.ranking import Layout, Requests
from oasis_spark.boosts.solver.targets import Aiming, Bounds, NewEdgeRule, Terms, under_arm
from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.arrow_ids import jitter_draws
from oasis_spark.groups.cells import POOL, arm_of, arm_served, is_measured
from oasis_spark.runtime.batches import (
    by_number,
    columns,
    look_up,
    matrix,
    numbered,
    positions,
    run_starts,
    with_columns,
)
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, add

HALVES = 2
FITS = 1 + HALVES  # the run's own boosts, and then those that each half would give

# ----------------------------------------------------------------------------------------------------------------------
# While the log's rows are in their shard: each request is ranked under every arm, with no boosts.


def _as_requests(is_first: Flags, producer: Ints, layout: Layout) -> Requests:
    return Requests(np.r_[np.flatnonzero(is_first), len(is_first)], producer, layout)


def _deal(consumer: Ints, hashed: Ints) -> Ints:
    """Deal each consumer's requests to the two halves in turn. They come in the order of consumers, then of hashes."""
    first = np.maximum.accumulate(np.where(run_starts(consumer), np.arange(len(consumer)), 0))
    return (np.arange(len(consumer)) - first + hashed[first]) % HALVES


def _halves(
    edges: pa.Table, edge: Ints, consumer: Ints, half: Ints, scores: list[Floats], attention: list[Floats]
) -> pa.Table:
    """Sum up the measured producers' items. A consumer who is in only one half counts twice there."""
    owner, owners = consumer * HALVES + half, HALVES * (int(consumer.max(initial=0)) + 1)
    is_present = (np.bincount(owner, None, owners) > 0).reshape(-1, HALVES)
    weight = np.repeat(HALVES / np.maximum(is_present.sum(axis=1), 1), HALVES)
    items = np.flatnonzero(np.r_[is_measured(edges["producer_cell"].to_numpy()), False][edge])
    keys, first, row = np.unique(edge[items] * HALVES + half[items], return_index=True, return_inverse=True)
    found, own = {"half": keys % HALVES}, owner[items[first]]
    for k, (score, got) in enumerate(zip(scores, attention, strict=True)):
        total = sums_by(owner, score, owners)[own]
        found[f"p_{k}"] = weight[own] * sums_by(row, score[items], len(keys)) / np.where(total == 0, 1.0, total)
        found[f"attention_{k}"] = sums_by(row, got[items], len(keys))
    names = ["producer", "producer_shard", "producer_cell", "consumer_cell", "strength"]
    return with_columns(edges.select(names).take(keys // HALVES), **found)


def _recurs(edge: Ints, request: Ints) -> Flags:
    """Mark the items whose pair is in another request too."""
    seen = np.unique(pair_keys(edge, request)) >> 32
    return np.bincount(seen)[edge] > 1


def rank_requests(rows: pa.Table, merged: Merged, layout: Layout) -> tuple[Contents, Tally]:
    """Rank every request of a shard under each arm, and keep what the rest of the replay needs."""
    hashed = rows["request"].to_numpy().view(np.uint32)
    order = np.argsort(pair_keys(merged.consumer, hashed))
    consumer, hashed, edge = merged.consumer[order].astype(np.int64), hashed[order], merged.edge[order]
    is_first, producer = run_starts(pair_keys(consumer, hashed)), rows["candidate"].to_numpy()[order]
    request = is_first.cumsum() - 1
    half = _deal(consumer[is_first], hashed[is_first].astype(np.int64))[request]
    scores = [each[order] for each in matrix(rows, "score")]
    attention = list(map(_as_requests(is_first, producer, layout).attention, scores))

    in_pool = merged.edges["consumer_cell"].to_numpy() == POOL
    kept = np.flatnonzero(np.r_[in_pool, False][edge])
    requests = {
        "is_first": is_first[kept],
        "half": half[kept].astype(np.int8),
        "edge": (in_pool.cumsum() - 1)[edge[kept]].astype(np.int32),
        "candidate": producer[kept],
        "score": scores[0][kept],
        "recurs": _recurs(edge[kept], request[kept]),
    }
    tally = {
        "requests": is_first.sum(),
        "candidates": len(order),
        "pool_attention": attention[0][rows["consumer_cell"].to_numpy()[order] == POOL].sum(),
        "nudged_attention": _as_requests(is_first[kept], producer[kept], layout).nudged_attention(scores[0][kept]),
    }
    halves = _halves(merged.edges, edge, consumer, half, scores, attention)
    return {"halves": halves, "requests": pa.table(requests)}, tally


# ----------------------------------------------------------------------------------------------------------------------
# Each measured producer's attention with no boosts, and the factors that each half of the log would give it.

_NOT_SUMS = ("producer", "origin", "half")


def half_sums(shard: Shard, terms: Terms) -> Contents:
    """Sum over this shard's edges, for each measured producer and each half."""
    rows = shard["halves"]
    producer, ids = numbered(rows["producer"])
    strength, producer_cell, consumer_cell, half = columns(rows, "strength", "producer_cell", "consumer_cell", "half")
    attention = strength * matrix(rows, "attention")
    by_edge = targets.edge_terms(matrix(rows, "p"), strength, producer_cell, consumer_cell, terms) | {
        "at_launch": under_arm(attention, arm_of(producer_cell)),
        "unboosted": under_arm(attention, arm_served(consumer_cell)),
    }
    each = np.repeat(np.arange(len(ids)), HALVES)
    sums = {name: sums_by(producer * HALVES + half, term, len(each)) for name, term in by_edge.items()}
    places = {"origin": np.full(len(each), shard.number), "half": np.tile(np.arange(HALVES), len(ids))}
    to = by_number(producer, rows["producer_shard"].to_numpy(), len(ids))[each]
    return {"half_sums": pa.table({"producer": ids.take(each), **places, **sums, TO: to})}


def _by_half(rows: pa.Table, producers: pa.Table) -> list[dict[str, Floats]]:
    """Add up the shards' sums, with an entry for each of the producers."""
    slot = positions(rows["producer"], producers["producer"]) * HALVES + rows["half"].to_numpy()
    names = [name for name in rows.column_names if name not in _NOT_SUMS]
    sums = {name: sums_by(slot, rows[name].to_numpy(), HALVES * len(producers)) for name in names}
    return [{name: each[half::HALVES] for name, each in sums.items()} for half in range(HALVES)]


@dataclass(frozen=True)
class Steering:
    """How the run was made, so that it can be made again from half of the log."""

    aiming: Aiming
    new_edges: NewEdgeRule | None
    bounds: Bounds
    experiment: str
    jitter: float


def send_factors(shard: Shard, steering: Steering) -> Contents:
    """Answer each shard that sent a sum, with the producer's factors under each of the FITS.

    A half is not put through the solver. Its logged pairs all get the one factor that would close the producer's gap.
    """
    producers, sent = factors_tasks.measured_producers(shard), shard["half_sums"]
    arm, draws = arm_of(producers["cell"].to_numpy()), jitter_draws(steering.experiment, producers["member"])
    halves, factors = _by_half(sent, producers), {}
    for half, sums in enumerate(halves):
        gap, mass = steering.aiming.aims(sums, arm, steering.jitter * draws).gap, sums["mass"]
        factors[f"logged_{half}"] = (1 + gap / np.where(mass > 0, mass, np.inf)).clip(*steering.bounds[:2])
    whole = {name: producers[name].to_numpy() for name in halves[0] if name in producers.column_names}
    for fit, sums in enumerate([whole, *halves]):
        factors[f"new_{fit}"] = np.ones(len(arm))
        if rule := steering.new_edges:
            readings = targets.readings_of(sums, len(rule.shrinkage.shares))
            factors[f"new_{fit}"] = rule.factors(readings, sums["degree"], arm, draws)
    asked = sent.filter(sent["half"].to_numpy() == 0)
    answers = look_up(asked["producer"], pa.table({"producer": producers["producer"], **factors}), "producer")
    return {"factors": with_columns(answers, producer=asked["producer"], **{TO: asked["origin"]})}


# ----------------------------------------------------------------------------------------------------------------------
# The pool's requests with the boosts, and how far that leaves each producer from its launch.


def _moves(consumer: Ints, before: Floats, after: Floats) -> Tally:
    moved, whole = (np.bincount(consumer, each) for each in (np.abs(after - before) / 2, before))
    return factors_tasks.tally_moves(moved[whole > 0] / whole[whole > 0]) | {"moved": moved.sum()}


def rank_with_boosts(shard: Shard, layout: Layout, bounds: Bounds, pairs_return: bool) -> Contents:
    """Rank the pool's requests under each of the FITS, and send each measured producer what it gains in each half.

    Unless all pairs are taken to return, a pair has its own boost only if another request would have logged it.
    """
    pool, items = factors_tasks.serve(shard, bounds, new_edges=False)["served"], shard["requests"]
    is_first, half, edge, scores, recurs = columns(items, "is_first", "half", "edge", "score", "recurs")
    attention = partial(_as_requests(is_first, items["candidate"].to_numpy(), layout).attention, scores)
    factors = look_up(pool["producer"], shard["factors"], "producer")
    logged, new = (np.nan_to_num(matrix(factors, name), nan=1.0) for name in ("logged", "new"))
    logged = np.vstack([pool["boost"].to_numpy(), logged])
    before = attention()
    after = [attention(np.where(recurs | pairs_return, logged[fit, edge], new[fit, edge])) for fit in range(FITS)]

    producer, ids = numbered(pool["producer"])
    each, strength = np.repeat(np.arange(len(ids)), HALVES), pool["strength"].to_numpy()[edge]
    gains = {
        f"gain_{fit}": sums_by(producer[edge] * HALVES + half, strength * (got - before), len(each))
        for fit, got in enumerate(after)
    }
    to, cell = (by_number(producer, own, len(ids))[each] for own in columns(pool, "producer_shard", "producer_cell"))
    table = pa.table({"producer": ids.take(each), "half": np.tile(np.arange(HALVES), len(ids)), **gains, TO: to})
    consumer = numbered(pool["consumer"])[0][edge]
    return {"gains": table.filter(is_measured(cell)), "moves": _moves(consumer, before, after[0])}


def misses(shard: Shard) -> Tally:
    """Add up the measured producers' attention at launch, and their distances from it.

    Those are with no boosts and with the run's, over the whole log. They are also with each half's boosts, on its
    `own_half` and on the `other_half`.
    """
    producers = factors_tasks.measured_producers(shard)
    halves, gains = _by_half(shard["half_sums"], producers), _by_half(shard["gains"], producers)
    short = [sums["at_launch"] - sums["unboosted"] for sums in halves]
    tally: Tally = {
        "at_launch": sum(sums["at_launch"].sum() for sums in halves),
        "unsteered": np.abs(np.sum(short, axis=0)).sum(),
        "as_fitted": np.abs(np.sum(short, axis=0) - sum(each["gain_0"] for each in gains)).sum(),
    }
    for judged in range(HALVES):
        for fitted in range(HALVES):
            miss = np.abs(short[judged] - gains[judged][f"gain_{1 + fitted}"]).sum()
            tally = add(tally, {"own_half" if fitted == judged else "other_half": miss})
    return tally
