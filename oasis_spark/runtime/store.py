"""A session's files, through Hadoop's file systems. A Spark Connect client has no JVM, and uses PyArrow's instead."""

import datetime as dt
import re
import uuid
from typing import Any

from py4j.protocol import Py4JJavaError
from pyarrow import fs as arrow
from pyspark.errors import AnalysisException, IllegalArgumentException
from pyspark.sql import DataFrame, SparkSession

from oasis_spark.common.folders import find, list_folder
from oasis_spark.errors import InputError, StoreError
from oasis_spark.runtime.files import (
    ArrowStore,
    Entry,
    Store,
    as_entry,
    create_local,
    failing_to_be,
    literal,
    reaching,
    reason,
    require_no_secret,
)

_CHECKSUMS = "org.apache.hadoop.fs.ChecksumFileSystem"


def has_context(spark: SparkSession) -> bool:
    return not type(spark).__module__.startswith("pyspark.sql.connect")


class HadoopStore(Store):
    def __init__(self, spark: SparkSession) -> None:
        jvm: Any = spark._jvm
        self._path, self._buffer = jvm.org.apache.hadoop.fs.Path, jvm.java.io.ByteArrayOutputStream
        self._copy = jvm.org.apache.commons.io.IOUtils.copyLarge  # Java 8's own streams cannot read up to a limit
        self._conf = spark._jsparkSession.sessionState().newHadoopConf()
        self._keeps_checksums = self._conf.getClassByName(_CHECKSUMS).isInstance

    def _open(self, path: str) -> tuple[Any, Any]:
        require_no_secret(path)
        with reaching(path, Py4JJavaError, IllegalArgumentException):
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
        with reaching(path, Py4JJavaError, IllegalArgumentException):
            if local := self._local(location):
                info = find(arrow.LocalFileSystem(), local)
                return info and as_entry(f"file:{local}", info)
            return self._entry(system.getFileStatus(location)) if system.exists(location) else None

    def children(self, path: str) -> list[Entry]:
        system, location = self._open(path)
        with reaching(path, Py4JJavaError, IllegalArgumentException):
            if local := self._local(location):
                return [as_entry(f"file:{info.path}", info) for info in list_folder(arrow.LocalFileSystem(), local)]
            return sorted(map(self._entry, system.listStatus(location)), key=lambda entry: entry.path)

    def read(self, path: str, limit: int = 2**30, start: int = 0) -> bytes:
        system, location = self._open(path)
        with failing_to_be("read", path, Py4JJavaError):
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
        with failing_to_be("written", path, Py4JJavaError):
            self._fill(system.create(location, True), data)

    @staticmethod
    def _fill(stream: Any, data: bytes) -> None:
        try:
            stream.write(bytearray(data))
        finally:
            stream.close()

    def create_exclusively(self, path: str, data: bytes) -> bool:
        system, location = self._open(path)
        with failing_to_be("written", path, Py4JJavaError):
            stream = None
            try:
                if local := self._local(location):
                    # Hadoop's local system looks and then creates, which is two steps.
                    system.mkdirs(location.getParent())
                    return create_local(local, data)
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
        with failing_to_be("moved", source, Py4JJavaError):
            system.mkdirs(location.getParent())
            if not system.rename(self._open(source)[1], location):
                raise OSError(f"the file system refused to rename it to {target}")

    def delete(self, path: str) -> None:
        system, location = self._open(path)
        with failing_to_be("deleted", path, Py4JJavaError):
            system.delete(location, True)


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
