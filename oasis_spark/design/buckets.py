"""What executors run on either side of the one shuffle of the edge table.

Rows are bucketed by consumer and cross the shuffle packed as Arrow buffers, which costs a fraction of moving them
one by one. A bucket holds all of its consumers' rows, so it can merge repeats, count degrees and normalise scores.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from oasis_spark.cells import REST
from oasis_spark.tables.batches import gathered

# The `part` of an output row, and what its other columns then hold.
EDGE = 0  # an edge that matters, with its consumer's degree as `count`
OUT_DEGREE, IN_DEGREE = 1, 2  # `count` distinct neighbours of the id in `producer`, within one bucket
TALLY = 3  # `count` of whatever `producer_cell` numbers: a kind of row, or one of the two below
OVERFLOW, EVEN = 32, 33  # consumers whose scores add up to infinity, and from EVEN on, to 0 under each arm

CARRIED = ("producer", "consumer", "producer_cell", "consumer_cell", "same_cluster")
_ROWS_AT_ONCE = 1_000_000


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
    """Rows with a `kind` and a `bucket` under 65,536. Those of bucket -1 are only counted, under bucket -1."""
    kinds = np.zeros(OVERFLOW, np.int64)

    def counted(batch: pa.RecordBatch) -> pa.RecordBatch:
        kinds[:] += np.bincount(batch["kind"].to_numpy(), minlength=OVERFLOW)
        used = batch["bucket"].to_numpy() >= 0
        batch = batch.select([name for name in batch.schema.names if name != "kind"])
        return batch if used.all() else batch.filter(used)

    yield from map(_pack, gathered(map(counted, batches), _ROWS_AT_ONCE))
    yield pa.record_batch([pa.array([-1], pa.int32()), [kinds.tobytes()]], ["bucket", "rows"])


def _numbered(ids: pa.ChunkedArray) -> tuple[np.ndarray, pa.Array]:
    encoded = ids.dictionary_encode()
    return np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks]), encoded.chunks[-1].dictionary


def _tally(numbers: Any, counts: Any) -> dict[str, Any]:
    return {"part": np.full(len(counts), TALLY), "producer_cell": numbers, "count": counts}


def _unpack_bucket(rows: pa.Table, everything: bool) -> Iterator[dict[str, Any]]:
    (producer, producers), (consumer, consumers) = _numbered(rows["producer"]), _numbered(rows["consumer"])
    keys = consumer.astype(np.int64) << 32 | producer
    pairs = np.sort(keys)
    pairs = pairs[np.r_[True, pairs[1:] != pairs[:-1]]]
    degree = np.bincount(pairs >> 32)
    yield {"part": np.full(len(producers), OUT_DEGREE), "producer": producers, "count": np.bincount(pairs & 0xFFFFFFFF)}
    yield {"part": np.full(len(consumers), IN_DEGREE), "producer": consumers, "count": degree}
    if "score_0" not in rows.column_names:
        return

    # A null score, which is NaN here, belongs to an arm that a pilot did not run for this consumer.
    scores = [rows[name].to_numpy() for name in rows.column_names if name.startswith("score_")]
    totals = [np.bincount(consumer, score) for score in scores]
    yield _tally(
        OVERFLOW + np.arange(1 + len(totals)), [np.isinf(totals).sum(), *(np.sum(total == 0) for total in totals)]
    )
    matters = (rows["producer_cell"].to_numpy() >= 0) | (rows["consumer_cell"].to_numpy() != REST)
    chosen = np.flatnonzero(matters | everything)
    first, edge = chosen, np.arange(len(chosen))
    if len(pairs) < len(keys):
        _, at, edge = np.unique(keys[chosen], return_index=True, return_inverse=True)
        first = chosen[at]
    owner = consumer[first]
    edges = {
        "part": np.full(len(first), EDGE),
        **{name: rows[name].take(first) for name in CARRIED if name in rows.column_names},
        "count": degree[owner],
    }
    edges["strength"] = np.ones(len(first))
    if "strength" in rows.column_names:
        edges["strength"] = np.bincount(edge, rows["strength"].to_numpy()[chosen]) / np.bincount(edge)
    for k, (score, total) in enumerate(zip(scores, totals, strict=True)):
        with np.errstate(invalid="ignore"):
            p = np.where(total[owner] == 0, 1 / degree[owner], np.bincount(edge, score[chosen]) / total[owner])
        edges[f"p_{k}"] = pa.array(p, from_pandas=True)
    yield edges


def unpack(batches: Iterable[pa.RecordBatch], schema: pa.Schema, everything: bool) -> Iterator[pa.RecordBatch]:
    def as_batches(columns: dict[str, Any]) -> list[pa.RecordBatch]:
        size = len(columns["part"])
        table = pa.table({field.name: columns.get(field.name, pa.nulls(size, field.type)) for field in schema})
        return table.cast(schema).to_batches(100_000) if size else []

    buckets = defaultdict(list)
    for batch in batches:
        for bucket, piece in zip(batch["bucket"].to_pylist(), batch["rows"], strict=True):
            buckets[bucket].append(piece.as_buffer())
    if counted := buckets.pop(-1, None):
        yield from as_batches(
            _tally(np.arange(OVERFLOW), np.sum([np.frombuffer(c, np.int64) for c in counted], axis=0))
        )
    while buckets:
        rows = pa.concat_tables(pa.ipc.open_stream(piece).read_all() for piece in buckets.popitem()[1])
        for columns in _unpack_bucket(rows, everything):
            yield from as_batches(columns)
