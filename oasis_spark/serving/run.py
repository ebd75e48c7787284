"""One run of an experiment, held in a ranker's memory."""

import datetime as dt
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
from xxhash import xxh64_intdigest

from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.groups.cells import POOL, REST, arm_served, measured_cell
from oasis_spark.serving.folder import Folder, RunError
from oasis_spark.serving.rule import Id, Rule, id_bytes

# ----------------------------------------------------------------------------------------------------------------------
# A read-only table from keys of two 64-bit hashes to numbers, in 28 bytes a row or less.
#
# A dict of pairs of ids takes about ten times that. Here the rows lie in arrays, sorted by their key, and a directory
# says where the keys that begin with each run of bits start. A look-up reads about two rows.

Hashes = npt.NDArray[np.uint64]


def for_each_id(ids: pa.Array, function: Callable[[bytes], int], kind: type = np.uint64) -> npt.NDArray[Any]:
    """Apply a function to the ids, calling it once for each distinct one."""
    encoded = ids.cast(pa.large_binary()).dictionary_encode()
    return np.array([function(each) for each in encoded.dictionary.to_pylist()], kind)[encoded.indices.to_numpy()]


class Lookup:
    def __init__(self, keys: Hashes, seconds: Hashes, values: npt.NDArray[Any], starts: npt.NDArray[Any]) -> None:
        self._arrays = keys, seconds, values, starts
        # A memoryview gives a Python number several times faster than NumPy's own indexing does.
        self._keys, self._seconds, self._values, self._starts = (array.data for array in self._arrays)
        self._shift = 65 - (len(starts) - 1).bit_length()

    @classmethod
    def of(cls, firsts: Hashes, seconds: Hashes, values: npt.NDArray[Any]) -> Self:
        """Take the arrays over, and sort them in place to spare memory."""
        keys = np.bitwise_xor(firsts, seconds, out=firsts)
        order = np.argsort(keys)
        for array in (keys, seconds, values):
            array[:] = array[order]
        del order
        bits = max(len(keys).bit_length() - 1, 1)
        beginnings = np.arange(2**bits, dtype=np.uint64) << np.uint64(64 - bits)
        starts = np.append(np.searchsorted(keys, beginnings), len(keys)).astype(np.min_scalar_type(len(keys)))
        return cls(keys, seconds, values, starts)

    def get(self, first: int, second: int) -> Any:
        """Return the value, or None if there is no such row."""
        key = first ^ second
        slot = key >> self._shift
        row, end = self._starts[slot], self._starts[slot + 1]
        while row < end:  # a range would cost as much as all the rest
            if self._keys[row] == key and self._seconds[row] == second:
                return self._values[row]
            row += 1
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        return Lookup, self._arrays


_TRIES = 3  # to read a run that is replaced meanwhile
_Rows = tuple[Any, Any, Any]  # as `Lookup.of` takes them


