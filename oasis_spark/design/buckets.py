"""What executors run on either side of the one shuffle of the edge table.

Rows are bucketed by consumer and cross the shuffle packed as Arrow buffers, which costs a fraction of moving them
one by one. A bucket holds all of its consumers' rows, so it can merge repeats, count degrees and normalise scores.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from oasis_spark.cells import REST, in_arm
from oasis_spark.design.row_kinds import RowKind
from oasis_spark.runtime.batches import gathered

EDGE, DEGREES, TALLY = range(3)  # the kinds of record that come out. `design.shuffle` lists each one's columns
OVERFLOW = "overflow"  # the tally of consumers whose scores add up to infinity
# Tallies of the rows before the window's last days, of the exposure in those days, and of its part on other pairs.
EARLY_ROWS, RECENT_EXPOSURE, NEW_EXPOSURE = "early_rows", "recent_exposure", "new_exposure"
COUNTED_ONLY = -1  # the bucket of rows that are not edges
CARRIED = ("producer", "consumer", "producer_cell", "consumer_cell", "same_cluster")
_ROWS_AT_ONCE = 1_000_000


@dataclass(frozen=True)
class _Records:
    kind: int
    columns: dict[str, Any]


def even_tally(arm: int) -> str:
    """The tally of consumers whose scores under this arm are all 0."""
    return f"even_{arm}"


def _serialise(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _pack(table: pa.Table) -> pa.RecordBatch:
    bucket = table["bucket"].to_numpy()
    table = table.drop_columns("bucket").take(np.argsort(bucket.astype(np.uint16), kind="stable"))  # a radix sort
    sizes = np.bincount(bucket)
    ends, used = sizes.cumsum(), np.flatnonzero(sizes)
    pieces = [_serialise(table.slice(ends[k] - sizes[k], sizes[k])).to_pybytes() for k in used]
    return pa.record_batch([pa.array(used, pa.int32()), pa.array(pieces, pa.binary())], ["bucket", "rows"])


def pack(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Rows with a `kind` and a `bucket` under 65,536. The count of each kind follows, under COUNTED_ONLY."""
    kinds = np.zeros(len(RowKind), np.int64)

    def counted(batch: pa.RecordBatch) -> pa.RecordBatch:
        kinds[:] += np.bincount(batch["kind"].to_numpy(), minlength=len(RowKind))
        used = batch["bucket"].to_numpy() != COUNTED_ONLY
        batch = batch.select([name for name in batch.schema.names if name != "kind"])
        return batch if used.all() else batch.filter(used)

    yield from map(_pack, gathered(map(counted, batches), _ROWS_AT_ONCE))
    yield pa.record_batch([pa.array([COUNTED_ONLY], pa.int32()), [kinds.tobytes()]], ["bucket", "rows"])


def _numbered(ids: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    encoded = ids.dictionary_encode()
    return np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks]), encoded.chunks[-1].dictionary


def _tallies(counts: dict[str, Any]) -> _Records:
    return _Records(TALLY, {"tally": list(counts), "tally_amount": [float(amount) for amount in counts.values()]})


def _degrees(ids: pa.Array, as_producer: Any = 0, as_consumer: Any = 0) -> _Records:
    zeros = np.zeros(len(ids), np.int64)
    return _Records(DEGREES, {"id": ids, "out_degree": zeros + as_producer, "in_degree": zeros + as_consumer})


def _recent_exposure(rows: pa.Table, consumer: np.ndarray, keys: np.ndarray, scores: list[np.ndarray]) -> _Records:
    """Under the control or, where a pilot lacks that, under the arm that was served."""
    recent = rows["recent"].to_numpy()
    early = np.sort(keys[~recent])
    score = scores[0][recent]
    for other in scores[1:]:
        score = np.where(np.isnan(score), other[recent], score)
    total = np.bincount(consumer[recent], score)[consumer[recent]]
    exposure = np.divide(score, total, out=np.zeros(len(score)), where=np.isfinite(total) & (total > 0))
    if "strength" in rows.column_names:
        exposure *= rows["strength"].to_numpy()[recent]
    new = np.r_[early, -1][np.searchsorted(early, keys[recent])] != keys[recent]
    return _tallies({EARLY_ROWS: len(early), RECENT_EXPOSURE: exposure.sum(), NEW_EXPOSURE: exposure[new].sum()})


