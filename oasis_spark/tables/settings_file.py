"""Finding and reading the settings file."""

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any
from urllib.parse import unquote

from pyspark import SparkFiles
from pyspark.sql import SparkSession

from oasis_spark.common import limits
from oasis_spark.common.folders import is_uri
from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.runtime.files import ArrowStore, Store
from oasis_spark.runtime.store import has_context, store_for
from oasis_spark.settings import Settings, build_config, parse_toml
from oasis_spark.tables.text.encoding import decode, encoding_of


def _shipped(name: str, spark: SparkSession) -> list[tuple[Store, str]]:
    """Return where a file of `--files` may be.

    YARN in client mode gives it to the executors alone, so we go to its source.
    """
    places: list[tuple[Store, str]] = [(ArrowStore(), SparkFiles.get(name))]
    for setting in ("spark.files", "spark.yarn.dist.files"):
        for listed in (spark.sparkContext.getConf().get(setting) or "").split(","):
            source, _, alias = listed.partition("#")
            if unquote(alias or source.rpartition("/")[2]) == name:
                places.append((store_for(spark), re.sub("^local:", "file:", unquote(source))))
    return places


def read_settings(path: str, spark: SparkSession | None = None) -> Settings:
    """Read a local file, one shipped with `spark-submit --files`, or one on a Hadoop file system."""
    places: list[tuple[Store, str]] = [] if is_uri(path) and spark else [(ArrowStore(), path)]
    if spark and has_context(spark) and os.path.basename(path) == path:
        places += _shipped(path, spark)
    if spark:
        places.append((store_for(spark), path))
    for store, place in places if path else ():
        if (found := store.entry(place)) and not found.folder:
            return _parse(store.read(place, limits.SETTINGS_BYTES + 1), path)
    raise InputError(f"{path}: no such settings file. Check the path.")


def _parse(data: bytes, label: str) -> Settings:
    if len(data) > limits.SETTINGS_BYTES:
        raise InputError(f"{label}: is over the limit of {limits.SETTINGS_BYTES:,} bytes. Is it the settings file?")
    try:
        return parse_toml(re.sub(r"\r\n?", "\n", decode(data, encoding_of(data))).rstrip("\x1a"))
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{label}: is not valid TOML: {error}. Text needs straight quotes, and numbers a decimal point."
        ) from None


def load_config(source: str | os.PathLike[str] | Mapping[str, Any], overrides: Iterable[str] = ()) -> Config:
    """Load settings from a TOML file or a mapping of the same shape, with overrides such as "risk.r_max=5"."""
    if isinstance(source, Mapping):
        return build_config(dict(source), overrides, "settings")
    return build_config(read_settings(os.fspath(source), SparkSession.getActiveSession()), overrides, os.fspath(source))
