"""What executors run to work out the boosts and the rows of a run's tables."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.boosts.design.audit_tasks import Promises, inspect
from oasis_spark.boosts.design.solve_tasks import find_variables
from oasis_spark.boosts.design.targets_tasks import variable_rows
from oasis_spark.boosts.solver import targets
from oasis_spark.boosts.solver.targets import Bounds, NewEdgeRule, under_arm
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.arrow_ids import TEXT, jitter_draws
from oasis_spark.groups.cells import POOL, arm_of, arm_served, in_arm, is_measured
from oasis_spark.runtime.batches import by_number, columns, look_up, matrix, numbered, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, add

# ----------------------------------------------------------------------------------------------------------------------
# From the solver's answer to what each compensating consumer is served, and how far that moves it.

MOVE_BINS = 50


def tally_moves(move: Floats) -> Tally:
    """Tally the share that is moved for each of some consumers."""
    histogram = np.bincount(np.minimum(move * MOVE_BINS, MOVE_BINS - 1).astype(int), None, MOVE_BINS)
    return {"histogram": histogram, "move": move.sum(), "most": move.max(initial=0.0)}


def _moves(served: pa.Table, consumer: Ints, scale: Floats, rescaled: Floats, bounds: Bounds) -> Tally:
    """Tally how far the boosts move these consumers. A consumer's move is the total variation from its base ranking."""
    (r_min, r_max, s_min, s_max), (p, base), variable = bounds, columns(served, "p", "p_0"), variable_rows(served)
    return tally_moves(sums_by(consumer, np.abs(p - base), len(scale)) / 2) | {
        "r_min": np.sum(variable & (p <= base * (r_min + 1e-6))),
        "r_max": np.sum(variable & (p >= base * (r_max - 1e-6))),
        "s_min": np.sum((rescaled > 0) & (scale <= s_min + 1e-6)),
        "s_max": np.sum((rescaled > 0) & (scale >= s_max - 1e-6)),
    }


def add_moves(one: Tally, other: Tally) -> Tally:
    return add(one, other) | {"most": max(one["most"], other["most"])}


def serve(shard: Shard, bounds: Bounds, new_edges: bool) -> Contents:
    """Turn the solver's values into boosts.

    `served` is the pool with `p`, `boost`, and whether the ranker's table has the boost `listed`.
    """
    pool = shard["pool"]
    consumer, consumers = numbered(pool["consumer"])
    base, producer_cell = columns(pool, "p_0", "producer_cell")
    x = base.copy()
    if "values" in shard:
        position, values = columns(shard["values"], "position", "x")
        x[find_variables(shard, consumer, consumers).rows[position]] = values
    found = targets.serve(x, base, producer_cell, consumer, len(consumers), bounds)

    # With `new_edges`, a measured producer's pair that is not listed would be taken for a new one.
    listed = (np.abs(found.boost - 1) > 1e-11) | (is_measured(producer_cell) & new_edges)
    served = with_columns(pool, p=found.p, boost=found.boost, listed=listed)
    return {"served": served, "moves": _moves(served, consumer, found.scale, found.others, bounds)}


def steering(shard: Shard) -> Contents:
    """Return what this shard's consumers add to each measured producer's exposure."""
    edges = shard["served"].filter(variable_rows(shard["served"]))
    producer, ids = numbered(edges["producer"])
    strength, p, base, shard_number = columns(edges, "strength", "p", "p_0", "producer_shard")
    added = sums_by(producer, strength * (p - base), len(ids))
    return {"steering": pa.table({"producer": ids, "added": added, TO: by_number(producer, shard_number, len(ids))})}


# ----------------------------------------------------------------------------------------------------------------------
# Each shard's rows of the tables that a run has, and of those that other commands take from a graph.

NO_BAND = -10_000  # below that of the smallest number


def _with_nulls(edges: pa.Table) -> pa.Table:
    """Put nulls in place of NaN, for the arms that a pilot did not run."""
    names = [name for name in edges.column_names if name.startswith("p_")]
    return with_columns(edges, **{name: pa.array(edges[name].to_numpy(), from_pandas=True) for name in names})


def graph_edges(shard: Shard) -> pa.Table:
    return _with_nulls(pa.concat_tables([shard["edges"], shard["pool"]]))


def measured_pool(shard: Shard) -> pa.Table:
    return shard["pool"].filter(is_measured(shard["pool"]["producer_cell"].to_numpy()))


def _served_edges(shard: Shard) -> pa.Table:
    fixed = shard["edges"]
    fixed = with_columns(fixed, p=under_arm(matrix(fixed, "p"), arm_served(fixed["consumer_cell"].to_numpy())))
    return pa.concat_tables([fixed, shard["served"].select(fixed.column_names)])


