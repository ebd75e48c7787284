"""Files on any store, and the implementation on PyArrow's file systems. Nothing here needs Spark."""

import datetime as dt
import os
import re
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote

from pyarrow import ArrowInvalid
from pyarrow import fs as arrow
from wcmatch import fnmatch

from oasis_spark.common.folders import arrow_location, find, has_folders, is_uri, list_folder
from oasis_spark.errors import InputError, StoreError, without_secrets

# The errors that blame the path or the user's rights, and not the file system.
_WRONG_PATH = re.compile(
    "FileNotFound|NotDirectory|UnsupportedFileSystem|No FileSystem|ClassNotFound|UnknownHost|Illegal|Incomplete|Syntax"
    "|AccessControl|AccessDenied|ACCESS_DENIED|Permission|PERMISSION_DENIED|Forbidden"
)


@dataclass(frozen=True)
class Entry:
    path: str
    size: int
    folder: bool
    modified: dt.datetime | None = None

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def hidden(self) -> bool:
        """Say whether Spark's own rule takes this for something other than data."""
        return self.name.startswith(".") or (self.name.startswith("_") and "=" not in self.name)


def literal(path: str) -> str:
    """Return the path as a pattern that matches only itself, since Spark's readers take every path as a glob."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


_MOST_ALTERNATIVES = 10_000


def _alternatives(pattern: str) -> list[str]:
    """Spell out each {a,b} of a glob. The innermost is taken first, and an escaped brace is left alone.

    Libraries expand braces as a shell does, which keeps {a} as it is and takes {1..3} for a range. Hadoop does neither.
    """
    waiting, found = [pattern], list[str]()
    while waiting and len(waiting) + len(found) <= _MOST_ALTERNATIVES:
        each = waiting.pop()
        if braces := re.search(r"(?<!\\)\{([^{}]*)(?<!\\)\}", each):
            waiting += [each[: braces.start()] + choice + each[braces.end() :] for choice in braces[1].split(",")]
        else:
            found.append(each)
    if waiting:
        raise ValueError(f"it spells over {_MOST_ALTERNATIVES:,} paths")
    return found


class Store(ABC):
    """Paths are as Hadoop writes them, with no percent-encoding. What cannot be reached is an error, never absent."""

    @abstractmethod
    def entry(self, path: str) -> Entry | None: ...

    @abstractmethod
    def children(self, path: str) -> list[Entry]:
        """List a folder that must exist, sorted by name."""

    @abstractmethod
    def local_path(self, path: str) -> str | None:
        """Return the operating system's name for a path on this machine's disks, and None for any other."""

    @abstractmethod
    def read(self, path: str, limit: int = 2**30, start: int = 0) -> bytes:
        """Read a file that was seen to exist, so that any failure is a `StoreError`."""

    @abstractmethod
    def write(self, path: str, data: bytes) -> None: ...

    @abstractmethod
    def rename(self, source: str, target: str) -> None:
        """Rename a file or a folder. The target must not exist."""

    @abstractmethod
    def delete(self, path: str) -> None: ...

    @abstractmethod
    def create_exclusively(self, path: str, data: bytes) -> bool:
        """Create a file unless it exists.

        Of any number of jobs that try at once, exactly one gets True, if the store has a conditional write.
        """

    def for_spark(self, path: str) -> str:
        """Return a path under which Spark finds the same file."""
        return path

    def exists(self, path: str) -> bool:
        return self.entry(path) is not None

    def children_if_any(self, path: str) -> list[Entry]:
        """List a folder that need not exist."""
        return self.children(path) if self.exists(path) else []

    def matching(self, pattern: str) -> list[Entry]:
        """Expand a glob. Hadoop's own would pass over the folders that it cannot enter."""
        try:
            found = {entry.path: entry for each in _alternatives(pattern) for entry in self._expanded(each)}
        except InputError:
            raise
        except (ValueError, re.error) as error:
            raise InputError(f"{pattern}: is not a valid pattern ({error}). Correct it.") from None
        return [found[path] for path in sorted(found)]

    def _expanded(self, pattern: str) -> list[Entry]:
        """Expand a glob that has no braces. Only the folders in which a wildcard must be matched are listed."""
        root = re.match(r"(\w[\w+.-]+:(//[^/]*)?)?/*", pattern)
        assert root is not None
        found: dict[str, Entry | None] = {root[0] or ".": None}  # None where the path has not been looked up

        def existing() -> list[Entry]:
            return [entry for path, known in found.items() if (entry := known or self.entry(path))]

        for name in filter(None, pattern[root.end() :].split("/")):
            if re.search(r"[*?\[]", re.sub(r"\\.", "", name)):
                inside = [child for entry in existing() if entry.folder for child in self.children(entry.path)]
                found = {
                    child.path: child
                    for child in inside
                    if fnmatch.fnmatch(child.name, name, flags=fnmatch.DOTMATCH | fnmatch.FORCEUNIX)
                }
            else:
                unescaped = re.sub(r"\\(.)", r"\1", name)
                found = {f"{path.removesuffix('/')}/{unescaped}": None for path in found}
        return existing()

    def publish(self, path: str, data: bytes) -> None:
        """Write a file that no reader can see half-written."""
        folder, _, name = path.rpartition("/")
        if (found := self.entry(path)) and found.folder:
            raise InputError(f"{path}: is a folder, where a file is to be written. Choose another --out.")
        partial = f"{folder or '.'}/.{name}.partial"
        self.write(partial, data)
        self.delete(path)
        self.rename(partial, path)

    def output_path(self, path: str) -> str:
        """Return the folder's path without a trailing slash."""
        if not path.strip():
            raise InputError("--out is empty. Name a folder.")
        folder = self.for_spark(path.rstrip("/") or "/")
        found = self.entry(folder)
        if found and not found.folder:
            raise InputError(f"{path}: is a file. --out must be a folder.")
        return folder

    def folder_for_output(self, path: str) -> str:
        """Return the folder's path once it is known to take a file. On a local disk, this creates no folder."""
        folder = nearest = self.output_path(path)
        while (local := self.local_path(nearest)) and not self.exists(nearest):
            nearest = f"file:{os.path.dirname(local)}"
        probe = f"{nearest.rstrip('/')}/.writable-{uuid.uuid4().hex}"  # jobs in containers share their process ids
        try:
            self.write(probe, b"")
        except StoreError as error:
            cause = reason(error.__cause__ or error)
            raise InputError(f"{path}: cannot be written to ({cause}). Choose another --out.") from None
        self.delete(probe)
        return folder


