"""What executors run during `estimate`: Arrow batches in and out of the inference code."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits

from oasis_spark.arrays import Floats
from oasis_spark.inference.doses import DOSES, Doses, edge_doses
from oasis_spark.inference.encoder import Encoder
from oasis_spark.inference.feedback import Curve, EdgeRows
from oasis_spark.inference.members import Members
from oasis_spark.inference.sums import Sums
from oasis_spark.runtime.batches import gathered

Rows: TypeAlias = pa.Table | pa.RecordBatch
_MEMBERS_AT_ONCE = 200_000


def dose_column(name: str) -> str:
    return f"dose_{name}"


def _matrix(rows: Rows, prefix: str) -> Floats:
    """Shape (columns, rows), from the columns prefix_0, prefix_1, …"""
    names = [name for name in rows.schema.names if name.rpartition("_")[0] == prefix]
    return np.array([np.asarray(rows[name]) for name in names], dtype=np.float64).reshape(len(names), len(rows))


def edge_rows(rows: Rows) -> EdgeRows:
    return EdgeRows(_matrix(rows, "p"), *(np.asarray(rows[field.name]) for field in fields(EdgeRows)[1:]))


def members(rows: Rows) -> Members:
    arrays: dict[str, Any] = {name: _matrix(rows, name).T for name in ("traits", "covariates", "values")}
    arrays["doses"] = Doses(**{name: np.asarray(rows[dose_column(name)]) for name in DOSES})
    arrays |= {field.name: np.asarray(rows[field.name]) for field in fields(Members) if field.name not in arrays}
    return Members(**arrays)


def add_doses(
    batches: Iterable[pa.RecordBatch], curves: list[Curve | None], shares: Floats, kept: list[str]
) -> Iterator[pa.RecordBatch]:
    with threadpool_limits(1):
        for batch in batches:
            rows = edge_rows(batch)
            producer_arm, direction = np.asarray(batch["producer_arm"]), np.asarray(batch["direction"])
            doses = {name: np.empty(len(batch)) for name in DOSES}
            for arm, curve in enumerate(curves):
                mine = np.flatnonzero(producer_arm == arm)
                found = edge_doses(rows[mine], curve, arm, shares, direction[mine])
                for name, column in doses.items():
                    column[mine] = getattr(found, name)
            weight = np.asarray(batch["weight"])
            weighted = {dose_column(name): column * weight for name, column in doses.items()}
            yield pa.RecordBatch.from_pydict({name: batch[name] for name in kept} | weighted)


def reduce_members(batches: Iterable[pa.RecordBatch], encoder: Encoder) -> Iterator[pa.RecordBatch]:
    """One row for the whole partition, holding the sums of its buckets."""
    total = None
    with threadpool_limits(1):
        for chunk in gathered(batches, _MEMBERS_AT_ONCE):
            sums = Sums.of(members(chunk), encoder)
            total = Sums.merge([total, sums]) if total else sums
    if total:
        yield pa.record_batch([pa.array([pickle.dumps(total)], pa.binary())], ["sums"])
