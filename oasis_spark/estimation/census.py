"""Counts of the members in each group, and of their rows of responses and feedback."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.arrays import BUCKETS, Flags, Floats
from oasis_spark.cells import MEASURED, cell_count
from oasis_spark.errors import InputError
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.responses import Responses
from oasis_spark.inference.exposure_grid import ExposureRange
from oasis_spark.inference.members import PRODUCER_SIDE


@dataclass(frozen=True)
class ClusterCounts:
    """Members are counted on the sides that the responses cover."""

    clusters: Floats  # (cells,)
    members: Floats  # (buckets, cells)
    with_rows: Floats  # likewise


@dataclass(frozen=True)
class Census:
    """The first four are counts of members, of shape (sides, cells)."""

    members: Floats
    with_rows: Floats
    with_edges: Floats
    with_feedback: Floats
    clustered: ClusterCounts | None  # in a cluster design
    ranges: list[ExposureRange]  # for each arm
    has_values: Flags  # (sides, values)
    extremes: Floats  # (sides, 2, values): the least and the greatest of any member
    repeated_booleans: list[str]  # the columns of true and false that some member has on several rows
    with_traits: int
    feedback_rows: int  # whose producer is in the population
    empty_cells: dict[str, int]
    rows_read: int
    lines_skipped: int
    rows_outside_arms: int
    rows_merged: int


def _count_clusters(members: DataFrame, answered_sides: Flags, experiment: Experiment) -> ClusterCounts:
    answered = F.col("side").isin(np.flatnonzero(answered_sides).tolist())
    rows = (
        members.where(F.col("cell").isNotNull())
        .groupBy(experiment.bucket(F.col("unit")), "cell")
        .agg(F.count_distinct("unit"), F.count_if(answered), F.count_if(F.col("is_row") > 0))
    )
    counts = np.zeros((3, BUCKETS, cell_count(len(experiment.config.arms))))
    for bucket, cell, *found in rows.collect():
        counts[:, bucket, cell] = found
    return ClusterCounts(counts[0].sum(axis=0), *counts[1:])


def take_census(members: DataFrame, responses: Responses, experiment: Experiment) -> Census:
    names = responses.roles.values
    values = [F.coalesce(f"value_{k}", F.lit(0.0)) for k in range(len(names))]
    booleans = [k for k, name in enumerate(names) if responses.is_boolean(name)]
    exposure = F.when(F.col("children") > 0, F.coalesce("exposure", F.lit(0.0)))
    rows = (
        members.groupBy("side", "cell")
        .agg(
            F.count("*").alias("members"),
            F.count_if(F.col("is_row") > 0).alias("with_rows"),
            F.count(exposure).alias("with_edges"),
            F.count("feedback_rows").alias("with_feedback"),
            F.sum("feedback_rows").alias("feedback_rows"),
            F.count("has_traits").alias("with_traits"),
            *(F.min(value).alias(f"least_value_{k}") for k, value in enumerate(values)),
            *(F.max(value).alias(f"greatest_value_{k}") for k, value in enumerate(values)),
            *(F.max(f"filled_{k}").alias(f"most_filled_{k}") for k in booleans),
            F.min(exposure).alias("low"),
            F.max(exposure).alias("high"),
            *(
                F.coalesce(F.sum(name), F.lit(0)).alias(name)
                for name in ("is_row", "skipped", "fault", *(f"filled_{k}" for k in range(len(names))))
            ),
        )
        .collect()
    )
    if any(row["fault"] for row in rows):
        raise InputError(*responses.faults())
    shape = (2 if experiment.config.edges.bipartite else 1, cell_count(len(experiment.config.arms)))

    def table(name: str) -> Floats:
        counts = np.zeros(shape)
        for row in rows:
            if row["cell"] is not None:
                counts[row["side"], row["cell"]] = row[name] or 0
        return counts

    def by_side(name: str, pick: Callable[..., float]) -> list[float]:
        known = [row for row in rows if row["cell"] is not None]
        return [pick((row[name] for row in known if row["side"] == side), default=0.0) for side in range(shape[0])]

    read, used = sum(row["is_row"] for row in rows), table("is_row").sum(axis=1)
    filled = np.array([table(f"filled_{k}").sum(axis=1) for k in range(len(names))]).T
    # On a side where a column has no value at all, it does not apply. Those cells are not empty ones.
    applies = (filled > 0) | ~filled.any(axis=0)
    clustered = _count_clusters(members, used > 0, experiment) if experiment.clustered else None
    low, high, producers = (table(name)[PRODUCER_SIDE, MEASURED] for name in ("low", "high", "with_edges"))
    return Census(
        members=table("members"),
        with_rows=table("with_rows"),
        with_edges=table("with_edges"),
        with_feedback=table("with_feedback"),
        clustered=clustered,
        ranges=[ExposureRange(*figures) for figures in zip(low, high, producers, strict=True)],
        has_values=filled > 0,
        extremes=np.array(
            [
                [by_side(f"{end}_value_{k}", pick) for k in range(len(names))]
                for end, pick in (("least", min), ("greatest", max))
            ]
        ).transpose(2, 0, 1),
        repeated_booleans=[names[k] for k in booleans if table(f"most_filled_{k}").max() > 1],
        with_traits=int(table("with_traits").sum()),
        feedback_rows=int(table("feedback_rows").sum()),
        empty_cells={
            name: int(n) for name, n in zip(names, ((used[:, None] - filled) * applies).sum(axis=0), strict=True) if n
        },
        rows_read=read,
        lines_skipped=sum(row["skipped"] for row in rows),
        rows_outside_arms=read - int(used.sum()),
        rows_merged=int(used.sum() - table("with_rows").sum()),
    )
