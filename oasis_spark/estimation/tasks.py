"""What executors run during `estimate`: Arrow batches in and out of the inference code."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from oasis_spark.arrays import Floats
from oasis_spark.inference.feedback import DOSES, Curve, EdgeRows, edge_doses
from oasis_spark.inference.members import Frame, Members
from oasis_spark.inference.sums import Sums
from oasis_spark.tables.batches import gathered

Rows: TypeAlias = pa.Table | pa.RecordBatch
_MEMBERS_AT_ONCE = 200_000


def _matrix(rows: Rows, prefix: str) -> Floats:
    """Shape (columns, rows), from the columns prefix_0, prefix_1, …"""
    names = [name for name in rows.schema.names if name.rpartition("_")[0] == prefix]
    return np.array([np.asarray(rows[name]) for name in names], dtype=np.float64).reshape(len(names), len(rows))


def edge_rows(rows: Rows) -> EdgeRows:
    return EdgeRows(_matrix(rows, "p"), *(np.asarray(rows[field.name]) for field in fields(EdgeRows)[1:]))


def members(rows: Rows) -> Members:
    wide = ("traits", "covariates", "values", "doses")
    names = [field.name for field in fields(Members)]
    arrays: list[Any] = [_matrix(rows, name).T if name in wide else np.asarray(rows[name]) for name in names]
    return Members(*arrays)


def add_doses(
    batches: Iterable[pa.RecordBatch], curves: list[Curve | None], shares: Floats, kept: list[str]
) -> Iterator[pa.RecordBatch]:
    with threadpool_limits(1):
        for batch in batches:
            rows = edge_rows(batch)
            producer_arm, direction = np.asarray(batch["producer_arm"]), np.asarray(batch["direction"])
            doses = np.empty((len(DOSES), len(batch)))
            for arm, curve in enumerate(curves):
                mine = np.flatnonzero(producer_arm == arm)
                doses[:, mine] = edge_doses(rows[mine], curve, arm, shares, direction[mine])
            names = [*kept, *(f"doses_{k}" for k in range(len(DOSES)))]
            yield pa.record_batch([*(batch[name] for name in kept), *doses * np.asarray(batch["weight"])], names)


def reduce_members(batches: Iterable[pa.RecordBatch], frame: Frame) -> Iterator[pa.RecordBatch]:
    """One row for the whole partition, holding the sums of its buckets."""

    total = None
    with threadpool_limits(1):
        for chunk in gathered(batches, _MEMBERS_AT_ONCE):
            sums = Sums.of(members(chunk), frame)
            total = Sums.merge([total, sums]) if total else sums
    if total:
        yield pa.record_batch([pa.array([pickle.dumps(total)], pa.binary())], ["sums"])
