"""The promises that every published run keeps, checked on one shard's rows of its tables.

A shard holds whole consumers and whole producers, so no row need travel. These checks see only the tables' own columns,
and share no arithmetic with the tasks that made them.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.boosts.design.graph_tasks import pair_keys
from oasis_spark.boosts.solver.targets import Bounds
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.arrow_ids import TEXT
from oasis_spark.groups.cells import POOL, REST, arm_served, is_measured
from oasis_spark.runtime.batches import columns, combined, matrix, numbered, positions
from oasis_spark.runtime.shards.packing import Tally

TOLERANCE = 1e-9
FAULT, ROWS, BOOSTS = "fault", "rows", "sum of boosts"  # the kinds of key in a tally


@dataclass(frozen=True)
class Promises:
    bounds: Bounds
    new_edge_bounds: tuple[float, float] | None  # with `new_edges`
    bipartite: bool


def _edge_faults(edges: pa.Table, promises: Promises) -> dict[str, int]:
    r_min, r_max, s_min, s_max = promises.bounds
    p, cell, producer_cell, degree = columns(edges, "p", "consumer_cell", "producer_cell", "consumer_degree")
    by_arm, steered, measured = matrix(edges, "p"), cell == POOL, is_measured(producer_cell)
    low, high = (np.where(measured, *each) * by_arm[0] for each in ((r_min, s_min), (r_max, s_max)))
    within = (p >= low - TOLERANCE) & (p <= high + TOLERANCE)
    consumer, consumers = numbered(edges["consumer"])
    total, count = (sums_by(consumer, each, len(consumers)) for each in (p, None))
    # A `rest` consumer's edges are only partly here, so each is checked by itself.
    is_whole = (cell == REST) | ((np.abs(total - 1) <= TOLERANCE)[consumer] & (count[consumer] == degree))
    return {
        "edges whose p is missing, negative or not finite": np.sum(~np.isfinite(p) | (p < 0)),
        "edges not served their arm": np.sum(~steered & (p != by_arm[arm_served(cell), np.arange(len(p))])),
        "edges outside a risk bound": np.sum(steered & ~within),
        "consumers whose p does not sum to 1 over all their edges": len(np.unique(consumer[~is_whole])),
    }


def _rows_of(pairs: pa.Table, edges: pa.Table) -> Ints:
    """Return each pair's row among the edges, or −1."""
    both = pa.concat_tables(each.select(["producer", "consumer"]) for each in (edges, pairs))
    keys = pa.array(pair_keys(numbered(both["consumer"])[0], numbered(both["producer"])[0]))
    return positions(keys[len(edges) :], keys[: len(edges)])


def _boost_faults(edges: pa.Table, boosts: pa.Table, promises: Promises) -> dict[str, int]:
    pool = edges.filter(edges["consumer_cell"].to_numpy() == POOL)
    (p, producer_cell), base, row = columns(pool, "p", "producer_cell"), matrix(pool, "p")[0], _rows_of(boosts, pool)
    listed, boost = np.bincount(row[row >= 0], None, len(pool)), np.ones(len(pool))
    boost[row[row >= 0]] = boosts["boost"].to_numpy()[row >= 0]
    is_bad = (listed > 1) | ~np.isfinite(boost) | (boost < 0) | ((base * boost == 0) & (p > TOLERANCE))
    # base × boost, renormalised, is p if and only if p / (base × boost) is the same on all of a consumer's edges.
    consumer, consumers = numbered(pool["consumer"])
    ratio = np.where((base > 0) & (boost > 0), p / base / boost, np.nan)
    least, most = (combined(end, consumer, ratio, len(consumers)) for end in ("min", "max"))
    is_even = (most - least <= TOLERANCE * most) | (sums_by(consumer, base, len(consumers)) == 0)
    faults = {
        "boosts on pairs that are no edge into the pool": np.sum(row < 0),
        "consumers whose boosts do not give p": np.sum(~is_even | (sums_by(consumer, is_bad, len(consumers)) > 0)),
    }
    if promises.new_edge_bounds:
        faults["logged pairs that the ranker would take for new"] = np.sum(is_measured(producer_cell) & (listed == 0))
    return faults


def _factor_faults(members: pa.Table, factors: pa.Table, promises: Promises) -> dict[str, int]:
    assert promises.new_edge_bounds is not None
    measured = members.filter(pc.equal(members["group"], "measured"))["member"].cast(TEXT)
    if promises.bipartite:
        measured = pc.utf8_slice_codeunits(measured.filter(pc.starts_with(measured, "p:")), len("p:"))
    (low, high), boost = promises.new_edge_bounds, factors["boost"].to_numpy()
    row = positions(factors["producer"].cast(TEXT), measured)
    amiss = np.sum(row < 0) + np.sum(np.bincount(row[row >= 0], None, len(measured)) != 1)
    return {
        "producers whose factor for new edges is missing, repeated or not theirs to have": amiss,
        "factors for new edges outside their bounds": np.sum(~((boost >= low) & (boost <= high))),
    }


def _squares(producers: pa.Table) -> Floats:
    """Return the sums of the squared misses before and after steering, and of the squared aims."""
    aim, unsteered, served = columns(
        producers, "aim" if "aim" in producers.column_names else "target", "unsteered", "served"
    )
    return np.array([np.sum(each**2) for each in (aim - unsteered, aim - served, aim)])


@np.errstate(all="ignore")  # whatever is not finite is counted as a fault
def inspect(tables: dict[str, pa.Table], promises: Promises) -> Tally:
    """Count the faults of each kind. Also count what the written tables must have, and the solver's objective."""
    faults = _edge_faults(tables["edges"], promises) | _boost_faults(tables["edges"], tables["boosts"], promises)
    if promises.new_edge_bounds:
        faults |= _factor_faults(tables["members"], tables[PRODUCER_BOOSTS], promises)
    return {
        **{(FAULT, what): int(count) for what, count in faults.items()},
        **{(ROWS, name): len(rows) for name, rows in tables.items()},
        **{(BOOSTS, name): rows["boost"].to_numpy().sum() for name, rows in tables.items() if name.endswith("boosts")},
        "squares": _squares(tables["producers"]),
    }
