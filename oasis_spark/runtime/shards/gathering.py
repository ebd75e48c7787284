"""What a job does with shards: read a table into them, and merge results by their keys."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema

from oasis_spark.errors import InputError
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards import tallies
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.on_frames import FrameShards
from oasis_spark.runtime.shards.on_rdds import RddShards
from oasis_spark.runtime.shards.packing import MOST_SHARDS, Contents, Shard, Tally
from oasis_spark.runtime.shards.tallies import MERGED, TALLY, Key
from oasis_spark.runtime.store import has_context

# ----------------------------------------------------------------------------------------------------------------------
# Which kind of shards a session gets.

ENGINE = "spark.oasis.engine"
_ENGINES: dict[str, type[Shards]] = {"rdd": RddShards, "dataframe": FrameShards}


def _engine(spark: SparkSession) -> type[Shards]:
    if not has_context(spark):
        return FrameShards
    name = str(spark.conf.get(ENGINE, "rdd"))
    if name not in _ENGINES:
        raise InputError(f'{ENGINE} is "{name}". It should be "rdd" or "dataframe".')
    return _ENGINES[name]


def scan(frame: DataFrame, function: Callable[[pa.Table], Contents], mean_bytes: float, most_bytes: float) -> Shards:
    """Read a DataFrame into shards as `Shards.scan` does, with the implementation that suits its session."""
    return _engine(frame.sparkSession).scan(frame, function, mean_bytes, most_bytes)


# ----------------------------------------------------------------------------------------------------------------------
# Two things that a job does with shards: read a table of unknown size once, and merge results by their keys.

SHARD_BYTES = 48_000_000  # of tables, which one Python worker unpacks at a time
Pieces = Callable[[Shard], Mapping[Key, Any]]


def count_shards(size: float) -> int:
    """Choose the number of shards for tables of so many bytes.

    It is a power of two, so that `packing.shard_of` fills the shards evenly.
    """
    return min(2 ** max(math.ceil(math.log2(max(size, 1) / SHARD_BYTES)), 0), MOST_SHARDS)


def scan_numbers(frame: DataFrame, function: Callable[[pa.Table], Contents], in_arrays: int = 0) -> Shards:
    """Scan a frame that has no text. `in_arrays` is how many numbers a row's arrays hold."""
    width = 8 * (len(frame.columns) + in_arrays)
    return scan(frame, function, width, width)


def no_rows(frame: DataFrame) -> pa.Table:
    return to_arrow_schema(frame.schema).empty_table()


@dataclass(frozen=True)
class Scanned:
    """What a function made of a table's chunks, kept until it is known how many shards it needs."""

    chunks: Shards
    tally: Tally  # with 0 for whatever no chunk counted
    blank: Contents  # each table with no rows, for a shard that receives none

    @classmethod
    def of(
        cls, frame: DataFrame, function: Callable[[pa.Table], tuple[Contents, Tally]], cache: Cache, in_arrays: int = 0
    ) -> "Scanned":
        chunks = scan_numbers(frame, partial(tallies.with_tally, function=function), in_arrays).persist(cache)
        tally = defaultdict(int, chunks.select(TALLY).total(tallies.chunks_tally))
        return cls(chunks, tally, function(no_rows(frame))[0])

    @property
    def size(self) -> int:
        return int(self.tally["bytes"])

    @property
    def tables(self) -> Shards:
        """Return the chunks without their tallies, ready to be shuffled."""
        return self.chunks.select(*self.blank)


def merged_by_key(shards: Shards, pieces: Pieces, merge: Callable[[list[Any]], Any], count: int) -> Shards:
    """Merge the shards' pieces by their keys.

    `count` is the number of shards. Afterwards each has a dict called MERGED, and a key is in only one of those.
    """
    if count == 1:
        return shards.map(lambda shard: {MERGED: pieces(shard)})
    sent = shards.map(partial(tallies.address_pieces, pieces=pieces, count=count)).shuffle(count)
    return sent.map(partial(tallies.merge_pieces, merge=merge))


def collect_by_key(shards: Shards, pieces: Pieces, merge: Callable[[list[Any]], Any], count: int) -> dict[Key, Any]:
    """Merge the shards' pieces by their keys, and bring them to the driver.

    The driver receives each key once, so what it needs does not grow with the number of shards.
    """
    found = merged_by_key(shards, pieces, merge, count).collect(itemgetter(MERGED))
    return {key: value for part in found for key, value in part.items()}
