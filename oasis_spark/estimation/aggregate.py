"""One row for each member in an arm, and from those the counts, the sample and the sums that inference needs."""

import pickle
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.arrays import Floats
from oasis_spark.design.groups import is_measured, jitter_draw, uniform
from oasis_spark.errors import InputError
from oasis_spark.estimation import tasks
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.exposure import DOSE_COLUMNS, EXPOSURE_COLUMNS
from oasis_spark.estimation.responses import Responses
from oasis_spark.inference.members import BUCKETS, SAMPLE_MEMBERS, Frame, Members
from oasis_spark.inference.sums import Sums, size_in_bytes
from oasis_spark.tables.cache import collect, require_driver_memory

_TASK_MEMBERS = 100_000


@dataclass(frozen=True)
class Census:
    """Counts of members, each of shape (sides, cells), and what else one look at them settles."""

    members: Floats
    with_rows: Floats
    with_edges: Floats
    with_feedback: Floats
    clusters: Floats | None  # (cells,)
    ranges: Floats  # (arms, 3), as `Frame.over` takes them
    valued: NDArray[np.bool_]  # (sides, values)
    empty_cells: dict[str, int]
    counts: dict[str, int]


def join_members(people: DataFrame, exposures: DataFrame, responses: Responses, experiment: Experiment) -> DataFrame:
    """Responses of members outside the population stay, with a null `cell`, so that they can be counted."""
    member, numbers = F.col("member"), range(len(responses.values) + len(responses.covariates))
    arm = experiment.arm_of(member)
    # Where the hash shows that a member is in no arm, its rows fold into one before the shuffle.
    summed = responses.rows.groupBy((member if arm is None else F.when(arm >= 0, member)).alias("member")).agg(
        *(F.count_if(name).alias(name) for name in ("is_row", "skipped", "fault")),
        *(F.sum(f"n_{k}").alias(f"n_{k}") for k in numbers),
        *(F.count(f"n_{k}").alias(f"filled_{k}") for k in numbers),
    )
    side = member.startswith("c:").cast("int") if experiment.config.edges.bipartite else F.lit(0)
    jitter = jitter_draw(experiment.config, member) if experiment.jittered else F.lit(0.0)
    return (
        people.join(exposures, "member", "left")
        .join(summed.hint("shuffle_hash"), "member", "full")
        .withColumns({"side": side, "chance": uniform("sample", member)})
        .withColumn("jitter", F.when(is_measured(F.col("cell")), jitter).otherwise(0.0))
        .drop("member")
    )


def take_census(members: DataFrame, responses: Responses, experiment: Experiment) -> Census:
    names = [*responses.values, *responses.covariates]
    steerable = F.when(F.col("children") > 0, F.coalesce("exposure", F.lit(0.0)))
    rows = (
        members.groupBy("side", "cell")
        .agg(
            F.count("*").alias("members"),
            F.count_if(F.col("is_row") > 0).alias("with_rows"),
            F.count(steerable).alias("with_edges"),
            F.count("has_feedback").alias("with_feedback"),
            F.min(steerable).alias("low"),
            F.max(steerable).alias("high"),
            *(
                F.coalesce(F.sum(name), F.lit(0)).alias(name)
                for name in ("is_row", "skipped", "fault", *(f"filled_{k}" for k in range(len(names))))
            ),
        )
        .collect()
    )
    if any(row["fault"] for row in rows):
        raise InputError(*responses.table.diagnose(responses.table.frame, responses.checks, responses.keys))
    shape = (1 + experiment.config.edges.bipartite, 2 * len(experiment.config.arms))

    def table(name: str) -> Floats:
        values = np.zeros(shape)
        for row in rows:
            if row["cell"] is not None:
                values[row["side"], row["cell"]] = row[name] or 0
        return values

    read, used = sum(row["is_row"] for row in rows), table("is_row").sum(axis=1)
    filled = np.array([table(f"filled_{k}").sum(axis=1) for k in range(len(names))]).T
    # On a side where a column has no value at all, it does not apply. Those cells are not empty ones.
    applies = (filled > 0) | ~filled.any(axis=0)
    clusters = None
    if experiment.clustered:
        found = {row[0]: row[1] for row in members.groupBy("cell").agg(F.count_distinct("unit")).collect()}
        clusters = np.array([found.get(cell, 0) for cell in range(shape[1])], dtype=np.float64)
    return Census(
        members=table("members"),
        with_rows=table("with_rows"),
        with_edges=table("with_edges"),
        with_feedback=table("with_feedback"),
        clusters=clusters,
        ranges=np.array([table(name)[0, ::2] for name in ("low", "high", "with_edges")]).T,
        valued=filled[:, : len(responses.values)] > 0,
        empty_cells={
            name: int(n) for name, n in zip(names, ((used[:, None] - filled) * applies).sum(axis=0), strict=True) if n
        },
        counts={
            "rows_read": read,
            "lines_skipped": sum(row["skipped"] for row in rows),
            "rows_outside_arms": read - int(used.sum()),
            "rows_merged": int(used.sum() - table("with_rows").sum()),
        },
    )


def reduce_members(
    members: DataFrame, census: Census, responses: Responses, experiment: Experiment
) -> tuple[Sums, Frame, Members]:
    settings, values = experiment.config.estimate, len(responses.values)
    numbers = [f"values_{k}" for k in range(values)] + [f"covariates_{k}" for k in range(len(responses.covariates))]
    rows = members.where(F.col("cell").isNotNull()).select(
        F.pmod(F.xxhash64("unit", F.lit(f"bucket {settings.seed}")), F.lit(BUCKETS)).alias("bucket"),
        *("side", "cell", "chance", "jitter"),
        F.coalesce("direction", F.lit(0)).alias("direction"),
        *(name for name in members.columns if name.startswith("traits_")),
        *(F.coalesce(name, F.lit(0.0)).alias(name) for name in [*EXPOSURE_COLUMNS, *DOSE_COLUMNS]),
        *(F.coalesce(f"n_{k}", F.lit(0.0)).alias(name) for k, name in enumerate(numbers)),
    )
    size = census.members.sum()
    sample = tasks.members(collect(rows.where(F.col("chance") < SAMPLE_MEMBERS / size)))
    frame = Frame.over(sample, len(census.members), census.ranges, settings.winsorize, census.valued)
    cure = ", or list fewer metrics in estimate.metrics"
    require_driver_memory(
        members.sparkSession, size_in_bytes(frame), f"The sums for {values} metrics and {len(frame.bases)} arms", cure
    )

    # Each bucket is summed in one task, so what the driver receives does not grow with the number of tasks.
    parts = min(BUCKETS, 1 + int(size) // _TASK_MEMBERS + size_in_bytes(frame) // 200_000_000)
    pieces = (
        rows.drop("chance")
        .repartition(parts, "bucket")
        .mapInArrow(lambda batches: tasks.reduce_members(batches, frame), "sums binary")
    )
    return Sums.merge([pickle.loads(row[0]) for row in pieces.collect()]), frame, sample
