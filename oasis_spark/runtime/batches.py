"""Arrow batches as NumPy wants them: gathered into large tables, with numbered columns as matrices."""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.arrays import Floats


def matrix(rows: pa.Table | pa.RecordBatch, prefix: str) -> Floats:
    """Shape (columns, rows), from the columns prefix_0, prefix_1, …"""
    names = [name for name in rows.schema.names if name.rpartition("_")[0] == prefix]
    return np.array([np.asarray(rows[name]) for name in names], dtype=np.float64).reshape(len(names), len(rows))


def gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """Each has at least `rows` rows, except the last. None is empty."""
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        size += len(batch)
        if size >= rows:
            yield pa.Table.from_batches(waiting)
            waiting, size = [], 0
    if size:
        yield pa.Table.from_batches(waiting)


def whole_groups(batches: Iterable[pa.RecordBatch], key: str, rows: int) -> Iterator[pa.Table]:
    """Like `gathered`, for batches that are sorted by `key`. Rows that share a key stay in one table."""
    held = None
    for table in gathered(batches, rows):
        table = table if held is None else pa.concat_tables([held, table])
        last_group = pc.index(table[key], table[key][-1]).as_py()
        if last_group:
            yield table.slice(0, last_group)
        held = table.slice(last_group)
    if held is not None:
        yield held
