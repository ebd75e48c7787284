"""What executors run on JSON Lines before Spark infers their types, which deep nesting or endless keys break."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.common import limits

SCHEMA = "depth long, key binary"
_LONGEST_KEY = 200


def _shape(lines: pa.Array) -> tuple[int, pa.Array]:
    """Return the deepest nesting, and the distinct keys at any depth."""
    lines = lines.cast(pa.large_binary())
    if pc.any(pc.match_substring(lines, "\\")).as_py():
        lines = pc.replace_substring_regex(lines, r"\\.", "_")
    _, offsets, content = lines.buffers()
    ends = np.frombuffer(offsets, np.int64)[lines.offset : lines.offset + len(lines) + 1]
    data = np.frombuffer(content or b"", np.uint8)[: ends[-1]]
    places = np.flatnonzero(np.isin(data, np.frombuffer(b'"{}[]:', np.uint8), kind="table"))
    places = places[places >= ends[0]]
    marks, first = data[places], np.searchsorted(places, ends)
    first_of_line = np.repeat(first[:-1], np.diff(first))

    def within_line(steps: np.ndarray) -> np.ndarray:
        """Return a running sum that starts again on each line, so that a broken line does not spoil the next."""
        running = np.r_[0, np.cumsum(steps)]
        return running[1:] - running[first_of_line]

    is_quote = marks == ord('"')
    is_structure = ~is_quote & (within_line(is_quote) % 2 == 0)
    steps = np.isin(marks, [ord("{"), ord("[")]).astype(np.int8) - np.isin(marks, [ord("}"), ord("]")])
    depth = int(within_line(steps * is_structure).max(initial=0))

    quotes, colons = places[is_quote], places[is_structure & (marks == ord(":"))]
    closing = np.unique(np.searchsorted(quotes, colons) - 1)
    closing = closing[closing > 0]
    bounds = np.column_stack([quotes[closing - 1], quotes[closing]]).ravel()
    if not len(bounds):
        return depth, pa.array([], pa.large_binary())
    spans = pa.Array.from_buffers(pa.large_binary(), len(bounds) - 1, [None, pa.py_buffer(bounds), content])
    return depth, pc.binary_slice(pc.unique(spans.take(np.arange(0, len(spans), 2))), 0, _LONGEST_KEY)


def shapes(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Yield a row for each key, up to one past the limit, and one more. Each has the partition's deepest nesting."""
    deepest, keys = 0, set[bytes | None]([None])
    for batch in batches:
        depth, found = _shape(batch.column(0))
        deepest = max(deepest, depth)
        keys |= set(found[: limits.JSON_KEYS + 1].to_pylist())
        if deepest > limits.JSON_DEPTH or len(keys) > limits.JSON_KEYS + 1:
            break
    yield pa.record_batch([np.full(len(keys), deepest, np.int64), pa.array(keys, pa.binary())], ["depth", "key"])
