"""One run of an experiment, held in a ranker's memory."""

import copy
import datetime as dt
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import numpy.typing as npt
import pyarrow as pa
import pyarrow.compute as pc
from xxhash import xxh64_intdigest

from oasis_spark.common import limits
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.groups.cells import NO_ARM, POOL, REST, arm_served, measured_cell, shadow_cell
from oasis_spark.serving.folder import Folder, RunError
from oasis_spark.serving.merge import HashedCoins, Item, chances_to_win, merge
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


_REMEMBERED = 200_000  # producers, which is about 20 MB
_MEASURED_IN = {measured_cell(arm): arm for arm in range(limits.ARMS)}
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


@dataclass(frozen=True)
class _Groups:
    rule: Rule
    listed: Lookup | None  # the members' cells, with clusters or given groups
    only_listed: bool  # everyone else is of the rest

    def place(self, member: bytes) -> tuple[int, int]:
        """Return a member's hash and its cell."""
        hashed = self.rule.hash(member)
        cell = self.listed.get(hashed, xxh64_intdigest(member)) if self.listed else None
        if cell is None:
            is_hashed = not self.only_listed and (self.rule.layer is None or self.rule.in_layer(member))
            cell = self.rule.cell(hashed) if is_hashed else REST
        return hashed, cell


class _MeasuredArms(dict[Id, int]):
    """The arm in which each producer is measured, or NO_ARM. Most requests have producers that earlier ones had."""

    def __init__(self, groups: _Groups) -> None:
        self._groups = groups

    def __missing__(self, producer: Id) -> int:
        if len(self) >= _REMEMBERED:
            self.clear()
        cell = self._groups.place(self._groups.rule.producer_side + id_bytes(producer))[1]
        arm = self[producer] = _MEASURED_IN.get(cell, NO_ARM)
        return arm