def as_day(day: dt.date | str | None) -> dt.date:
    """Return the date in UTC."""
    if day is None:
        day = dt.datetime.now(dt.UTC)
    if isinstance(day, dt.datetime):
        return (day.astimezone(dt.UTC) if day.tzinfo else day).date()
    return dt.date.fromisoformat(str(day))


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn whatever a missing, partial or damaged file raises into a `RunError`."""
    try:
        yield
    except RunError:
        raise
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        cause = f"{type(error).__name__}: {error}"
        raise RunError(f"{os.fspath(path)}: its current run cannot be read ({cause}).") from error


class Run:
    """It never changes once loaded, so any number of threads may share it. Ids are plain, as text or integers."""

    def __init__(self, folder: Folder, date: str, manifest: dict[str, Any]) -> None:
        """Load a run. This is not public: use `Run.current`."""
        self.as_of: dt.date = dt.date.fromisoformat(date)
        self.run_id: str = manifest["run_id"]
        self.path = f"{folder.path}/{date}"
        self._rule = Rule(manifest["settings"])
        self._has_groups: bool = manifest["assignment"]["table"]
        counts = manifest["counts"]

        def load(table: str, columns: list[str], rows: Callable[[pa.RecordBatch], _Rows], kind: type) -> Lookup:
            parts = map(rows, folder.batches(date, table, columns))
            return _filled(parts, counts.get(table, 0), kind, f"{self.path}/{table}")

        self._pairs = load("boosts", ["producer", "consumer", "boost"], self._pair_rows, np.float64)
        self._producers = None
        if manifest["settings"]["compensation"].get("new_edges"):
            self._producers = load(PRODUCER_BOOSTS, ["producer", "boost"], _producer_rows, np.float64)
        self._members = None
        if self._has_groups or manifest["assignment"]["clusters"]:
            columns = ["member", *(["group", "arm", "in_pool"] if self._has_groups else ["cluster"])]
            self._members = load("members", columns, self._member_rows, np.int8)

    @classmethod
    def current(cls, folder: str | os.PathLike[str], as_of: dt.date | str | None = None) -> Self:
        """Load the latest run that is not after `as_of`, which is otherwise today in UTC. Raises `RunError`."""
        day = as_day(as_of)
        with reading(folder):
            experiment = Folder(folder)
            for _ in range(_TRIES):
                date, manifest = experiment.current(day)
                try:
                    with reading(folder):
                        run = cls(experiment, date, manifest)
                except RunError:
                    if experiment.manifest(date) == manifest:
                        raise
                else:
                    if experiment.manifest(date) == manifest:
                        return run
        raise RunError(f"{os.fspath(folder)}: its current run was replaced each time that it was read. Try again.")

    def arm(self, consumer: Id) -> str:
        """Return the name of the arm whose scores to use. Everyone outside the arms gets the control's."""
        return self._rule.arms[arm_served(self._place(consumer)[1])]

    def in_pool(self, consumer: Id) -> bool:
        """Say whether the consumer is in the pool. Outside the pool every factor is 1, so a ranker can skip them."""
        return self._place(consumer)[1] == POOL

    def factor(self, producer: Id, consumer: Id) -> float:
        """Return what to multiply the score by.

        In the pool that is the pair's factor, or else the producer's. Otherwise it is 1.
        """
        text = id_bytes(producer)
        consumer_hash, cell = self._place(consumer)
        if cell != POOL:
            return 1.0
        producer_hash = xxh64_intdigest(text)
        factor = self._pairs.get(consumer_hash, producer_hash)
        if factor is None and self._producers:
            factor = self._producers.get(0, producer_hash)
        return 1.0 if factor is None else factor

    def __repr__(self) -> str:
        return f"<Run {self.path}>"

    def _place(self, consumer: Id) -> tuple[int, int]:
        """Return a consumer's hash and its cell."""
        rule = self._rule
        member = rule.side + id_bytes(consumer)
        hashed = rule.hash(member)
        cell = self._members.get(hashed, xxh64_intdigest(member)) if self._members else None
        if cell is None:
            cell = REST if self._has_groups else rule.cell(hashed)
        return hashed, cell

    def _pair_rows(self, rows: pa.RecordBatch) -> _Rows:
        consumers = for_each_id(rows["consumer"], lambda consumer: self._rule.hash(self._rule.side + consumer))
        return consumers, for_each_id(rows["producer"], xxh64_intdigest), _factors(rows)

    def _member_rows(self, rows: pa.RecordBatch) -> _Rows:
        rule, members = self._rule, rows["member"]
        if self._has_groups:
            arm = pc.index_in(rows["arm"], pa.array(rule.arms, rows["arm"].type)).fill_null(-1).to_numpy()
            # A run that lacks `in_pool` shows only those of the pool who have a measured parent.
            in_pool = rows["in_pool"] if "in_pool" in rows.schema.names else pc.equal(rows["group"], "compensating")
            cells = np.where(arm >= 0, measured_cell(arm), np.where(np.asarray(in_pool), POOL, REST))
        else:
            cells = for_each_id(rows["cluster"], lambda cluster: rule.cell(rule.hash(cluster)), np.int8)
        return for_each_id(members, rule.hash), for_each_id(members, xxh64_intdigest), cells


def _producer_rows(rows: pa.RecordBatch) -> _Rows:
    return 0, for_each_id(rows["producer"], xxh64_intdigest), _factors(rows)


def _factors(rows: pa.RecordBatch) -> Any:
    factors = np.asarray(rows["boost"], float)
    if not np.all(np.isfinite(factors) & (factors >= 0)):
        raise ValueError("a boost is empty, negative or infinite")
    return factors


def _filled(parts: Iterable[_Rows], size: int, kind: type, path: str) -> Lookup:
    """Build a look-up from the parts of a table.

    `size` is the number of rows that the manifest gives, so a file that a copy lost or doubled is noticed.
    """
    arrays: _Rows = np.empty(size, np.uint64), np.empty(size, np.uint64), np.empty(size, kind)
    start = 0
    for part in parts:
        end = start + len(part[-1])
        if end <= size:
            for array, values in zip(arrays, part, strict=True):
                array[start:end] = values
        start = end
    if start != size:
        raise RunError(f"{path}: has {start:,} rows, and its manifest says {size:,}. Copy the whole run again.")
    return Lookup.of(*arrays)
