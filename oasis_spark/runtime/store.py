"""Files, through Hadoop's file systems. A Spark Connect client has no JVM, and uses PyArrow's instead."""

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

from py4j.protocol import Py4JJavaError
from pyarrow import ArrowInvalid
from pyarrow import fs as arrow
from pyspark.errors import AnalysisException, IllegalArgumentException
from pyspark.sql import DataFrame, SparkSession
from wcmatch import fnmatch

from oasis_spark.common.folders import arrow_location, find, has_folders, is_uri, list_folder
from oasis_spark.errors import InputError, StoreError, without_secrets

# The errors that blame the path or the user's rights, and not the file system.
_WRONG_PATH = re.compile(
    "FileNotFound|NotDirectory|UnsupportedFileSystem|No FileSystem|ClassNotFound|UnknownHost|Illegal|Incomplete|Syntax"
    "|AccessControl|AccessDenied|ACCESS_DENIED|Permission|PERMISSION_DENIED|Forbidden"
)
_CHECKSUMS = "org.apache.hadoop.fs.ChecksumFileSystem"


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


def has_context(spark: SparkSession) -> bool:
    return not type(spark).__module__.startswith("pyspark.sql.connect")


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
    text = str(error.java_exception.getMessage()) if isinstance(error, Py4JJavaError) else str(error)
    return without_secrets((text.strip().splitlines() or [type(error).__name__])[0])[:400]


@contextmanager
def failing_to_be(done: str, path: str) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except (Py4JJavaError, OSError) as error:
        raise StoreError(f"{path}: could not be {done} ({reason(error)}).") from error


@contextmanager
def _reaching(path: str) -> Iterator[None]:
    try:
        yield
    except StoreError:
        raise
    except (Py4JJavaError, IllegalArgumentException, OSError) as error:
        text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
        if not (isinstance(error, IllegalArgumentException) or _WRONG_PATH.search(text)):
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


def _as_entry(path: str, info: Any) -> Entry:
    """Describe a file from PyArrow's `FileInfo`."""
    return Entry(path, info.size or 0, not info.is_file, info.mtime)


def _create_local(path: str, data: bytes) -> bool:
    try:
        with open(path, "xb") as file:
            file.write(data)
    except FileExistsError:
        return False
    return True


class HadoopStore(Store):
    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._path, self._buffer = jvm.org.apache.hadoop.fs.Path, jvm.java.io.ByteArrayOutputStream
        self._copy = jvm.org.apache.commons.io.IOUtils.copyLarge  # Java 8's own streams cannot read up to a limit
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._keeps_checksums = self._conf.getClassByName(_CHECKSUMS).isInstance

    def _open(self, path: str) -> tuple[Any, Any]:
        require_no_secret(path)
        with _reaching(path):
            location = self._path(path)
            system = location.getFileSystem(self._conf)
            # The local system keeps checksums beside files, and then refuses any file that an editor has touched.
            checks = system.getUri().getScheme() == "file" and self._keeps_checksums(system)
            return (system.getRawFileSystem() if checks else system), system.makeQualified(location)

    @staticmethod
    def _local(location: Any) -> str | None:
        uri = location.toUri()
        return str(uri.getPath()) if uri.getScheme() == "file" else None

    def local_path(self, path: str) -> str | None:
        return self._local(self._open(path)[1])

    @staticmethod
    def _entry(status: Any) -> Entry:
        modified = dt.datetime.fromtimestamp(status.getModificationTime() / 1000, dt.UTC)
        return Entry(status.getPath().toString(), status.getLen(), status.isDirectory(), modified)

    # Hadoop's local system takes whatever it has no right to look at for absent, so these two go round it.

    def entry(self, path: str) -> Entry | None:
        system, location = self._open(path)
        with _reaching(path):
            if local := self._local(location):
                info = find(arrow.LocalFileSystem(), local)
                return info and _as_entry(f"file:{local}", info)
            return self._entry(system.getFileStatus(location)) if system.exists(location) else None

    def children(self, path: str) -> list[Entry]:
        system, location = self._open(path)
        with _reaching(path):
            if local := self._local(location):
                return [_as_entry(f"file:{info.path}", info) for info in list_folder(arrow.LocalFileSystem(), local)]
            return sorted(map(self._entry, system.listStatus(location)), key=lambda entry: entry.path)

    def read(self, path: str, limit: int = 2**30, start: int = 0) -> bytes:
        system, location = self._open(path)
        with failing_to_be("read", path):
            stream = system.open(location)
            try:
                stream.seek(start)
                buffer = self._buffer()
                self._copy(stream, buffer, 0, limit)
                return bytes(buffer.toByteArray())
            finally:
                stream.close()

    def write(self, path: str, data: bytes) -> None:
        system, location = self._open(path)
        with failing_to_be("written", path):
            self._fill(system.create(location, True), data)

    @staticmethod
    def _fill(stream: Any, data: bytes) -> None:
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    def create_exclusively(self, path: str, data: bytes) -> bool:
        system, location = self._open(path)
        with failing_to_be("written", path):
            stream = None
            try:
                if local := self._local(location):
                    # Hadoop's local system looks and then creates, which is two steps.
                    system.mkdirs(location.getParent())
                    return _create_local(local, data)
                # Without this option S3A looks and then creates too. It has had it since Hadoop 3.4.2.
                builder = system.createFile(location).recursive().overwrite(False)
                stream = builder.opt("fs.option.create.conditional.overwrite", True).build()
                self._fill(stream, data)
            except Py4JJavaError:
                # HDFS refuses a latecomer when it opens the file, and S3 when it closes it. So an empty file that we
                # did open is our own, on a store that is full or failing.
                found = self.entry(path)
                if found and (stream is None or found.size):
                    return False
                raise
        return True

    def rename(self, source: str, target: str) -> None:
        system, location = self._open(target)
        with failing_to_be("moved", source):
            system.mkdirs(location.getParent())
            if not system.rename(self._open(source)[1], location):
                raise OSError(f"the file system refused to rename it to {target}")

    def delete(self, path: str) -> None:
        system, location = self._open(path)
        with failing_to_be("deleted", path):
            system.delete(location, True)


