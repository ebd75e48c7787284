"""The settings of a command that starts from a design's."""

import os
from collections.abc import Iterable

from pyspark.sql import SparkSession

from oasis_spark.api.arguments import Settings
from oasis_spark.config import Config
from oasis_spark.errors import InputError
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.stored_settings import read_stored
from oasis_spark.settings import build_config, frozen_changes, merge
from oasis_spark.tables.settings_file import read_settings


def with_recorded(
    spark: SparkSession, manifest: Manifest, settings: Settings | None, overrides: Iterable[str]
) -> Config:
    """The user's settings on top of the design's, which they may not contradict."""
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
