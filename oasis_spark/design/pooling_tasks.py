"""What executors run to pool producers' exposures: Arrow batches in and out of `solver.pooling`."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

from oasis_spark.arrays import Floats
from oasis_spark.cells import arm_of
from oasis_spark.runtime.batches import matrix
from oasis_spark.solver.pooling import NewEdgeRule, Pooling


def _readings_and_degree(batch: pa.RecordBatch) -> tuple[Floats, Floats]:
    return matrix(batch, "reading").T, np.asarray(batch["degree"])


def add_pooled(batches: Iterable[pa.RecordBatch], pooling: Pooling) -> Iterator[pa.RecordBatch]:
    """Appends the column `pooled`: the producer's pooled exposure under its own arm."""
    for batch in batches:
        by_arm = pooling.exposures(*_readings_and_degree(batch))
        own = by_arm[np.arange(len(batch)), arm_of(np.asarray(batch["producer_cell"]))]
        yield pa.record_batch([*batch.columns, pa.array(own)], [*batch.schema.names, "pooled"])


def factors(batches: Iterable[pa.RecordBatch], rule: NewEdgeRule) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        boost = rule.factors(*_readings_and_degree(batch), np.asarray(batch["arm"]), np.asarray(batch["draw"]))
        yield pa.record_batch([batch["producer"], pa.array(boost)], ["producer", "boost"])
