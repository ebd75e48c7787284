"""What executors run to move shards' contents: named tables to byte strings, and back."""

import gc
import itertools
import math
import pickle
import struct
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from operator import itemgetter
from typing import Any
from zipimport import zipimporter

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Ints
from oasis_spark.runtime.batches import for_spark, gathered, slices

# ----------------------------------------------------------------------------------------------------------------------
# Spares a Python worker two chores that Spark gives it around every task, and that take longer than a small task.


@cache
def _freeze(modules: int) -> None:
    """Hide what is loaded from the garbage collector, or each collection walks all the objects of pandas and Numba.

    It acts again only after another import.
    """
    gc.freeze()


def settle_imports() -> None:
    _freeze(len(sys.modules))
    # Or the index of pyspark.zip is read again for each of its packages. An import makes these anew if it needs them.
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimporter):
            del sys.path_importer_cache[path]


# ----------------------------------------------------------------------------------------------------------------------
# What executors run to move shards' contents: named tables to byte strings and back.
#
# A shuffle moves a few large pieces of a table, each in Arrow's own format, at a fraction of the cost of moving its
# rows. With B shards, each sender would cut its rows into B pieces, and the cost of a row would grow with the table. So
# past a few hundred shards they are laid out as a square, and a row goes in two hops of √B pieces each. With 9 shards:
#
#     0 1 2       From sender 3 to shard 8: first along the sender's line to the shard's column, which is 5,
#     3 4 5       and from there down the column to 8.
#     6 7 8

Record = tuple[str, Any]  # a name, with a table or a part of one, or else with any one object
Contents = dict[str, Any]
Tally = dict[Any, Any]  # numbers or arrays, to be added up over the shards

TO = "to"  # the column that says which shard a row is to be sent to, modulo their number
MOST_SHARDS = 2**16  # the most shards that `shard_of` can fill
FRAME_BYTES = 8_000  # of the rows in which a packed table passes through a DataFrame
CHUNK_ROWS = 1_000_000
_CHUNK_BYTES = 64_000_000
_ARROW = b"\xff"  # how Arrow's format starts, and a pickle does not


class Shard(dict[str, Any]):
    """All that one shard holds, by name."""

    def __init__(self, number: int, records: Iterable[Record]) -> None:
        self.number, parts = number, defaultdict(list)
        for name, value in records:
            parts[name].append(value)
        for name, values in parts.items():
            self[name] = pa.concat_tables(values) if isinstance(values[0], pa.Table) else values[0]


def shard_of(key: Ints) -> Ints:
    """Return the column TO for rows with these hashes.

    Among 2^k shards, a row goes to the one that its last k bits name.
    """
    return key.astype(np.uint16)


def _encode(name: str, value: Any) -> Iterator[Any]:
    if not isinstance(value, pa.Table):
        yield pickle.dumps((name, value), pickle.HIGHEST_PROTOCOL)
        return
    for part in slices(value.replace_schema_metadata({"name": name})):
        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, part.schema) as writer:
            writer.write_table(part)
        yield sink.getvalue()


def encode(records: Iterable[Record]) -> Iterator[Any]:
    for name, value in records:
        yield from _encode(name, value)


def decode(encoded: Iterable[bytes]) -> Iterator[Record]:
    settle_imports()
    for data in encoded:
        if data[:1] == _ARROW:
            table = pa.ipc.open_stream(data).read_all()
            yield table.schema.metadata[b"name"].decode(), table
        else:
            yield pickle.loads(data)


def scanned(batches: Iterable[bytes], schema: pa.Schema) -> Iterator[pa.Table]:
    """Gather Spark's own Arrow batches into large tables."""
    settle_imports()
    return gathered((pa.ipc.read_record_batch(pa.py_buffer(data), schema) for data in batches), CHUNK_ROWS)


def _pieces(name: str, rows: pa.Table, stop: Ints, own: int) -> Iterator[tuple[int, Any]]:
    """Yield each piece with the number of its next stop.

    One goes to `own` even if it is empty, to carry the columns.
    """
    sizes = np.bincount(stop, minlength=own + 1)
    if np.count_nonzero(sizes) > 1:
        rows = rows.take(np.argsort(stop.astype(np.min_scalar_type(len(sizes))), kind="stable"))  # a radix sort
    starts = sizes.cumsum() - sizes
    for number in {own, *np.flatnonzero(sizes).tolist()}:
        for data in _encode(name, rows.slice(starts[number], sizes[number])):
            yield number, data


def _alternating(pieces: Iterable[tuple[int, Any]]) -> Iterator[Any]:
    """Yield keys and values in turn, as the JVM takes pairs."""
    for number, data in pieces:
        yield struct.pack("!q", number)
        yield data


def _addresses(rows: pa.Table, count: int) -> Ints:
    to = rows[TO].to_numpy().astype(np.int32)
    return to if to.max(initial=0) < count else to % count


