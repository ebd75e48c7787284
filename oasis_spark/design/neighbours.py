"""What executors run to count distinct neighbours. Pairs cross the shuffle packed into arrays, not as rows."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa

_ROWS_AT_ONCE = 2_000_000


def _pack(batches: list[pa.RecordBatch]) -> pa.RecordBatch:
    table = pa.Table.from_batches(batches)
    bucket = table["bucket"].to_numpy()
    order = np.argsort(bucket.astype(np.uint16), kind="stable")  # a radix sort, at this width
    sizes = np.bincount(bucket)
    offsets = np.r_[0, sizes[sizes > 0].cumsum()].astype(np.int32)
    ends = [pa.ListArray.from_arrays(offsets, table[k].combine_chunks().take(order)) for k in (1, 2)]
    return pa.record_batch([pa.array(np.flatnonzero(sizes), pa.int32()), *ends], ["bucket", "producers", "consumers"])


def pack_pairs(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Rows of bucket (under 65,536), producer and consumer, to a row of two arrays for each bucket."""
    waiting, rows = [], 0
    for batch in batches:
        waiting.append(batch)
        rows += len(batch)
        if rows >= _ROWS_AT_ONCE:
            yield _pack(waiting)
            waiting, rows = [], 0
    if rows:
        yield _pack(waiting)


def count_neighbours(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Each id's distinct pairs in these buckets, as a producer (`out`) and as a consumer (`into`)."""
    rows = list(batches)
    if not rows:
        return
    ends = [
        pa.chunked_array([batch[name].flatten() for batch in rows]).dictionary_encode()
        for name in ("producers", "consumers")
    ]
    producer, consumer = (np.concatenate([chunk.indices.to_numpy() for chunk in end.chunks]) for end in ends)
    keys = np.sort(producer.astype(np.int64) << 32 | consumer)
    keys = keys[np.r_[True, keys[1:] != keys[:-1]]]
    for end, numbers, is_producer in ((ends[0], keys >> 32, 1), (ends[1], keys & 0xFFFFFFFF, 0)):
        counts = np.bincount(numbers)
        yield pa.record_batch(
            [end.chunks[-1].dictionary, counts * is_producer, counts * (1 - is_producer)], ["id", "out", "into"]
        )