def reason(error: BaseException) -> str:
    """Return the first line of an error, without Java's stack."""
    java = getattr(error, "java_exception", None)
    text = str(error if java is None else java.getMessage())
    return without_secrets((text.strip().splitlines() or [type(error).__name__])[0])[:400]


@contextmanager
def failing_to_be(done: str, path: str, *errors: type[Exception]) -> Iterator[None]:
    """Turn an `OSError`, or any of these `errors`, into a `StoreError`."""
    errors = (OSError, *errors)
    try:
        yield
    except StoreError:
        raise
    except errors as error:
        raise StoreError(f"{path}: could not be {done} ({reason(error)}).") from error


@contextmanager
def reaching(path: str, *errors: type[Exception]) -> Iterator[None]:
    """Do as `failing_to_be`, except that a wrong path or a lack of rights is an `InputError`."""
    errors = (OSError, *errors)
    try:
        yield
    except StoreError:
        raise
    except errors as error:
        java = getattr(error, "java_exception", None)
        text = str(error) if java is None else java.toString()
        if not (type(error).__name__ == "IllegalArgumentException" or _WRONG_PATH.search(text)):
            raise StoreError(f"{path}: cannot be reached ({reason(error)}).") from error
        raise InputError(f"{path}: cannot be opened ({reason(error)}). Check the path and your access to it.") from None


