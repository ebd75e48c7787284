"""One run of an experiment, held in a ranker's memory."""

import datetime as dt
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from xxhash import xxh64_intdigest

from oasis_spark.common.folder_format import PRODUCER_BOOSTS
from oasis_spark.groups.cells import POOL, REST, arm_served, measured_cell
from oasis_spark.serving.folder import Folder, RunError
from oasis_spark.serving.lookup import Lookup, for_each_id
from oasis_spark.serving.rule import Id, Rule, id_bytes

_TRIES = 3  # to read a run that is replaced meanwhile
_Rows = tuple[Any, Any, Any]  # as `Lookup.of` takes them


def as_day(day: dt.date | str | None) -> dt.date:
    """In UTC."""
    if day is None:
        day = dt.datetime.now(dt.UTC)
    if isinstance(day, dt.datetime):
        return (day.astimezone(dt.UTC) if day.tzinfo else day).date()
    return dt.date.fromisoformat(str(day))


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[None]:
    """Whatever a missing, partial or damaged file raises becomes a `RunError`."""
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
        """Not public: use `Run.current`."""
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
        """The name of the arm whose scores to use. Everyone outside the arms gets the control's."""
        return self._rule.arms[arm_served(self._place(consumer)[1])]

    def in_pool(self, consumer: Id) -> bool:
        """Outside the pool every factor is 1, so a ranker can skip them."""
        return self._place(consumer)[1] == POOL

    def factor(self, producer: Id, consumer: Id) -> float:
        """What to multiply the score by: in the pool the pair's factor, or else the producer's, and otherwise 1."""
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
        """Its hash and its cell."""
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
    """`size` is the number of rows that the manifest gives, so a file that a copy lost or doubled is noticed."""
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
