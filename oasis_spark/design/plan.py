"""What the core asks of a kind of design, and the parts of a run that every kind shares."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark import __version__
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted
from oasis_spark.experiment.manifest import ArmSizes, Assignment, Manifest
from oasis_spark.experiment.runs import Run, require_whole
from oasis_spark.groups.cells import measured_cell, shadow_cell
from oasis_spark.groups.columns import cell_of, hashed_cell
from oasis_spark.runtime.memory import Cache
from oasis_spark.settings import frozen_changes
from oasis_spark.tables.reader import Source

Tables = dict[str, DataFrame]
# Stores a table under its name, and returns it as a reader will see it. The list names columns whose values seldom
# repeat.
Save = Callable[[str, DataFrame, list[str]], DataFrame]


@dataclass(frozen=True)
class Request:
    """What the user gave the command `design`."""

    spark: SparkSession
    edges: Source | None
    members: Source | None
    config: Config
    as_of: dt.date


class Plan(Protocol):
    """A run whose input has passed every check. Nothing has been written yet."""

    @property
    def manifest(self) -> Manifest:
        """Return all that is known so far, which is what a dry run shows."""

    def carry_out(self, save: Save, scratch: str | None, cache: Cache) -> tuple[Tables, Manifest]:
        """Make and save the run's tables, and return them with its manifest. `scratch` is a folder that it may use."""


def opening_keys(config: Config, as_of: dt.date) -> dict[str, Any]:
    """Return the keys with which every manifest begins."""
    return {
        "format_version": config.format_version,
        "version": __version__,
        "as_of": as_of.isoformat(),
        "settings": config.recorded(),
    }


def group_sizes(by_cell: dict[int, int], config: Config) -> dict[str, ArmSizes]:
    """Return the size of each arm's groups. An arm with nobody to measure is refused."""
    sizes = {
        name: ArmSizes(measured=by_cell.get(measured_cell(arm), 0), shadow=by_cell.get(shadow_cell(arm), 0))
        for arm, name in enumerate(config.arm_names)
    }
    total = counted(sum(by_cell.values()), "member")
    if empty := [name for name, size in sizes.items() if not size.measured]:
        cure = "Raise its measured share, or give it members in --members."
        raise InputError(*(f'arm "{name}" has no measured members, of {total}. {cure}' for name in empty))
    return sizes


def require_same_experiment(run: Run, config: Config) -> None:
    if changes := frozen_changes(run.manifest.config, config):
        cure = (
            "That would move members in mid-experiment. Restore it, or use a new folder. To grow or shrink an"
            " experiment, change the setting traffic."
        )
        raise InputError(*(f"{run.path}: {change}. {cure}" for change in changes))


def require_same_arms(runs: list[Run], members: DataFrame, assignment: Assignment, config: Config) -> None:
    """Refuse `members`, with their cells, if any has moved. The hash cannot move one, but a new `--members` can."""
    kinds = [assignment, *(run.manifest.assignment for run in runs)]
    if not runs or all(kind.by_member_hash for kind in kinds):
        return
    if len({kind.clusters for kind in kinds}) > 1:
        raise InputError(
            f"{runs[0].path}: only one of that run and this has clusters in --members. Pass the same table to every"
            " run."
        )
    spark, outside = members.sparkSession, F.lit(-1)
    require_whole(spark, runs)
    before = spark.read.parquet(*(run.pattern("members") for run in runs))
    cell = cell_of(config, F.col("group"), F.col("arm"))
    if not any(kind.table for kind in kinds):  # then the runs may differ in their traffic
        cell = hashed_cell(config.at_traffic(1), F.col("cluster"))
        members = members.withColumn("cell", cell)
    before = before.select("member", F.greatest(cell, outside).alias("before"))
    moved = members.join(before, "member", "inner").where(F.greatest("cell", outside) != F.col("before"))
    count, example = moved.agg(F.count_distinct("member"), F.min("member")).collect()[0]
    if count:
        raise InputError(
            f"--members would change the group or arm of {counted(count, 'member')} in mid-experiment "
            f"(first: member {example}). Pass the assignment that the earlier runs used."
        )
