"""What every function of the API does first: it prepares the session, and takes each argument in any form."""

import datetime as dt
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

from pyspark.sql import DataFrame, SparkSession

from oasis_spark.config import Config, usable_day
from oasis_spark.design.plan import Request
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Manifest, read_stored
from oasis_spark.runtime.failures import explaining_failures
from oasis_spark.runtime.platforms import require_supported
from oasis_spark.runtime.session import prepared
from oasis_spark.settings import build_config, frozen_changes, merge
from oasis_spark.tables.reader import Source
from oasis_spark.tables.settings_file import load_config, read_settings

# ----------------------------------------------------------------------------------------------------------------------
# The forms that the API's arguments may take, each turned into the one that the jobs use.

Path = str | os.PathLike[str]
Table = Path | DataFrame
Tables = Table | Sequence[Table]
Settings = Path | Mapping[str, Any] | Config


def as_config(settings: Settings) -> Config:
    return settings if isinstance(settings, Config) else load_config(settings)


def as_source(table: Any) -> Source:
    return os.fspath(table) if isinstance(table, str | os.PathLike) else table


def as_sources(tables: Any) -> list[Source]:
    return [as_source(table) for table in (tables if isinstance(tables, list | tuple) else [tables])]


def _is_graph(table: Any) -> bool:
    return any(kind.__name__ == "GraphFrame" for kind in type(table).__mro__)


def as_members(table: Any) -> Source:
    return table.vertices.withColumnRenamed("id", "member") if _is_graph(table) else as_source(table)


def as_request(spark: SparkSession, edges: Any, members: Any, config: Config, as_of: dt.date | str | None) -> Request:
    if _is_graph(edges):
        # In a bipartite graph an id does not say which side its vertex is on.
        members = edges if members is None and not config.edges.bipartite else members
        ends = {"src": config.edges.producer, "dst": config.edges.consumer}
        edges = edges.edges.withColumns({name: edges.edges[end] for end, name in ends.items()})
    listed = config.members.table if members is None else as_members(members)
    return Request(spark, as_source(edges), listed, config, as_date(as_of))


def as_date(day: dt.date | str | None) -> dt.date:
    try:
        return usable_day(dt.date.fromisoformat(str(day))) if day is not None else dt.datetime.now(dt.UTC).date()
    except ValueError:
        raise InputError(f'--as-of is "{day}". Write a real day, as YYYY-MM-DD.') from None


# ----------------------------------------------------------------------------------------------------------------------
# What every function of the API does around its own work.

Function = TypeVar("Function", bound=Callable[..., Any])


def command(function: Function) -> Function:
    """Check and prepare the session that the function is given, and turn Spark's failures into messages."""

    @wraps(function)
    def run(spark: SparkSession, *arguments: Any, **options: Any) -> Any:
        require_supported(spark)
        with prepared(spark), explaining_failures():
            return function(spark, *arguments, **options)

    return cast(Function, run)


# ----------------------------------------------------------------------------------------------------------------------
# The settings of a command that starts from a design's.


def with_recorded(
    spark: SparkSession, manifest: Manifest, settings: Settings | None, overrides: Iterable[str]
) -> Config:
    """Put the user's settings on top of the design's, which they may not contradict."""
    label = "settings"
    if isinstance(settings, Config):
        settings = settings.given()
    elif isinstance(settings, str | os.PathLike):
        label = os.fspath(settings)
        settings = read_settings(label, spark)
    config = build_config(merge(read_stored(manifest.settings), settings or {}), overrides, label)
    if changes := frozen_changes(manifest.config, config):
        cure = "Use the design's settings, or give only the sections that differ."
        raise InputError(*(f"{label}: in the design, {change}. {cure}" for change in changes))
    return config