def addressed(sender: int, records: Iterable[Record], count: int) -> Iterator[tuple[int, Any]]:
    for name, rows in records:
        yield from _pieces(name, rows.drop_columns(TO), _addresses(rows, count), sender % count)


def send(sender: int, records: Iterable[Record], count: int) -> Iterator[Any]:
    return _alternating(addressed(sender, records, count))


def send_to_relay(sender: int, records: Iterable[Record], count: int) -> Iterator[Any]:
    """Address each piece to its relay.

    The relay follows from the sender and the shard alone, so a task that is run again sends each the same rows.
    """
    width = math.isqrt(count)
    for name, rows in records:
        stop = sender % width * width + _addresses(rows, count) % width
        yield from _alternating(_pieces(name, rows, stop, sender % count))


def regrouped(records: Iterable[Record]) -> Iterator[Record]:
    """Regroup many small pieces as a few large tables."""
    waiting, held = [], 0
    for name, rows in records:
        waiting.append((name, rows))
        held += rows.get_total_buffer_size()
        if held >= _CHUNK_BYTES:
            yield from Shard(0, waiting).items()
            waiting, held = [], 0
    yield from Shard(0, waiting).items()


def add(one: Tally, other: Tally) -> Tally:
    return one | {key: one[key] + amount if key in one else amount for key, amount in other.items()}


def apply(function: Callable[[Shard], Contents]) -> Callable[[int, Iterable[Record]], Iterable[Record]]:
    return lambda number, records: function(Shard(number, records)).items()


def to_frames(rows: pa.Table) -> Iterator[tuple[bytes]]:
    """Cut the bytes into frames.

    Spark sizes its batches by their number of rows, so these are short. An empty one ends each part.
    """
    for data in _encode("rows", rows) if len(rows) else ():
        view = memoryview(data)
        for start in range(0, len(view), FRAME_BYTES):
            yield (bytes(view[start : start + FRAME_BYTES]),)
        yield (b"",)


def from_frames(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    settle_imports()
    waiting: list[bytes] = []
    for batch in batches:
        for frame in batch.column(0).to_pylist():
            waiting.append(frame)
            if not frame:
                yield from for_spark(pa.ipc.open_stream(b"".join(waiting)).read_all(), schema)
                waiting = []


# ----------------------------------------------------------------------------------------------------------------------
# What executors run to carry shards in a DataFrame.
#
# Spark sizes its batches by their number of rows, so each packed table is cut into short frames, and an empty frame
# ends it. A row is (shard, origin, place, frame). Sorting by the first three puts the frames back together after a
# shuffle.

SCHEMA = "shard int, origin long, place long, frame binary"
Group = tuple[int, Iterable[Record]]  # a shard's number, and its records


def to_rows(origin: int, pieces: Iterable[tuple[int, Any]]) -> Iterator[pa.RecordBatch]:
    """Turn pieces into rows for Spark. Each piece is the number of a shard, and bytes for it."""
    place = 0
    for shard, data in pieces:
        offsets = np.r_[np.arange(0, len(data), FRAME_BYTES), len(data), len(data)].astype(np.int32)
        count = len(offsets) - 1
        frames = pa.Array.from_buffers(pa.binary(), count, [None, pa.py_buffer(offsets), pa.py_buffer(data)])
        keys = [np.full(count, shard, np.int32), np.full(count, origin, np.int64), place + np.arange(count)]
        yield pa.record_batch([*keys, frames], ["shard", "origin", "place", "frame"])
        place += count


def from_rows(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, bytes]]:
    waiting: list[Any] = []
    for batch in batches:
        frames, shards = batch["frame"].cast(pa.large_binary()), batch["shard"].to_numpy()
        _, offsets, data = frames.buffers()
        offsets = np.frombuffer(offsets, np.int64)[frames.offset : frames.offset + len(frames) + 1]
        content, start = memoryview(data or b""), offsets[0]
        for row in np.flatnonzero(np.diff(offsets) == 0):
            yield int(shards[row]), b"".join([*waiting, content[start : offsets[row]]])
            waiting, start = [], offsets[row]
        waiting.append(bytes(content[start : offsets[-1]]))


def groups(batches: Iterable[pa.RecordBatch]) -> Iterator[Group]:
    """Gather the rows of each shard. A piece of no bytes only shows that its shard exists."""
    for number, pieces in itertools.groupby(from_rows(batches), itemgetter(0)):
        yield number, decode(data for _, data in pieces if data)


def staying(number: int, records: Iterable[Record]) -> Iterator[pa.RecordBatch]:
    return to_rows(0, ((number, data) for data in itertools.chain([b""], encode(records))))


def leaving(number: int, records: Iterable[Record], count: int) -> Iterator[pa.RecordBatch]:
    return to_rows(number, addressed(number, records, count))
