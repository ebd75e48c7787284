"""What executors run during `estimate`: Arrow batches in and out of the inference code."""

import pickle
from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import reduce
from itertools import groupby
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from threadpoolctl import threadpool_limits

from oasis_spark.arrays import Floats
from oasis_spark.inference.consumers import Crossings
from oasis_spark.inference.doses import DOSES, Doses, edge_doses
from oasis_spark.inference.encoder import Encoder
from oasis_spark.inference.feedback import Curve, EdgeRows
from oasis_spark.inference.marginals import FEEDBACK_TERMS, FeedbackPairs, Received, Weighting
from oasis_spark.inference.members import Members
from oasis_spark.inference.moderators import Moderation
from oasis_spark.inference.newcomers import NewcomerEncoder, NewcomerRows
from oasis_spark.inference.segments import Whole, read_out_level
from oasis_spark.inference.sums import Sums
from oasis_spark.runtime.batches import (
    columns,
    for_spark,
    gathered,
    matrix,
    numbered,
    run_starts,
    sums_by,
    whole_groups,
)

Rows: TypeAlias = pa.Table | pa.RecordBatch
_MEMBERS_AT_ONCE = 200_000
_PAIRS_AT_ONCE = 500_000


def dose_column(name: str) -> str:
    return f"dose_{name}"


DOSE_COLUMNS = [dose_column(name) for name in DOSES]
EXPOSURE_COLUMNS = ["exposure", "children", "arm_children", "arm_exposure", "arm_squares"]


def _received_widths(arms: int) -> dict[str, int]:
    by_arm = {"first_order": arms * FEEDBACK_TERMS, "mean_weight": arms, "pair_weight": arms}
    return {field.name: by_arm.get(field.name, 1) for field in fields(Received)}


def received_columns(arms: int, kinds: int) -> list[str]:
    widths = _received_widths(arms).items()
    return [f"received_{kind}_{name}_{k}" for kind in range(kinds) for name, width in widths for k in range(width)]


def _received(rows: Rows) -> tuple[Received, ...]:
    found: list[Received] = []
    while f"received_{len(found)}_total_0" in rows.schema.names:
        parts = [matrix(rows, f"received_{len(found)}_{field.name}") for field in fields(Received)]
        found.append(Received(*(part[0] if len(part) == 1 else part.T for part in parts)))
    return tuple(found)


def pair_cost(weighting: Weighting, moderation: Moderation) -> int:
    """The memory that weighing a pair takes, as a multiple of that with two arms and one kind of feedback."""
    return 1 + weighting.arms * len(weighting.units) * (FEEDBACK_TERMS + moderation.width) // 16


def edge_rows(rows: Rows) -> EdgeRows:
    return EdgeRows(matrix(rows, "p"), *(np.asarray(rows[field.name]) for field in fields(EdgeRows)[1:]))


def members(rows: Rows) -> Members:
    arrays: dict[str, Any] = {
        name: matrix(rows, name).T for name in ("traits", "covariates", "values", "tilts", "moderators")
    }
    arrays["doses"] = Doses(**{name: np.asarray(rows[dose_column(name)]) for name in DOSES})
    arrays["received"] = _received(rows)
    arrays |= {field.name: np.asarray(rows[field.name]) for field in fields(Members) if field.name not in arrays}
    return Members(**arrays)


def newcomer_rows(rows: Rows) -> NewcomerRows:
    bucket, side, cell = (np.asarray(rows[name]) for name in ("bucket", "side", "cell"))
    return NewcomerRows(bucket, side, cell, matrix(rows, "values").T, matrix(rows, "moderators").T, _received(rows))


def _edge_doses(batch: pa.RecordBatch, curves: list[Curve | None] | None, shares: Floats) -> dict[str, Floats]:
    """After a pilot there are no `curves`, and no score but the one that was served."""
    if curves is None:
        return dict.fromkeys(DOSES, np.asarray(batch["strength"]) * np.asarray(batch["served"]))
    rows, producer_arm, direction = edge_rows(batch), np.asarray(batch["producer_arm"]), np.asarray(batch["direction"])
    doses = {name: np.empty(len(batch)) for name in DOSES}
    for arm, curve in enumerate(curves):
        mine = np.flatnonzero(producer_arm == arm)
        found = edge_doses(rows[mine], curve, arm, shares, direction[mine])
        for name, column in doses.items():
            column[mine] = getattr(found, name)
    return doses


def _by_producer(rows: pa.Table) -> pa.Table:
    """From rows in which those of a pair lie together."""
    producer, ids = numbered(rows["producer"])
    pair, within, served = columns(rows, "pair", "within", dose_column("served"))
    first = np.flatnonzero(run_starts(pair) | run_starts(producer))
    exposure, within = np.add.reduceat(served, first), within[first]
    by_pair = exposure, np.ones(len(first)), within, within * exposure, within * exposure**2
    sums = [sums_by(producer[first], column, len(ids)) for column in by_pair]
    sums += [sums_by(producer, column, len(ids)) for column in columns(rows, *DOSE_COLUMNS)]
    return pa.table([ids, *sums], ["producer", *EXPOSURE_COLUMNS, *DOSE_COLUMNS])


