"""Delta and Iceberg tables by their path. Only the format's own reader knows which of their files are current."""

import re

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from oasis_spark.errors import InputError
from oasis_spark.runtime.failures import explained
from oasis_spark.runtime.store import Store

# An Iceberg table without this file belongs to a catalog, which alone knows its current version.
_MARKERS = {"delta": "_delta_log", "iceberg": "metadata/version-hint.text"}
_NOT_SET_UP = re.compile(r"DATA_SOURCE_NOT_FOUND|Failed to find (the )?data source|DELTA_CONFIGURE_SPARK_SESSION")


def read_table_format(spark: SparkSession, store: Store, source: str) -> DataFrame | None:
    """None unless the path is the root of such a table."""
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