def edges(shard: Shard) -> pa.Table:
    rows = _served_edges(shard)
    # `estimate` reads only the edges of producers in arms. With those together, Parquet's index skips the others.
    rows = rows.take(np.argsort(~in_arm(rows["producer_cell"].to_numpy()), kind="stable"))
    # It also needs those producers' degrees, and is spared a join by finding it here.
    degree = look_up(rows["producer"], shard["degrees"], "producer")["degree"].cast(pa.int64())
    return _with_nulls(with_columns(rows.drop_columns("producer_shard"), producer_degree=degree))


def boosts(shard: Shard) -> pa.Table:
    return shard["served"].select(["producer", "consumer", "boost"]).filter(shard["served"]["listed"])


def _arm_names(cell: np.ndarray, arms: list[str]) -> pa.Array:
    return pa.array(arms, TEXT).take(pa.array(arm_of(cell), mask=~in_arm(cell)))


def members(shard: Shard, arms: list[str]) -> pa.Table:
    rows = shard["members"]
    cell, compensating, degree = columns(rows, "cell", "compensating", "consumer_degree")
    group = np.select([is_measured(cell), in_arm(cell), (cell == POOL) & compensating], [0, 1, 2], 3)
    sums = look_up(rows["member"], shard["producers"], "member")
    return pa.table(
        {
            "member": rows["member"],
            "group": pa.array(["measured", "shadow", "compensating", "rest"], TEXT).take(group),
            "arm": _arm_names(cell, arms),
            "producer_degree": sums["degree"].cast(pa.int64()),
            "consumer_degree": pa.array(degree, mask=~in_arm(cell)),
            **{f"total_{name}": sums[f"total_{k}"] for k, name in enumerate(arms)},
            "cluster": pc.coalesce(rows["cluster"], rows["member"]),  # a member in no cluster is a cluster of its own
            "in_pool": cell == POOL,
        }
    )


def measured_producers(shard: Shard) -> pa.Table:
    return shard["producers"].filter(is_measured(shard["producers"]["cell"].to_numpy()))


def with_served_exposure(shard: Shard, arms: list[str]) -> Contents:
    rows, steering = measured_producers(shard), shard["steering"]
    row = pc.index_in(steering["producer"], rows["producer"].combine_chunks()).to_numpy()
    served = np.maximum(rows["unsteered"].to_numpy() + sums_by(row, steering["added"].to_numpy(), len(rows)), 0.0)
    return {"producers": with_columns(rows, arm=_arm_names(rows["cell"].to_numpy(), arms), served=served)}


def _exposure_bands(shard: Shard) -> Tally:
    """Tally the producers by arm and by band of the target.

    Each entry has their count, and the sums of the target, the unsteered and served exposures, and both misses.
    """
    cell, target, aim, unsteered, served = columns(shard["producers"], "cell", "target", "aim", "unsteered", "served")
    band = np.where(target > 0, np.frexp(target)[1] - 1, NO_BAND)
    keys, number = np.unique(np.c_[arm_of(cell), band], axis=0, return_inverse=True)
    terms = np.ones(len(cell)), target, unsteered, served, np.abs(aim - unsteered), np.abs(aim - served)
    sums = np.column_stack([sums_by(number.ravel(), term, len(keys)) for term in terms])
    return dict(zip(map(tuple, keys.tolist()), sums, strict=True))


def producer_boosts(shard: Shard, rule: NewEdgeRule, experiment: str, bipartite: bool) -> pa.Table:
    """Return a row for every measured member that can be a producer, whether or not the log has an edge of its."""
    rows = measured_producers(shard)
    if bipartite:
        rows = rows.filter(pc.starts_with(rows["member"], "p:"))
    degree, cell = columns(rows, "degree", "cell")
    boost = rule.factors(matrix(rows, "reading").T, degree, arm_of(cell), jitter_draws(experiment, rows["member"]))
    producer = pc.utf8_slice_codeunits(rows["member"], len("p:")) if bipartite else rows["member"]
    return pa.table({"producer": producer, "boost": boost})


# ----------------------------------------------------------------------------------------------------------------------
# One look at a finished shard, for the manifest and the audit.


def review(shard: Shard, arms: list[str], factors: Callable[[Shard], pa.Table] | None, promises: Promises) -> Tally:
    """Tally the shard's moves, its bands of exposure and its audit. `factors` gives those for new edges."""
    tables = {
        "members": members(shard, arms),
        "edges": _served_edges(shard),
        "boosts": boosts(shard),
        "producers": shard["producers"],
        **({PRODUCER_BOOSTS: factors(shard)} if factors else {}),
    }
    return {"moves": shard["moves"], "bands": _exposure_bands(shard), "audit": inspect(tables, promises)}


def add_reviews(one: Tally, other: Tally) -> Tally:
    return {name: (add_moves if name == "moves" else add)(one[name], other[name]) for name in one}