def _unpack_bucket(rows: pa.Table, everything: bool) -> Iterator[_Records]:
    (producer, producers), (consumer, consumers) = _numbered(rows["producer"]), _numbered(rows["consumer"])
    keys = consumer.astype(np.int64) << 32 | producer
    pairs = np.sort(keys)
    pairs = pairs[np.r_[True, pairs[1:] != pairs[:-1]]]
    degree = np.bincount(pairs >> 32)
    yield _degrees(producers, as_producer=np.bincount(pairs & 0xFFFFFFFF))
    yield _degrees(consumers, as_consumer=degree)
    if "score_0" not in rows.column_names:
        return

    # A null score, which is NaN here, belongs to an arm that a pilot did not run for this consumer.
    scores = [rows[name].to_numpy() for name in rows.column_names if name.startswith("score_")]
    totals = [np.bincount(consumer, score) for score in scores]
    evens = {even_tally(arm): np.sum(total == 0) for arm, total in enumerate(totals)}
    yield _tallies({OVERFLOW: np.isinf(totals).sum(), **evens})
    if "recent" in rows.column_names:
        yield _recent_exposure(rows, consumer, keys, scores)

    matters = in_arm(rows["producer_cell"].to_numpy()) | (rows["consumer_cell"].to_numpy() != REST)
    chosen = np.flatnonzero(matters | everything)
    first, edge = chosen, np.arange(len(chosen))  # each edge's first row, and each chosen row's edge
    if len(pairs) < len(keys):
        _, at, edge = np.unique(keys[chosen], return_index=True, return_inverse=True)
        first = chosen[at]
    owner = consumer[first]
    edges = {name: rows[name].take(first) for name in CARRIED if name in rows.column_names}
    edges["consumer_degree"] = degree[owner]
    edges["strength"] = np.ones(len(first))
    if "strength" in rows.column_names:
        edges["strength"] = np.bincount(edge, rows["strength"].to_numpy()[chosen]) / np.bincount(edge)
    for k, (score, total) in enumerate(zip(scores, totals, strict=True)):
        with np.errstate(invalid="ignore"):
            p = np.where(total[owner] == 0, 1 / degree[owner], np.bincount(edge, score[chosen]) / total[owner])
        edges[f"p_{k}"] = pa.array(p, from_pandas=True)
    yield _Records(EDGE, edges)


def _as_batches(records: _Records, schema: pa.Schema) -> list[pa.RecordBatch]:
    """The columns of the other kinds of record are null."""
    size = len(next(iter(records.columns.values())))
    columns = {"record": np.full(size, records.kind), **records.columns}
    table = pa.table({field.name: columns.get(field.name, pa.nulls(size, field.type)) for field in schema})
    return table.cast(schema).to_batches(100_000) if size else []


def unpack(batches: Iterable[pa.RecordBatch], schema: pa.Schema, everything: bool) -> Iterator[pa.RecordBatch]:
    buckets = defaultdict(list)
    for batch in batches:
        for bucket, piece in zip(batch["bucket"].to_pylist(), batch["rows"], strict=True):
            buckets[bucket].append(piece.as_buffer())
    if counted := buckets.pop(COUNTED_ONLY, None):
        counts = np.sum([np.frombuffer(piece, np.int64) for piece in counted], axis=0)
        yield from _as_batches(_tallies({kind.name: counts[kind] for kind in RowKind}), schema)
    while buckets:
        rows = pa.concat_tables(pa.ipc.open_stream(piece).read_all() for piece in buckets.popitem()[1])
        for records in _unpack_bucket(rows, everything):
            yield from _as_batches(records, schema)
