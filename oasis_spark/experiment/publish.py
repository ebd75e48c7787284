"""Moving a staged, audited run into place, so that a kill at any point loses nothing and shows no partial run.

Nothing here needs an atomic rename of a folder. A run exists only while its manifest does, so the manifest is the
first thing to leave and the last to arrive. Replacing a run keeps a journal in `_swaps/<date>/`:

    new        names the staged run. From here on the swap is always finished, by this job or the next
    old/       the run being replaced
    cleared    all of the old run is in old/, so whatever is in the run's folder is new

A ranker may have served the old run, so it ends up in `_replaced/`, where a readout finds it.
"""

import datetime as dt
import json
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from oasis_spark.common import progress
from oasis_spark.common.folders import LOCKS, MANIFEST, REPLACED, SWAPS
from oasis_spark.common.records import to_json
from oasis_spark.errors import InputError
from oasis_spark.experiment.lock import Lock
from oasis_spark.experiment.runs import pending_swaps
from oasis_spark.kinds import every_kind
from oasis_spark.runtime.files import Store


def _contents() -> list[str]:
    """Name what a run's folder can hold of ours. Anything else that is found there is the user's, and stays."""
    return [*sorted({name for kind in every_kind() for name in kind.tables}), "report.html"]


def _leaving() -> list[str]:
    return [MANIFEST, *_contents()]


def _arriving() -> list[str]:
    return [*_contents(), MANIFEST]


def _move(store: Store, source: str, target: str) -> None:
    """Move a file or folder, carrying on from wherever an earlier attempt stopped."""
    found = store.entry(source)
    if found is None:
        return
    if found.folder and store.exists(target):
        for child in store.children(source):
            _move(store, child.path, f"{target}/{child.name}")
        store.delete(source)
    else:
        store.delete(target)  # an object store renames by copying, and the source is the copy known to be whole
        store.rename(source, target)


@dataclass(frozen=True)
class Slot:
    """The right to publish one date's run."""

    store: Store
    lock: Lock
    folder: str
    date: str
    run_id: str

    @property
    def run(self) -> str:
        return f"{self.folder}/{self.date}"

    @property
    def staging(self) -> str:
        return f"{self.folder}/_staging/{self.date}"

    @property
    def staged(self) -> str:
        return f"{self.staging}/{self.run_id}"

    @property
    def journal(self) -> str:
        return f"{self.folder}/{SWAPS}/{self.date}"

    def _transfer(self, source: str, target: str, order: Sequence[str]) -> None:
        present = {child.name for child in self.store.children_if_any(source)}
        for name in order:
            if name in present:
                self.lock.check()
                _move(self.store, f"{source}/{name}", f"{target}/{name}")

    def _bring_in(self, staged: str) -> None:
        """Move a staged run into place. Its manifest records the moment from which a ranker could see it."""
        self._transfer(staged, self.run, _contents())
        if self.store.exists(f"{staged}/{MANIFEST}"):
            manifest = json.loads(self.store.read(f"{staged}/{MANIFEST}"))
            now = dt.datetime.now(dt.UTC).isoformat()
            self.store.write(f"{staged}/stamped", to_json(manifest | {"published_at": now}))
            self.lock.check()
            _move(self.store, f"{staged}/stamped", f"{self.run}/{MANIFEST}")

    def _set_aside(self) -> None:
        """Move aside whatever is in the run's place and has no manifest.

        Tables without a manifest are most likely a killed job's, but could be the user's own.
        """
        if any(child.name in _leaving() for child in self.store.children_if_any(self.run)):
            place = f"{self.folder}/_set_aside/{self.date}-{self.run_id}"
            progress.note(f"{self.run} held tables but no run. They are now in {place}, which you may delete.")
            self._transfer(self.run, place, _leaving())

    def finish_swap(self) -> None:
        store = self.store
        if store.exists(f"{self.journal}/new"):
            new_id = store.read(f"{self.journal}/new").decode()
            staged = f"{self.staging}/{new_id}"
            # With no new copy left, the old run must not be taken down.
            if not store.exists(f"{self.journal}/cleared") and store.exists(f"{staged}/{MANIFEST}"):
                self._transfer(self.run, f"{self.journal}/old", _leaving())
                store.publish(f"{self.journal}/cleared", b"")
            if store.exists(f"{self.journal}/cleared") and not store.exists(f"{self.run}/{MANIFEST}"):
                self._bring_in(staged)
            if not store.exists(f"{self.run}/{MANIFEST}"):
                # Someone removed the new copy from _staging, so the old one comes back.
                if store.exists(f"{self.journal}/cleared"):
                    self._set_aside()
                    store.delete(f"{self.journal}/cleared")
                self._transfer(f"{self.journal}/old", self.run, _arriving())
            self._transfer(f"{self.journal}/old", f"{self.folder}/{REPLACED}/{self.date}-before-{new_id}", _arriving())
            store.delete(f"{self.journal}/new")
        store.delete(self.journal)

    def commit(self, manifest: bytes) -> None:
        """Publish what is in `staged`."""
        self.lock.check()
        self.store.publish(f"{self.staged}/{MANIFEST}", manifest)
        if self.store.exists(f"{self.run}/{MANIFEST}"):
            self.store.publish(f"{self.journal}/new", self.run_id.encode())
            self.finish_swap()
        else:
            self._set_aside()
            self._bring_in(self.staged)


@contextmanager
def _slot(store: Store, folder: str, date: str) -> Iterator[Slot]:
    with Lock(store, f"{folder}/{LOCKS}/{date}", f"{folder}/{date}").held() as lock:
        slot = Slot(store, lock, folder, date, uuid.uuid4().hex)
        slot.finish_swap()
        store.delete(slot.staging)
        try:
            yield slot
        finally:
            if not store.exists(f"{slot.journal}/new"):
                store.delete(slot.staged)
                if not store.children_if_any(slot.staging):
                    store.delete(slot.staging)


def refuse_existing(store: Store, folder: str, date: str) -> None:
    if store.exists(f"{folder}/{date}/{MANIFEST}"):
        raise InputError(
            f"{folder}/{date}: this run exists. Pass --overwrite to replace it, or choose another --as-of."
        )


def finish_swaps(store: Store, folder: str) -> None:
    """Finish every replacement in the experiment that a killed job left."""
    for date in pending_swaps(store, folder):
        progress.note(f"Finishing the interrupted replacement of {folder}/{date}.")
        with _slot(store, folder, date):
            pass


@contextmanager
def claim(store: Store, folder: str, date: str, overwrite: bool) -> Iterator[Slot]:
    with _slot(store, folder, date) as slot:
        if not overwrite:
            refuse_existing(store, folder, date)
        yield slot
