"""A shard as the home of some members. It has:

    people      the members of the population
    newcomers   any others who have a row. Those who are counted are marked `is_admitted`
    responses   the parts of their totals
    pairs       with `amounts`: see `feedback_pairs.arrange`
    logged      the design's pairs, for the producers whose feedback is compared with it

A `member` is a place among the people and then the newcomers.
"""

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.readout.tasks import feedback_pairs
from oasis_spark.readout.tasks.points import place
from oasis_spark.readout.tasks.responses import Combining
from oasis_spark.readout.tasks.rows import numbered_columns
from oasis_spark.runtime.batches import distinct, look_up, positions, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, home


def route(rows: pa.Table, name: str) -> Contents:
    return {name: with_columns(rows, **{TO: home(rows["key"].to_numpy())})}


def sums_for(people: pa.Table, parts: pa.Table | None, names: list[str]) -> dict[str, Floats]:
    """Those columns of the parts, added up for each of the people."""
    if parts is None:
        return {name: np.zeros(len(people)) for name in names}
    slot = positions(parts["key"], people["key"]).astype(np.intp) + 1  # 0 for anyone else
    return {name: sums_by(slot, parts[name].to_numpy(), len(people) + 1)[1:] for name in names}


def _newcomers(tables: Contents, people: pa.Table) -> pa.Table:
    """Their moderators are NaN unless the `traits` have them."""
    seen = tables.get("seen", people.select(["key", "cell", "side", "chance"]).slice(0, 0))
    seen = seen.filter(positions(seen["key"], people["key"]) < 0)
    seen, names = seen.take(distinct(seen["key"])[1]), numbered_columns(people, "moderators")
    known = look_up(seen["key"], tables.get("traits", people.select(["key", *names]).slice(0, 0)), "key")
    return with_columns(seen, **{name: known[name].fill_null(np.nan) for name in names})


def settle(shard: Shard, blank: Contents, combining: Combining, tilts: int) -> Contents:
    tables = {name: rows.drop_columns(TO) for name, rows in blank.items()} | shard
    people, has_feedback = tables["people"].combine_chunks(), "feedback" in tables
    names = [*(f"tilts_{k}" for k in range(tilts)), *(["boosted", "unboosted", "base"] if has_feedback else [])]
    sums = sums_for(people, tables.get("described"), ["first_edges", *names])
    with np.errstate(invalid="ignore"):
        sums |= {f"tilts_{k}": sums[f"tilts_{k}"] / sums["first_edges"] for k in range(tilts)}
    people = with_columns(people, bucket=people["unit"].to_numpy() % BUCKETS, **{name: sums[name] for name in names})
    newcomers = _newcomers(tables, people)
    keys = pa.array(np.r_[people["key"].to_numpy(), newcomers["key"].to_numpy()])

    parts = tables["responses"]
    parts = combining.merged(parts.filter(positions(parts["key"], keys) >= 0))
    parts = with_columns(parts.drop_columns("key"), member=positions(parts["key"], keys))
    found = {"people": people, "newcomers": newcomers, "responses": parts}
    if has_feedback:
        found |= feedback_pairs.arrange(tables["feedback"], keys)
    return found | ({"logged": tables["logged"]} if "logged" in tables else {})


def are_analysed(shard: Shard) -> Flags:
    """Return for each member whether it is of the population, or a newcomer who is counted."""
    return np.r_[np.ones(len(shard["people"]), bool), shard["newcomers"]["is_admitted"].to_numpy()]


def places(shard: Shard, runs: int) -> tuple[Ints, Ints]:
    """Each member's cell and unit."""
    people, (cell, unit, _) = shard["people"], place(shard["newcomers"], "", runs)
    return np.r_[people["cell"].to_numpy(), cell], np.r_[people["unit"].to_numpy(), unit]