def require_no_secret(path: str) -> None:
    """Refuse a path that holds a secret.

    Spark writes every path that it reads in its event log, and so do we in messages and reports.
    """
    if without_secrets(path) != path or "://***:***@" in path:
        raise InputError(
            f"{path}: has a password or a signature in it, which Spark would write in its logs. Give that to Spark in"
            " its settings or its environment instead."
        )


def as_entry(path: str, info: Any) -> Entry:
    """Describe a file from PyArrow's `FileInfo`."""
    return Entry(path, info.size or 0, not info.is_file, info.mtime)


def create_local(path: str, data: bytes) -> bool:
    try:
        with open(path, "xb") as file:
            file.write(data)
    except FileExistsError:
        return False
    return True


class ArrowStore(Store):
    @staticmethod
    def _open(path: str) -> tuple[Any, str]:
        require_no_secret(path)
        remote = re.fullmatch(r"(?!file:)(\w[\w+.-]+:(?://[^/]*)?)(/.*)", path, re.DOTALL)
        try:
            # PyArrow decodes a URI, so a folder that is really named src=search%2Fweb must be encoded once more.
            with reaching(path):
                return arrow_location(remote[1] + quote(remote[2]) if remote else path)
        except ArrowInvalid as error:
            raise InputError(
                f"{path}: cannot be reached without Spark's own file systems, as over Spark Connect ({reason(error)})."
                " Use a path that PyArrow can open, or run with spark-submit."
            ) from None

    def local_path(self, path: str) -> str | None:
        system, location = self._open(path)
        return location if system.type_name == "local" else None

    def entry(self, path: str) -> Entry | None:
        system, location = self._open(path)
        with reaching(path):
            info = find(system, location)
        return info and as_entry(path if is_uri(path) else location, info)

    def children(self, path: str) -> list[Entry]:
        system, location = self._open(path)
        root = (path if is_uri(path) else location).rstrip("/")
        with reaching(path):
            return [as_entry(f"{root}/{info.base_name}", info) for info in list_folder(system, location)]

    def for_spark(self, path: str) -> str:
        """Return a path that does not depend on the working folder, since a Connect server has one of its own."""
        return path if is_uri(path) or not path else self._open(path)[1]

    def create_exclusively(self, path: str, data: bytes) -> bool:
        """Create a file unless it exists.

        PyArrow has no conditional write, so on any store but a local disk this looks and then writes.
        """
        system, location = self._open(path)
        with failing_to_be("written", path):
            if system.type_name != "local":
                if is_free := not self.exists(path):
                    self.write(path, data)
                return is_free
            system.create_dir(location.rpartition("/")[0])
            return create_local(location, data)

    def read(self, path: str, limit: int = 2**30, start: int = 0) -> bytes:
        system, location = self._open(path)
        with failing_to_be("read", path), system.open_input_file(location) as file:
            return bytes(file.read_at(min(limit, file.size() - start), start))

    @staticmethod
    def _make_parent(system: Any, location: str) -> None:
        """Create a file's folder, where the store has folders.

        On an object store, PyArrow would write a marker at every level, even above the user's own prefix.
        """
        if has_folders(system):
            system.create_dir(location.rpartition("/")[0])

    def write(self, path: str, data: bytes) -> None:
        system, location = self._open(path)
        with failing_to_be("written", path):
            self._make_parent(system, location)
            with system.open_output_stream(location, compression=None) as file:
                file.write(data)

    def rename(self, source: str, target: str) -> None:
        (system, location), destination = self._open(source), self._open(target)[1]
        with failing_to_be("moved", source):
            self._make_parent(system, destination)
            if has_folders(system) or system.get_file_info(location).is_file:
                system.move(location, destination)
                return
            # An object store has no folder to rename. The source stays whole until the copy is.
            for info in system.get_file_info(arrow.FileSelector(location, recursive=True)):
                if info.is_file:
                    system.copy_file(info.path, destination + info.path.removeprefix(location))
            system.delete_dir(location)

    def delete(self, path: str) -> None:
        system, location = self._open(path)
        if found := self.entry(path):
            with failing_to_be("deleted", path):
                (system.delete_dir if found.folder else system.delete_file)(location)
