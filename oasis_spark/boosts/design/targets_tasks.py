"""What each member in an arm should get as a producer, and what it gets before any steering."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.boosts.solver import targets
from oasis_spark.boosts.solver.targets import Aiming, Shrinkage, sums_by_size
from oasis_spark.common.arrays import Flags, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.arrow_ids import jitter_draws
from oasis_spark.groups.cells import arm_of, in_arm, is_measured
from oasis_spark.runtime.batches import by_number, columns, look_up, matrix, numbered, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally

_NOT_SUMS = ("producer", "origin")


def variable_rows(edges: pa.Table) -> Flags:
    return targets.is_variable(*columns(edges, "producer_cell", "consumer_cell", "strength", "p_0"))


@np.errstate(over="ignore", invalid="ignore")  # the driver refuses sums that are not finite
def partial_sums(shard: Shard, terms: targets.Terms) -> Contents:
    """Sum over this shard's edges, for each of their producers that is in an arm."""
    edges = pa.concat_tables([shard["edges"], shard["pool"]]).drop_columns(["consumer", "consumer_degree"])
    edges = edges.filter(in_arm(edges["producer_cell"].to_numpy()))
    producer, ids = numbered(edges["producer"])
    strength, producer_cell, consumer_cell = columns(edges, "strength", "producer_cell", "consumer_cell")
    by_edge = targets.edge_terms(matrix(edges, "p"), strength, producer_cell, consumer_cell, terms)
    sums = {name: sums_by(producer, term, len(ids)) for name, term in by_edge.items()}
    shard_number = by_number(producer, edges["producer_shard"].to_numpy(), len(ids))
    return {
        "sums": pa.table(
            {"producer": ids, "origin": np.full(len(ids), shard.number, np.uint16), **sums, TO: shard_number}
        )
    }


def add_up(shard: Shard) -> Contents:
    """Add up the partial sums.

    `producers` has a row for every member in an arm, with or without an edge, in the order of their ids.
    """
    members, sums = shard["members"].select(["member", "producer", "cell"]), shard["sums"]
    members = members.filter(in_arm(members["cell"].to_numpy())).sort_by("member")
    row = pc.index_in(sums["producer"], members["producer"].combine_chunks()).to_numpy()
    names = [name for name in sums.column_names if name not in _NOT_SUMS]
    return {"producers": with_columns(members, **{n: sums_by(row, sums[n].to_numpy(), len(members)) for n in names})}


def class_sums(shard: Shard) -> Tally:
    producers = shard["producers"]
    return {"sums": sums_by_size(matrix(producers, "reading").T, producers["degree"].to_numpy())}


def stretched_totals(shard: Shard, shrinkage: Shrinkage, steepness: float) -> Tally:
    readings, degree = matrix(shard["producers"], "reading").T, shard["producers"]["degree"].to_numpy()
    return {"totals": targets.stretched_totals(shrinkage, readings, degree, steepness)}


@np.errstate(over="ignore", invalid="ignore")
def take_aim(shard: Shard, aiming: Aiming, experiment: str, jitter: float) -> Contents:
    """Add the fields of `Aims` to each producer's row."""
    producers = shard["producers"]
    sums = {name: producers[name].to_numpy() for name in producers.column_names if name not in ("member", "producer")}
    draws, steerable = np.zeros(len(producers)), sums["variables"] > 0
    if jitter:  # a draw costs a hash in Python, so it is made only where it is used
        draws[steerable] = jitter_draws(experiment, producers["member"].filter(steerable))
    aims = aiming.aims(sums, arm_of(sums["cell"]), jitter * draws)
    return {"producers": with_columns(producers, **aims._asdict())}


@np.errstate(over="ignore")
def problem_size(shard: Shard) -> Tally:
    cell, variables, gap, target = columns(shard["producers"], "cell", "variables", "gap", "target")
    steerable, stuck = variables > 0, is_measured(cell) & (variables == 0)
    return {
        ("producers", shard.number): steerable.sum(),
        "variables": variables.sum(),
        "unreachable": np.sum(gap[stuck] ** 2 > 0),
        "steerable_start": np.sum(gap[steerable] ** 2),
        "fixed": np.sum(gap[stuck] ** 2),
        "overflows": np.sum(is_measured(cell) & ~np.isfinite(target)),
    }


def reply(shard: Shard, offsets: Ints) -> Contents:
    """Answer each shard that sent a sum.

    It gets the producer's degree and, if it has a variable there, what the solver needs.

    The solver numbers the producers that have a variable. `offsets` says where each shard's numbers start.
    """
    sums, producers = shard["sums"], shard["producers"]
    number = offsets[shard.number] + np.cumsum(producers["variables"].to_numpy() > 0) - 1
    known = with_columns(producers.select(["producer", "degree", "gap", "mass"]), number=number)
    replies = with_columns(look_up(sums["producer"], known, "producer"), producer=sums["producer"], to=sums["origin"])
    return {
        "degrees": replies.select(["producer", "degree", TO]),
        "numbers": replies.drop_columns("degree").filter(sums["variables"].to_numpy() > 0),
    }
