"""Tables that are spread over numbered shards, and worked on with NumPy, one shard at a time.

Spark stores and moves the contents as byte strings, and never sees their rows. This is the interface that a job uses.
`on_frames` implements it on Spark's public API, `on_rdds` is quicker, and `gathering.scan` chooses between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, Protocol, Self

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import types as T

from oasis_spark.common.arrays import Floats
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards import packing
from oasis_spark.runtime.shards.packing import Contents, Shard, Tally


class Shared(Protocol):
    """A vector that every task may read."""

    @property
    def value(self) -> Floats: ...

    def destroy(self) -> None: ...


class Shards(ABC):
    spark: SparkSession

    @classmethod
    @abstractmethod
    def scan(
        cls, frame: DataFrame, function: Callable[[pa.Table], Contents], mean_bytes: float, most_bytes: float
    ) -> Self:
        """Apply the function to each chunk of the frame's rows, ready for a `shuffle`.

        The sizes are those of one row.
        """

    @abstractmethod
    def map(self, function: Callable[[Shard], Contents]) -> Self: ...

    @abstractmethod
    def select(self, *names: str) -> Self: ...

    @abstractmethod
    def zip_with(self, *others: Any) -> Self:
        """Give each shard the contents of the others' shards of its number.

        All must have been shuffled to as many shards.
        """

    @abstractmethod
    def shuffle(self, count: int) -> Self:
        """Send each row of each table to the shard that its column `TO` names."""

    @abstractmethod
    def persist(self, cache: Cache) -> Self: ...

    @abstractmethod
    def checkpoint(self, path: str) -> Self:
        """Return the same contents, which have no lineage once they are persisted, ready for a `shuffle`.

        It may write to the path.
        """

    @abstractmethod
    def collect(self, function: Callable[[Shard], Any]) -> list[Any]:
        """Return the function's result for each shard, in their order."""

    def total(self, function: Callable[[Shard], Any], add: Callable[[Any, Any], Any] = packing.add) -> Tally:
        return reduce(add, self.collect(function) or [{}])

    @abstractmethod
    def frame(
        self, function: Callable[[Shard], pa.Table], types: Mapping[str, T.DataType], parts: int = 0
    ) -> DataFrame:
        """Return the rows that the function gives, with these of their columns, in at most `parts` partitions."""

    @abstractmethod
    def share(self, vector: Floats) -> Shared: ...


def as_schema(types: Mapping[str, T.DataType]) -> T.StructType:
    return T.StructType([T.StructField(name, kind) for name, kind in types.items()])
