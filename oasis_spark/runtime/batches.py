"""Arrow tables as NumPy wants them, and cut to sizes that Spark's Arrow can take."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.groups.arrow_ids import Ids

BATCH_BYTES = 16_000_000  # the most that is handed to the JVM at once, unless one row has more
_GATHERED_BYTES = 128_000_000


def matrix(rows: pa.Table | pa.RecordBatch, prefix: str) -> Floats:
    """Stack the columns prefix_0, prefix_1, and so on, into shape (columns, rows)."""
    names = [name for name in rows.schema.names if name.rpartition("_")[0] == prefix]
    return np.array([np.asarray(rows[name]) for name in names], dtype=np.float64).reshape(len(names), len(rows))


def columns(rows: pa.Table, *names: str) -> list[Any]:
    return [rows[name].to_numpy() for name in names]


def with_columns(rows: pa.Table, /, **new: Any) -> pa.Table:
    return pa.table({name: rows[name] for name in rows.column_names} | new)


def roomy(rows: pa.Table) -> pa.Table:
    """Give text 64-bit offsets, so that a column may hold more than 2 GB."""
    fields = [field.with_type(pa.large_string()) if field.type == pa.string() else field for field in rows.schema]
    return rows.cast(pa.schema(fields))


def slices(rows: pa.Table) -> Iterator[pa.Table]:
    """Cut a table into slices that are small enough.

    It is cut by halves, since a few rows may hold most of the bytes.
    """
    if len(rows) <= 1 or rows.nbytes <= BATCH_BYTES:
        yield rows
    else:
        yield from slices(rows.slice(0, len(rows) // 2))
        yield from slices(rows.slice(len(rows) // 2))


def for_spark(rows: pa.Table, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    if not len(rows):
        return
    for part in slices(rows.select(schema.names)):
        # A slice of a large text column keeps its offsets, which may not fit in 32 bits until it is copied.
        copied = [pa.concat_arrays(column.chunks) for column in part.columns]
        yield from pa.table(copied, schema.names).cast(schema).to_batches()


def numbered(ids: Ids) -> tuple[Ints, pa.Array]:
    """Return each row's number, and the distinct ids in the order of their numbers."""
    if not len(ids):
        return np.zeros(0, np.int32), pa.array([], ids.type)
    encoded = pa.chunked_array([ids] if isinstance(ids, pa.Array) else ids.chunks).dictionary_encode()
    return np.concatenate([chunk.indices.to_numpy() for chunk in encoded.chunks]), encoded.chunks[-1].dictionary


def distinct(ids: Ids) -> tuple[Ints, Ints]:
    """Return each row's number, in the order in which the ids first appear, and the first row of each number."""
    number = numbered(ids)[0]
    return number, np.flatnonzero(run_starts(np.maximum.accumulate(number)))


def positions(ids: Ids, among: Ids) -> Ints:
    """Return where each id first is among the others, or -1."""
    return (
        pc.index_in(ids, among.combine_chunks() if isinstance(among, pa.ChunkedArray) else among)
        .fill_null(-1)
        .to_numpy()
    )


def by_number(number: Ints, values: Any, count: int) -> Any:
    """Return the value for each number, where all the rows of a number have the same."""
    found = np.zeros(count, values.dtype)
    found[number] = values
    return found


def run_starts(ordered: Ints) -> Flags:
    """Mark where a sorted array takes a new value."""
    return np.r_[True, ordered[1:] != ordered[:-1]][: len(ordered)]


def combined(how: str, number: Ints, values: Any, count: int) -> Any:
    """Return the "sum", "min" or "max" for each number.

    The last two pass over NaN, and give it where there is no value.
    """
    if how == "sum":
        return np.bincount(number, values, count).astype(values.dtype, copy=False)
    found = np.full(count, np.nan)
    (np.fmin if how == "min" else np.fmax).at(found, number, values)
    return found


def look_up(ids: Ids, rows: pa.Table, key: str) -> pa.Table:
    """Return, for each id, the row that has it as its key, or else a row of nulls."""
    return rows.drop_columns(key).take(pc.index_in(ids, rows[key].combine_chunks(), skip_nulls=True))


def gathered(batches: Iterable[pa.RecordBatch], rows: int) -> Iterator[pa.Table]:
    """Gather batches into tables of about this many rows, or fewer if they are wide. None is empty."""
    waiting, size, held = [], 0, 0
    for batch in batches:
        waiting.append(batch)
        size, held = size + len(batch), held + batch.nbytes
        if size >= rows or held >= _GATHERED_BYTES:
            yield roomy(pa.Table.from_batches(waiting))
            waiting, size, held = [], 0, 0
    if size:
        yield roomy(pa.Table.from_batches(waiting))
