"""Tables that are not plain files: catalog tables, DataFrames, Delta and Iceberg."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import TimestampNTZType, TimestampType

from oasis_spark.common.words import fold
from oasis_spark.errors import InputError
from oasis_spark.runtime.failures import explained
from oasis_spark.runtime.files import Store
from oasis_spark.runtime.store import has_context, store_for
from oasis_spark.tables.table import InputTable, col

# ----------------------------------------------------------------------------------------------------------------------
# How a catalog table or a DataFrame is stored, as far as that decides which files are read, and what times mean.


def _instants(frame: DataFrame, names: set[str]) -> list[str]:
    return [f.name for f in frame.schema if fold(f.name) in names and isinstance(f.dataType, TimestampType)]


def _with_folder_times(frame: DataFrame, folders: set[str]) -> DataFrame:
    """Read the times in folders' names as UTC.

    A folder named by a time has no zone, and so is in UTC. Spark reads it in the session's, which this undoes.
    """
    times = _instants(frame, folders)
    return frame.withColumns({name: col(name).cast(TimestampNTZType()) for name in times}) if times else frame


def with_orc_times(frame: DataFrame, names: set[str]) -> DataFrame:
    """Read ORC timestamps, which have no zone, as UTC.

    Spark reads them in the zone of the executor's JVM, which this undoes.
    """
    times = _instants(frame, names)
    if not times:
        return frame
    ask = F.reflect(F.lit("java.time.ZoneId"), F.lit("systemDefault"))
    [[zone]] = frame.sparkSession.range(0, 1, 1, 1).select(ask).collect()
    return frame.withColumns({name: F.from_utc_timestamp(col(name), zone) for name in times})


def _each(sequence: Any) -> Iterator[Any]:
    return (sequence.apply(k) for k in range(sequence.size()))


def _refuse_transactional(described: Any, label: str) -> None:
    if described.properties().get("transactional").toString().lower() == "some(true)":
        raise InputError(f"{label}: is a transactional Hive table, which Spark misreads. Export it from Hive.")


def _is_of_files(relation: Any) -> bool:
    kind = relation.getClass()
    return "HadoopFsRelation" in (kind.getSimpleName(), kind.getSuperclass().getSimpleName())  # Delta extends it


class _Source(NamedTuple):
    """How one of the tables behind a query is stored."""

    partitions: Sequence[str] = ()
    has_index: bool = False  # of its files, as Delta and Iceberg do
    is_orc: bool = False
    roots: Sequence[str] = ()  # the folders that Spark lists for it


def _of_leaf(leaf: Any, label: str) -> _Source:
    kind = leaf.getClass().getSimpleName()
    if kind == "HiveTableRelation":
        described = leaf.tableMeta()
        _refuse_transactional(described, label)
        is_orc = "OrcSerde" in described.storage().serde().toString()
        return _Source(
            list(_each(described.partitionColumnNames())), False, is_orc, [unquote(described.location().toString())]
        )
    if kind == "LogicalRelation" and _is_of_files(relation := leaf.relation()):
        if leaf.catalogTable().isDefined():
            _refuse_transactional(leaf.catalogTable().get(), label)
        is_delta = "delta" in relation.location().getClass().getName().lower()
        is_orc = "Orc" in relation.fileFormat().getClass().getSimpleName()
        roots = [] if is_delta else relation.location().rootPaths().mkString("\n").splitlines()
        return _Source(list(relation.partitionSchema().fieldNames()), is_delta, is_orc, roots)
    if kind == "DataSourceV2Relation":
        plain = [transform for transform in leaf.table().partitioning() if transform.name() == "identity"]
        return _Source([transform.references()[0].fieldNames()[-1] for transform in plain], True)
    return _Source()


def _require_listable(store: Store, path: str) -> None:
    """Raise the error that Spark's own listing of a local folder passes over, along with the rows below it."""
    for child in store.children_if_any(path):
        if child.folder and not child.hidden:
            _require_listable(store, child.path)


def _over_connect(table: InputTable, name: str | None) -> InputTable:
    """Find out how a table is stored, over Spark Connect.

    A client cannot see the plan, so it asks the catalog, or goes by the name of a file.
    """
    if name is None:
        folders = re.findall(r"/([^/=]+)=[^/]*(?=/)", next(iter(table.frame.inputFiles()), ""))
        return replace(table, partitions=frozenset(map(fold, folders)))
    if next(iter(table.frame.inputFiles()), "").endswith(".orc"):
        table = replace(table, frame=with_orc_times(table.frame, set(map(fold, table.names))))
    with suppress(PySparkException):  # as where a table is partitioned by days(ts)
        columns = table.frame.sparkSession.catalog.listColumns(name)
        partitions = frozenset(fold(column.name) for column in columns if column.isPartition)
        return replace(table, partitions=partitions, indexed=bool(partitions))
    return replace(table, indexed=True)


def with_storage(table: InputTable, frame: DataFrame, name: str | None) -> InputTable:
    """Allow for how a table is stored.

    `table` was made from `frame`, which is the catalog's table or view of that `name`, or else the caller's own.
    """
    if not has_context(frame.sparkSession):
        return _over_connect(table, name)
    plan = frame._jdf.queryExecution().analyzed()
    store, partitions, folders, in_orc, indexed = store_for(frame.sparkSession), set(), set(), set(), False
    for leaf in _each(plan.collectLeaves()):
        source = _of_leaf(leaf, table.label)
        partitions |= set(map(fold, source.partitions))
        indexed |= source.has_index
        for root in source.roots:
            if root.startswith("file:") and (found := store.entry(root)) and found.folder:
                _require_listable(store, root)
        if source.is_orc or (source.partitions and not source.has_index):
            # A column that the caller has worked out anew is no longer what was stored.
            kept = [each.name() for each in _each(leaf.output()) if name or plan.outputSet().contains(each)]
            folders |= {fold(each) for each in kept if each in source.partitions}
            in_orc |= {fold(each) for each in kept if source.is_orc and each not in source.partitions}
    rows = with_orc_times(_with_folder_times(table.frame, folders), in_orc)
    return replace(table, frame=rows, partitions=frozenset(partitions), indexed=indexed)


# ----------------------------------------------------------------------------------------------------------------------
# Delta and Iceberg tables by their path. Only the format's own reader knows which of their files are current.

# An Iceberg table without this file belongs to a catalog, which alone knows its current version.
_MARKERS = {"delta": "_delta_log", "iceberg": "metadata/version-hint.text"}
_NOT_SET_UP = re.compile(r"DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source|DELTA_CONFIGURE_SPARK_SESSION")


def read_table_format(spark: SparkSession, store: Store, source: str) -> DataFrame | None:
    """Read a Delta or an Iceberg table, or return None unless the path is the root of one."""
    root = store.entry(source) if source else None
    for kind, marker in _MARKERS.items() if root and root.folder else ():
        assert root is not None
        if store.exists(f"{root.path}/{marker}"):
            with explained(source, f"a table of the format {kind}"):
                try:
                    return spark.read.format(kind).load(root.path)
                except (PySparkException, Py4JJavaError) as error:
                    if not _NOT_SET_UP.search(str(error)):
                        raise
            raise InputError(
                f"{source}: is a table of the format {kind.title()}, whose files include deleted and replaced rows, and"
                f" this Spark is not set up for it. Pass {kind.title()}'s jar and settings to spark-submit, as"
                " docs/platforms.md shows. Then give this path, or table:NAME."
            )
    return None
