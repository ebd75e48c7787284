"""What executors run to count and to add up over shards. A `Tally` is a dict of whatever `+` can combine."""

import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Floats
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, add

Key = tuple[int, ...]
TALLY, MERGED = "tally", "merged"  # as names of a shard's contents


@dataclass(frozen=True)
class Least:
    """A tally that keeps the least value of each entry. NaN stands for no value."""

    values: Floats

    def __add__(self, other: "Least") -> "Least":
        return Least(np.fmin(self.values, other.values))


@dataclass(frozen=True)
class Greatest:
    values: Floats

    def __add__(self, other: "Greatest") -> "Greatest":
        return Greatest(np.fmax(self.values, other.values))


@dataclass(frozen=True)
class Sample:
    """Rows for the driver, whose number must be bounded."""

    rows: pa.Table

    def __add__(self, other: "Sample") -> "Sample":
        return Sample(pa.concat_tables([self.rows, other.rows]))


def _pickled(values: list[Any]) -> pa.Array:
    return pa.array([pickle.dumps(value, pickle.HIGHEST_PROTOCOL) for value in values], pa.large_binary())


def _unpickled(rows: pa.Table | None) -> list[Any]:
    return [] if rows is None else [pickle.loads(cell.as_buffer()) for cell in rows["pickled"]]


def with_tally(rows: pa.Table, function: Callable[[pa.Table], tuple[Contents, Tally]]) -> Contents:
    """Run a scan whose chunks each give tables and a tally. The tally also gets the tables' `bytes`."""
    tables, tally = function(rows)
    size = sum(table.nbytes for table in tables.values())
    return tables | {TALLY: pa.table({"pickled": _pickled([tally | {"bytes": size}])})}


def chunks_tally(shard: Shard) -> Tally:
    return reduce(add, _unpickled(shard.get(TALLY)), {})


def address_pieces(shard: Shard, pieces: Callable[[Shard], Mapping[Key, Any]], count: int) -> Contents:
    found = list(pieces(shard).items())
    to = np.array([hash(key) % count for key, _ in found], np.int64)  # Python salts no hash of integers
    return {"pieces": pa.table({"pickled": _pickled(found), TO: to})}


def merge_pieces(shard: Shard, merge: Callable[[list[Any]], Any]) -> Contents:
    by_key = defaultdict(list)
    for key, piece in _unpickled(shard.get("pieces")):
        by_key[key].append(piece)
    return {MERGED: {key: merge(found) if len(found) > 1 else found[0] for key, found in by_key.items()}}
