"""Whether a redesign's rankers are those of the runs before it."""

import datetime as dt
from collections.abc import Callable, Sequence
from functools import partial
from pkgutil import resolve_name

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common.arrays import Floats
from oasis_spark.design.plan import Tables
from oasis_spark.experiment.life import RANKER_CHANGED, version_changes
from oasis_spark.experiment.manifest import Favour, Manifest
from oasis_spark.experiment.runs import Run
from oasis_spark.groups.columns import consumers_half, hashed
from oasis_spark.notices import Action, enforce, warn
from oasis_spark.runtime.batches import matrix, positions
from oasis_spark.runtime.memory import collect
from oasis_spark.stats.favour import turnover

_SAMPLED_MEMBERS = 100_000


def mean_scores(rows: DataFrame, scores: Sequence[Column], members: int) -> DataFrame:
    """Return a sample of the producers, with each arm's mean score among each half of their consumers.

    `rows` have a `producer` and a `consumer` as text, and the sample is bounded if the producers are among so many
    `members`. The result has a `key`, and `scores_k` for each half and then each arm.
    """
    half = consumers_half(F.col("consumer"))
    means = [F.avg(F.when(half == each, score)) for each in (0, 1) for score in scores]
    return (
        rows.where(hashed("producer", F.lit("favour")) < _SAMPLED_MEMBERS / members)
        .groupBy(F.xxhash64("producer").alias("key"))
        # Rounding removes the last digits, which depend on the order of the rows and would break ties in the ranks.
        .agg(*(mean.cast("float").alias(f"scores_{k}") for k, mean in enumerate(means)))
    )


def _scores_of(table: Callable[[str], DataFrame], manifest: Manifest) -> pa.Table | None:
    read = manifest.config.kind.scores
    frame = resolve_name(read)(table, manifest) if read else None
    return None if frame is None else collect(frame)


def _by_half(rows: pa.Table) -> Floats:
    return matrix(rows, "scores").T.astype(float).reshape(len(rows), 2, -1)


def _reference(earlier: list[Run], manifest: Manifest) -> Run:
    """Return the latest run whose log shares no day with this one's, or else the first."""
    edges = manifest.config.edges
    newest = manifest.date - dt.timedelta(days=edges.window_days if edges.time else 0)
    return next((run for run in reversed(earlier) if run.as_of <= newest), earlier[0])


def _measure(spark: SparkSession, reference: Run, tables: Tables, manifest: Manifest) -> Favour | None:
    then, now = reference.manifest.config, manifest.config
    # In a pilot's log an arm's ranks are as noisy as it has few consumers, so only logs that are alike are compared.
    if (then.pilot, then.pilot and then.traffic) != (now.pilot, now.pilot and now.traffic):
        return None
    before = _scores_of(partial(reference.table, spark), reference.manifest)
    after = _scores_of(tables.__getitem__, manifest) if before else None
    if not (before and after):
        return None
    place = positions(after["key"], before["key"])
    shared = np.flatnonzero(place >= 0)
    found = turnover(_by_half(before)[place[shared]], _by_half(after)[shared])
    return Favour(since=reference.manifest.as_of, turnover=found) if found else None


def review_rankers(spark: SparkSession, runs: list[Run], tables: Tables, manifest: Manifest) -> Manifest:
    """Return the manifest with what has changed in the rankers since the earlier `runs`."""
    if not (earlier := [run for run in runs if run.as_of < manifest.date]):
        return manifest
    changes = version_changes(earlier[-1].manifest.config, manifest.config)
    # A run from before a change says nothing more about the ranker that came after it.
    last_change = max(
        (k for k, run in enumerate(earlier) if any(each.code == RANKER_CHANGED for each in run.manifest.warnings)),
        default=0,
    )
    favour = None if changes else _measure(spark, _reference(earlier[last_change:], manifest), tables, manifest)
    if favour:
        manifest = manifest.model_copy(update={"favour": favour})
        if favour.turnover.is_change([run.manifest.favour.turnover for run in earlier if run.manifest.favour]):
            changes = [f"an arm favours other producers than in the run of {favour.since}"]
    if not changes:
        return manifest
    message = f"The ranker has changed: {'; '.join(changes)}. A readout will begin with this run."
    warnings = enforce([*manifest.warnings, warn("ranker_changed", message, action=Action.CORRECT)], ())
    return manifest.model_copy(update={"warnings": warnings})