def sum_exposures(
    batches: Iterable[pa.RecordBatch], curves: list[Curve | None] | None, shares: Floats
) -> Iterator[pa.RecordBatch]:
    """From edges sorted by `pair`, parts of their producers' sums. Exposure is here what the design expects."""

    def with_doses(batch: pa.RecordBatch) -> pa.RecordBatch:
        weight, within = np.asarray(batch["weight"]), pc.equal(batch["producer_arm"], batch["consumer_arm"])
        doses = {dose_column(name): weight * dose for name, dose in _edge_doses(batch, curves, shares).items()}
        return pa.RecordBatch.from_pydict(
            {"producer": batch["producer"], "pair": batch["pair"], "within": within} | doses
        )

    sums = [(name, pa.float64()) for name in (*EXPOSURE_COLUMNS, *DOSE_COLUMNS)]
    schema = pa.schema([("producer", pa.string()), *sums])
    with threadpool_limits(1):
        for rows in whole_groups(map(with_doses, batches), "pair", _PAIRS_AT_ONCE):
            yield from for_spark(_by_producer(rows), schema)


def weigh_feedback(
    batches: Iterable[pa.RecordBatch], weighting: Weighting, moderation: Moderation
) -> Iterator[pa.RecordBatch]:
    """From pairs sorted by producer, a row for each producer. A last row, with no member, has the consumers' sums."""
    names, total = received_columns(weighting.arms, len(weighting.units)), None
    schema = pa.schema(
        [("member", pa.string()), *((name, pa.float64()) for name in names), ("consumer_sums", pa.binary())]
    )
    with threadpool_limits(1):
        for rows in whole_groups(batches, "member", _PAIRS_AT_ONCE // pair_cost(weighting, moderation)):
            producer, ids = numbered(rows["member"])
            others = (np.asarray(rows[field.name]) for field in fields(FeedbackPairs)[2:])
            pairs, count = FeedbackPairs(producer, matrix(rows, "feedback").T, *others), len(ids)
            own = rows.take(np.flatnonzero(run_starts(producer)))
            g = moderation(np.asarray(own["degree"]), matrix(own, "tilts").T, matrix(own, "moderators").T)
            crossings = Crossings.of(pairs, weighting, g, matrix(rows, "level").astype(int))
            total = Crossings.merge([total, crossings]) if total else crossings
            received = weighting.received(pairs, count)
            figures = np.column_stack([getattr(kind, field.name) for kind in received for field in fields(kind)]).T
            yield from for_spark(pa.table([ids, *figures, pa.nulls(count, pa.binary())], schema.names), schema)
    if total:
        yield pa.RecordBatch.from_pylist([{"consumer_sums": pickle.dumps(total.by_level())}], schema)


def reduce_members(batches: Iterable[pa.RecordBatch], encoder: Encoder) -> Iterator[pa.RecordBatch]:
    """One row for the whole partition, holding the sums of its buckets."""
    total = None
    with threadpool_limits(1):
        for chunk in gathered(batches, _MEMBERS_AT_ONCE):
            sums = Sums.of(members(chunk), encoder)
            total = Sums.merge([total, sums]) if total else sums
    if total:
        yield pa.record_batch([pa.array([pickle.dumps(total)], pa.binary())], ["sums"])


def total_newcomers(batches: Iterable[pa.RecordBatch], encoder: NewcomerEncoder) -> Iterator[pa.RecordBatch]:
    """One row for the whole partition, holding its buckets and their totals."""
    totals = sum(encoder.totals(newcomer_rows(chunk)) for chunk in gathered(batches, _MEMBERS_AT_ONCE))
    if isinstance(totals, np.ndarray):
        buckets = np.flatnonzero(totals.any(axis=(1, 2, 3)))
        yield pa.record_batch([pa.array([pickle.dumps((buckets, totals[buckets]))], pa.binary())], ["totals"])


def _sums_by_level(batches: Iterable[pa.RecordBatch], encoder: Encoder) -> Iterator[tuple[int, Sums]]:
    for chunk in gathered(batches, _MEMBERS_AT_ONCE):
        for level, start, size in zip(*np.unique(chunk["level"], return_index=True, return_counts=True), strict=True):
            yield int(level), Sums.of(members(chunk.slice(start, size)), encoder)


def read_out_levels(batches: Iterable[pa.RecordBatch], whole: Whole) -> Iterator[pa.RecordBatch]:
    """From members sorted by level, a row for each level."""
    with threadpool_limits(1):
        for level, pieces in groupby(_sums_by_level(batches, whole.encoder), itemgetter(0)):
            total = reduce(lambda one, other: Sums.merge([one, other]), map(itemgetter(1), pieces))
            readout = pickle.dumps(read_out_level(total, level, whole))
            yield pa.record_batch(
                [pa.array([level], pa.int32()), pa.array([readout], pa.binary())], ["level", "readout"]
            )