class Run:
    """One run. Its answers never change, and any number of threads may share it. Ids are plain, as text or integers.

    A run of boosts is served with `arm` and `factor`, and a run of placement with `rankers` and `merge`.
    """

    def __init__(self, path: str, date: str, manifest: dict[str, Any]) -> None:
        """Make a run that gives everyone the control, until `_load` is called. This is not public."""
        settings = manifest["settings"]
        self.as_of: dt.date = dt.date.fromisoformat(date)
        self.run_id: str = manifest["run_id"]
        self.path = f"{path}/{date}"
        self.method: str = settings["compensation"].get("method", "boosts")
        self.ends: dt.date | None = as_day(settings["ends"]) if "ends" in settings else None
        self._rule = Rule(settings)
        self._give_everyone_the_control()

    def _give_everyone_the_control(self) -> None:
        self.has_ended = True
        self._pairs: Lookup | None = None
        self._producers: Lookup | None = None
        self._groups = _Groups(self._rule, None, only_listed=True)
        self._measured_in = _MeasuredArms(self._groups)

    def _load(self, folder: Folder, manifest: dict[str, Any]) -> None:
        date, counts = self.as_of.isoformat(), manifest["counts"]
        self.has_ended = False
        self._chances = chances_to_win(self._rule.measured)
        self._has_groups: bool = manifest["assignment"]["table"]

        def load(table: str, columns: list[str], rows: Callable[[pa.RecordBatch], _Rows], kind: type) -> Lookup:
            parts = map(rows, folder.batches(date, table, columns))
            return _filled(parts, counts.get(table, 0), kind, f"{self.path}/{table}")

        if self.method == "boosts":
            self._pairs = load("boosts", ["producer", "consumer", "boost"], self._pair_rows, np.float64)
            if manifest["settings"]["compensation"].get("new_edges"):
                self._producers = load(PRODUCER_BOOSTS, ["producer", "boost"], _producer_rows, np.float64)
        members = None
        if self._has_groups or manifest["assignment"]["clusters"]:
            columns = ["member", *(["group", "arm", "in_pool"] if self._has_groups else ["cluster"])]
            members = load("members", columns, self._member_rows, np.int8)
        self._groups = _Groups(self._rule, members, self._has_groups)
        self._measured_in = _MeasuredArms(self._groups)

    @classmethod
    def current(cls, folder: str | os.PathLike[str], as_of: dt.date | str | None = None) -> Self:
        """Load the latest run that is not after `as_of`, which is otherwise today in UTC. Raises `RunError`.

        If the experiment was stopped, or its last day has passed, the run gives everyone the control.
        """
        day = as_day(as_of)
        with reading(folder):
            experiment = Folder(folder)
            for _ in range(_TRIES):
                date, manifest = experiment.current(day)
                run = cls(experiment.path, date, manifest)
                if experiment.is_stopped(manifest) or run.is_past_its_end(day):
                    return run
                try:
                    with reading(folder):
                        run._load(experiment, manifest)
                except RunError:
                    if experiment.manifest(date) == manifest:
                        raise
                else:
                    if experiment.manifest(date) == manifest:
                        return run
        raise RunError(f"{os.fspath(folder)}: its current run was replaced each time that it was read. Try again.")

    def is_past_its_end(self, day: dt.date) -> bool:
        return self.ends is not None and self.ends <= day

    def ended(self) -> Self:
        """Return a run of the same experiment that gives everyone the control."""
        run = copy.copy(self)
        run._give_everyone_the_control()
        return run

    def in_layer(self, consumer: Id) -> bool:
        """Say whether the consumer is in this experiment's range of its layer. With no layer, everyone is."""
        return self._rule.in_layer(self._rule.side + id_bytes(consumer))

    @property
    def layer(self) -> Mapping[str, Any] | None:
        """Return the layer's `name` and `range`, if the experiment is in one."""
        return self._rule.layer

    def arm(self, consumer: Id) -> str:
        """Return the name of the arm whose scores to use. Everyone outside the arms gets the control's."""
        return self._rule.arms[arm_served(self._place(consumer)[1])]

    def in_pool(self, consumer: Id) -> bool:
        """Say whether the consumer is in the pool. Outside the pool every factor is 1, and no lists are merged."""
        return self._place(consumer)[1] == POOL

    def factor(self, producer: Id, consumer: Id) -> float:
        """Return what to multiply the score by.

        In the pool that is the pair's factor, or else the producer's. Otherwise it is 1.
        """
        if self.method != "boosts":
            raise TypeError(f"{self.path}: is a run of {self.method}, and has no factors. Serve it with merge.")
        text = id_bytes(producer)
        consumer_hash, cell = self._place(consumer)
        if cell != POOL or self._pairs is None:
            return 1.0
        producer_hash = xxh64_intdigest(text)
        factor = self._pairs.get(consumer_hash, producer_hash)
        if factor is None and self._producers:
            factor = self._producers.get(0, producer_hash)
        return 1.0 if factor is None else factor

    def rankers(self, consumer: Id) -> list[str]:
        """Return the names of the arms whose lists this consumer's requests need. In the pool that is every arm's."""
        cell, arms = self._place(consumer)[1], self._rule.arms
        return list(arms) if cell == POOL and self.method == "placement" else [arms[arm_served(cell)]]

    def merge(
        self,
        consumer: Id,
        lists: Mapping[str, Sequence[Item] | None],
        producer_of: Callable[[Item], Id] | None = None,
        request: Id = "",
    ) -> list[Item]:
        """Return the list to show, from each ranker's final list of items, best first, by its arm's name.

        Without `producer_of`, an item is its producer's id. `request` is any text that differs between requests. If a
        treatment's list is missing or None, as after a timeout, the consumer gets the control's as it is.
        """
        rule = self._rule
        if self.method != "placement":
            raise TypeError(f"{self.path}: is a run of {self.method}, and merges no lists. Serve it with factor.")
        if unknown := [name for name in lists if name not in rule.arms]:
            raise ValueError(f"lists has {unknown[0]!r}, which is no arm. The arms are: {', '.join(rule.arms)}.")
        cell = self._place(consumer)[1]
        wanted = rule.arms if cell == POOL else [rule.arms[arm_served(cell)]]
        given = [each for name in wanted if (each := lists.get(name)) is not None]
        if len(given) < len(wanted):
            if (control := lists.get(rule.arms[0])) is None:
                raise ValueError(f"This consumer needs the lists of {wanted}, or else the control's to fall back on.")
            return list(control)
        if cell != POOL:
            return list(given[0])

        def measured_in(items: list[Any]) -> list[int]:
            return list(map(self._measured_in.__getitem__, map(producer_of, items) if producer_of else items))

        return merge(given, measured_in, self._chances, HashedCoins(rule.salt, id_bytes(consumer), id_bytes(request)))

    def __repr__(self) -> str:
        return f"<Run {self.path}>"

    def _place(self, consumer: Id) -> tuple[int, int]:
        """Return a consumer's hash and its cell."""
        return self._groups.place(self._rule.side + id_bytes(consumer))

    def _pair_rows(self, rows: pa.RecordBatch) -> _Rows:
        consumers = for_each_id(rows["consumer"], lambda consumer: self._rule.hash(self._rule.side + consumer))
        return consumers, for_each_id(rows["producer"], xxh64_intdigest), _factors(rows)

    def _member_rows(self, rows: pa.RecordBatch) -> _Rows:
        rule, members = self._rule, rows["member"]
        if self._has_groups:
            arm = pc.index_in(rows["arm"], pa.array(rule.arms, rows["arm"].type)).fill_null(-1).to_numpy()
            # A run that lacks `in_pool` shows only those of the pool who have a measured parent.
            in_pool = rows["in_pool"] if "in_pool" in rows.schema.names else pc.equal(rows["group"], "compensating")
            in_arm = np.where(np.asarray(pc.equal(rows["group"], "shadow")), shadow_cell(arm), measured_cell(arm))
            cells = np.where(arm >= 0, in_arm, np.where(np.asarray(in_pool), POOL, REST))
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