class ArrowStore(Store):
    @staticmethod
    def _open(path: str) -> tuple[Any, str]:
        require_no_secret(path)
        remote = re.fullmatch(r"(?!file:)(\w[\w+.-]+:(?://[^/]*)?)(/.*)", path, re.DOTALL)
        try:
            # PyArrow decodes a URI, so a folder that is really named src=search%2Fweb must be encoded once more.
            with _reaching(path):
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
        with _reaching(path):
            info = find(system, location)
        return info and _as_entry(path if is_uri(path) else location, info)

    def children(self, path: str) -> list[Entry]:
        system, location = self._open(path)
        root = (path if is_uri(path) else location).rstrip("/")
        with _reaching(path):
            return [_as_entry(f"{root}/{info.base_name}", info) for info in list_folder(system, location)]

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
            return _create_local(location, data)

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


def store_for(spark: SparkSession) -> Store:
    return HadoopStore(spark) if has_context(spark) else ArrowStore()


def require_shared(spark: SparkSession, store: Store, folder: str) -> None:
    """Check that a Connect server finds in a folder what its client does, before Spark writes tables there."""
    if has_context(spark):
        return
    probe = f"{folder}/shared-{uuid.uuid4().hex}.tmp"
    store.write(probe, b"")
    try:
        _ = spark.read.text(literal(probe)).schema
    except AnalysisException:
        raise InputError(
            f"{folder}: the Spark Connect server does not see this folder as its client does. Choose an --out on a"
            " store that both can reach."
        ) from None
    finally:
        store.delete(probe)


# ----------------------------------------------------------------------------------------------------------------------
# Replacing a table that an earlier command wrote. Nothing else is ever deleted, and nor is the last copy.

_SPARKS_OWN = re.compile(r"\.?(part-.*\.parquet|_SUCCESS|_committed_.*|_started_.*)(\.crc)?")


def require_ours(spark: SparkSession, store: Store, path: str, columns: set[str], what: str) -> None:
    """Refuse unless `path` is absent, or holds only what Spark writes for a table of some of these columns."""
    found = store.entry(path)
    if found is None:
        return
    names = [child.name for child in store.children(path)] if found.folder else [""]
    ours = all(_SPARKS_OWN.fullmatch(name) for name in names)
    if ours and any(name.endswith(".parquet") for name in names):
        ours = set(spark.read.option("mergeSchema", True).parquet(literal(path)).columns) <= columns
    if not ours:
        raise InputError(f"{path}: exists, and is not {what}. Move it, or choose another --out.")


def replace_table(store: Store, frame: DataFrame, path: str) -> DataFrame:
    """Write a table in place of any that is there.

    The old table goes only once the new one is in its place, and may itself be the input.
    """
    require_shared(frame.sparkSession, store, path.rpartition("/")[0])
    tag = uuid.uuid4().hex
    new, old = f"{path}.partial-{tag}", f"{path}.old-{tag}"
    try:
        frame.write.parquet(new)
    except BaseException:
        store.delete(new)
        raise
    try:
        if store.exists(path):
            store.rename(path, old)
        store.rename(new, path)
    except Exception as error:
        raise StoreError(
            f"{path}: could not be replaced ({reason(error)}). {_put_back(store, path, old, new)}"
        ) from error
    store.delete(old)
    return frame.sparkSession.read.parquet(literal(path))


def _put_back(store: Store, path: str, old: str, new: str) -> str:
    """Restore the old table if that is safe and possible, and say where each copy is."""
    try:
        if store.exists(old) and not store.exists(path):
            store.rename(old, path)
        places = [place for place in (path, old, new) if store.exists(place)]
    except Exception:
        places = [path, old, new]
    return f"Nothing was deleted. Look in: {', '.join(places)}."
