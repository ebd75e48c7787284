"""Publishing a command's result files in `--out`: all of them or none, and never over a file of the user's.

The folder's `.oasis/` has the lock, and a digest of each file that each command wrote. The files themselves lie
directly in the folder, so no one rename can replace them all. On a local disk, links do that:

    1. each file becomes a link to .oasis/shown/<name>, while `shown` is a link to a copy of the old files
    2. one rename points `shown` at the new files
    3. each link becomes a plain file again

So a job that is killed at any step leaves all of the old results or all of the new. Other stores have no links. There,
as for a run, one file marks the set as whole: it is the first to leave and the last to arrive.
"""

import hashlib
import json
import os
import re
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

from oasis_spark.errors import InputError
from oasis_spark.experiment.lock import Lock
from oasis_spark.runtime.files import Store, failing_to_be

_OWN = ".oasis"
_SHOWN = f"{_OWN}/shown"
_LARGEST_FILE = 2**29  # of ours


@dataclass(frozen=True)
class ResultFiles:
    """The files that a command writes, each with a pattern for how it starts."""

    command: str
    always: Mapping[str, bytes]  # the last of these marks the set as whole
    sometimes: Mapping[str, bytes]


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _link(folder: Path, name: str, target: str) -> None:
    """Make the name a link in one step, whatever it was."""
    partial = folder / _OWN / "link"
    partial.unlink(missing_ok=True)
    partial.symlink_to(target)
    partial.replace(folder / name)


def _settle_links(folder: Path) -> None:
    """Do step 3, whichever files `shown` points at. The next job does this too, after one that was killed."""
    for path in folder.iterdir():
        if not path.is_symlink() or os.readlink(path) != f"{_SHOWN}/{path.name}":
            continue
        if path.exists():
            Path(shutil.copyfile(path, folder / _OWN / "copy")).replace(path)
        else:
            path.unlink()


def _switch_by_links(folder: Path, names: list[str]) -> bool:
    """Show what `.oasis/new` has, or lacks, under these names. Return False if the disk has no links."""
    old = folder / _OWN / "old"
    old.mkdir()
    for name in names:
        with suppress(FileNotFoundError):
            shutil.copyfile(folder / name, old / name)
    try:
        _link(folder, _SHOWN, "old")
    except OSError:
        return False
    for name in names:
        _link(folder, name, f"{_SHOWN}/{name}")
    _link(folder, _SHOWN, "new")
    _settle_links(folder)
    return True


@dataclass(frozen=True)
class ResultsFolder:
    store: Store
    folder: str
    files: ResultFiles

    @classmethod
    def open(cls, store: Store, out: str, files: ResultFiles, expected: Collection[str] = ()) -> "ResultsFolder":
        """Refuse, before the work, a folder that could not take the results. `expected` are among `files.sometimes`."""
        results = cls(store, store.folder_for_output(out), files)
        # Under the lock, so that no other job's files are seen in mid-change. A folder that has none is left untouched.
        with results.locked() if store.exists(f"{results.folder}/{_OWN}") else nullcontext():
            results.replaceable([*files.always, *expected])
        return results

    @contextmanager
    def locked(self) -> Iterator[Lock]:
        with Lock(self.store, f"{self.folder}/{_OWN}/locks", self.folder).held(wait=True) as lock:
            yield lock

    def _records(self) -> list[str]:
        """Return the paths of this command's digests, oldest first. Each change is a new file, so a kill loses none."""
        found = self.store.children_if_any(f"{self.folder}/{_OWN}/{self.files.command}")
        return [entry.path for entry in found if entry.name.isdigit()]

    def replaceable(self, wanted: Collection[str]) -> dict[str, str]:
        """Return the digest of each file here that this command wrote. Refuse if another has a name that is wanted."""
        starts, local = {**self.files.sometimes, **self.files.always}, self.store.local_path(self.folder)
        if local and os.path.lexists(f"{local}/{_SHOWN}"):
            with failing_to_be("written", self.folder):
                _settle_links(Path(local))
        present = {name: entry for name in starts if (entry := self.store.entry(f"{self.folder}/{name}"))}
        contents = {
            name: self.store.read(each.path, _LARGEST_FILE) for name, each in present.items() if not each.folder
        }
        if records := self._records():
            written = json.loads(self.store.read(records[-1]))
            ours = [name for name, data in contents.items() if _digest(data) in written.get(name, ())]
        else:
            # Results that were copied without their digests, or never had any, are known as a set by how they start.
            ours = [name for name, data in contents.items() if re.match(starts[name], data, re.DOTALL)]
            ours = ours if set(self.files.always) <= set(ours) else []
        if theirs := [name for name in wanted if name in present and name not in ours]:
            raise InputError(
                *(
                    f"{self.folder}/{name}: exists, and is not a file as oasis {self.files.command} wrote it. Move it,"
                    " or choose another --out."
                    for name in theirs
                )
            )
        return {name: _digest(contents[name]) for name in ours}

    def publish(self, files: Mapping[str, bytes | None]) -> None:
        """Publish all these files, or none.

        None is a file that these results do not have. An earlier one of ours goes, or it would pass for theirs.
        """
        with self.locked() as lock:
            self.publish_holding(lock, files)

    def publish_holding(self, lock: Lock, files: Mapping[str, bytes | None]) -> None:
        """Do the same for a caller that already holds the lock."""
        store, own = self.store, f"{self.folder}/{_OWN}"
        new = {name: data for name, data in files.items() if data is not None}
        old, records = self.replaceable(new), self._records()
        digests = {name: [digest] for name, digest in old.items()}
        for name, data in new.items():
            digests.setdefault(name, []).append(_digest(data))
        self._tidy()
        try:
            for name, data in new.items():
                store.write(f"{own}/new/{name}", data)
            store.publish(f"{own}/{self.files.command}/{lock.ticket:09}", json.dumps(digests).encode())
        except BaseException:
            self._tidy()
            raise
        lock.check()
        local = store.local_path(self.folder)
        with failing_to_be("written", self.folder):
            if not (local and _switch_by_links(Path(local), list(digests))):
                self._switch_by_marker(new, list(old))
        self._tidy()
        for record in records:
            store.delete(record)

    def _switch_by_marker(self, new: Mapping[str, bytes], old: list[str]) -> None:
        """Move the new files into place, where a store cannot switch them all at once.

        If this is cut short, the marker is missing and all the new files are still in `.oasis/new`.
        """
        marker = list(self.files.always)[-1]
        for name in sorted(old, key=lambda name: name != marker):
            self.store.delete(f"{self.folder}/{name}")
        for name in sorted(new, key=lambda name: name == marker):
            self.store.publish(f"{self.folder}/{name}", new[name])

    def _tidy(self) -> None:
        if local := self.store.local_path(self.folder):
            Path(local, _SHOWN).unlink(missing_ok=True)
        for name in ("old", "new"):
            self.store.delete(f"{self.folder}/{_OWN}/{name}")
