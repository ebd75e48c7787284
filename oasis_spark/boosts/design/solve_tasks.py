"""What executors run to solve the quadratic program."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.boosts.design.targets_tasks import variable_rows
from oasis_spark.boosts.solver.loop import SolverOptions, advance, solve_whole, step_among_partitions
from oasis_spark.boosts.solver.problem import Part
from oasis_spark.boosts.solver.targets import Bounds, unmeasured_base
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.groups.arrow_ids import block_keys
from oasis_spark.runtime.batches import by_number, columns, look_up, numbered, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard

# ----------------------------------------------------------------------------------------------------------------------
# The pool's variables on their way to the solver's partitions, and their values on the way back. No id travels.


@dataclass(frozen=True)
class Variables:
    """A shard's variables, in an order that a task finds again however its rows arrived."""

    rows: Ints  # in the pool
    rank: Ints  # of each one's consumer, by id
    producers: pa.Table  # each one's number, gap and mass


def find_variables(shard: Shard, consumer: Ints, consumers: pa.Array) -> Variables:
    rows = np.flatnonzero(variable_rows(shard["pool"]))
    producers = look_up(shard["pool"]["producer"].take(rows), shard["numbers"], "producer")
    rank = np.argsort(pc.sort_indices(consumers).to_numpy())[consumer[rows]]
    order = np.argsort(rank << 32 | producers["number"].to_numpy())
    return Variables(rows[order], rank[order], producers.take(order))


def to_solver(shard: Shard, partitions: int) -> Contents:
    pool = shard["pool"]
    consumer, consumers = numbered(pool["consumer"])
    found = find_variables(shard, consumer, consumers)
    owner = consumer[found.rows]
    key = block_keys(consumers)[owner]
    producer_cell, base = columns(pool, "producer_cell", "p_0")
    others = unmeasured_base(producer_cell, base, consumer, len(consumers))
    variables = {
        "key": key,
        "consumer": shard.number << 32 | found.rank,
        "position": np.arange(len(key), dtype=np.int32),
        "strength": pool["strength"].take(found.rows),
        "base": pool["p_0"].take(found.rows),
        "others": others[owner],
        **{name: found.producers[name] for name in ("number", "gap", "mass")},
        TO: key % partitions,
    }
    return {"variables": pa.table(variables)}


def in_solver_order(shard: Shard) -> pa.Table:
    """Sort the variables by their consumers' keys.

    Each consumer's variables are a run of rows or two, so only the runs are sorted.
    """
    variables = shard["variables"]
    key, consumer, position = columns(variables, "key", "consumer", "position")
    starts = np.flatnonzero(np.r_[True, (np.diff(consumer) != 0) | (np.diff(position) != 1)])
    order = np.lexsort((position[starts], consumer[starts], key[starts]))
    sizes = np.diff(np.r_[starts, len(key)])[order]
    return variables.take(np.repeat(starts[order] - (sizes.cumsum() - sizes), sizes) + np.arange(len(key)))


def addresses(variables: pa.Table) -> pa.Table:
    """Return where each value is to go back to."""
    return pa.table({"position": variables["position"], TO: (variables["consumer"].to_numpy() >> 32).astype(np.uint16)})


# ----------------------------------------------------------------------------------------------------------------------
# What an executor runs for one partition of the quadratic program.
#
# The problem is packed once, and never written again. An iteration reads it and the `point`, and writes the next point.

Piece = tuple[int, Ints, Floats]  # a partition's number, positions in one slice of the producers, and values


def pack(shard: Shard, bounds: Bounds) -> Contents:
    """Pack a partition's variables into arrays.

    `vector` is over the part's producers. Here it is the part's share of their gaps.
    """
    if not len(shard.get("variables", ())):
        return {}
    rows = in_solver_order(shard)
    part = Part.pack(*columns(rows, "consumer", "number", "strength", "base", "others", "mass"), bounds)  # type: ignore[call-arg]
    gap = by_number(part.producer, rows["gap"].to_numpy(), len(part.producers))
    return {"part": part, "addresses": addresses(rows), "vector": (part.producers, gap * part.share, 0.0)}


def solve_alone(shard: Shard, fixed: float, options: SolverOptions) -> Contents:
    x, outcome = solve_whole(shard["part"], shard["vector"][1], fixed, options)
    return {"values": with_columns(shard["addresses"], x=x), "outcome": outcome}


def step(shard: Shard, residual: Floats, momentum: float, options: SolverOptions, iteration: int) -> Contents:
    """Take one step, to the next `point`. The `vector` is now A(x − base), followed by the max_gain."""
    if "part" not in shard:
        return {}
    part = shard["part"]
    x, previous = columns(shard["point"], "x", "previous") if "point" in shard else (part.base, part.base)
    move = step_among_partitions(part, options, iteration)
    new, change, max_gain = advance(part, move, x, previous, residual[part.producers], momentum)
    return {"point": pa.table({"x": new, "previous": x}), "vector": (part.producers, change, max_gain)}


def addressed_point(shard: Shard) -> Contents:
    """Label the current point for a checkpoint, whose pieces may come back in any order."""
    if "point" not in shard:
        return {}
    size = len(shard["point"])
    return {"point": with_columns(shard["point"], row=np.arange(size), **{TO: np.full(size, shard.number)})}


def restored_point(shard: Shard) -> Contents:
    if not len(shard.get("point", ())):
        return {}
    return {"point": shard["point"].sort_by("row").drop_columns("row")}


def values(shard: Shard) -> Contents:
    return {"values": with_columns(shard["addresses"], x=shard["point"]["x"])} if "point" in shard else {}


def scatter(shard: Shard, cuts: Ints) -> list[tuple[int, Piece]]:
    """Cut the vector into slices of the producers. The max_gain rides along as one more entry after the last."""
    if "vector" not in shard:
        return []
    producers, vector, max_gain = shard["vector"]
    index, entries = np.r_[producers, cuts[-1] - 1], np.r_[vector, max_gain]
    ends, pieces = np.searchsorted(index, cuts), []
    for k in np.flatnonzero(np.diff(ends)):
        span = slice(ends[k], ends[k + 1])
        pieces.append((int(k), (shard.number, (index[span] - cuts[k]).astype(np.int32), entries[span])))
    return pieces


def gather(pieces: Iterable[tuple[int, Piece]], cuts: Ints) -> Iterator[tuple[int, Floats]]:
    """Add up each slice in the order of the partitions, whatever order they arrived in."""
    totals: dict[int, Floats] = {}
    for k, (_, positions, entries) in sorted(pieces, key=lambda piece: piece[1][0]):
        if k not in totals:
            totals[k] = np.zeros(cuts[k + 1] - cuts[k])
        totals[k][positions] += entries
    yield from totals.items()


def addressed_pieces(shard: Shard, cuts: Ints) -> Contents:
    """Cut the vector into slices, each of which is added up in a shard of its own."""
    pieces = scatter(shard, cuts)
    packed = pa.array([pickle.dumps(piece) for piece in pieces], pa.large_binary())
    return {"pieces": pa.table({"piece": packed, TO: np.array([k for k, _ in pieces], np.int64)})}


def gather_received(shard: Shard, cuts: Ints) -> list[tuple[int, Floats]]:
    pieces = shard["pieces"]["piece"].to_pylist() if "pieces" in shard else []
    return list(gather(map(pickle.loads, pieces), cuts))
