"""One row for each member in an arm, and from those the sums that inference needs."""

import math
import pickle
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.arrays import BUCKETS
from oasis_spark.cells import is_measured
from oasis_spark.design.hashing import jitter_draw, uniform
from oasis_spark.estimation import tasks
from oasis_spark.estimation.census import Census
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.inputs import Inputs
from oasis_spark.estimation.received import Observed
from oasis_spark.estimation.tasks import DOSE_COLUMNS, EXPOSURE_COLUMNS
from oasis_spark.inference.encoder import SAMPLE_MEMBERS, Encoder
from oasis_spark.inference.members import Members
from oasis_spark.inference.observed_columns import ObservedColumns
from oasis_spark.inference.sums import Sums, size_in_bytes
from oasis_spark.runtime.driver import collect, require_driver_memory

_TASK_MEMBERS = 100_000


@dataclass(frozen=True)
class Reduced:
    sums: Sums
    encoder: Encoder
    sample: Members  # of a bounded size


def join_members(people: DataFrame, exposures: DataFrame, inputs: Inputs) -> DataFrame:
    """Responses of members outside the population stay, with a null `cell`, so that they can be counted."""
    member, experiment = F.col("member"), inputs.experiment
    jitter = jitter_draw(experiment.config, member) if experiment.jittered else F.lit(0.0)
    members = (
        people.join(exposures.hint("shuffle_hash"), "member", "left")
        .join(inputs.by_member.through(inputs.day).hint("shuffle_hash"), "member", "full")
        .withColumn("chance", uniform("sample", member))
        .withColumn("jitter", F.when(is_measured(F.col("cell")), jitter).otherwise(0.0))
    )
    return members if experiment.config.estimate.newcomers else members.drop("member")


def value_columns(census: Census) -> list[Column]:
    """A member with no value counts as 0, unless the column's mean leaves it out."""
    own = range(census.has_values.shape[1] - len(census.presence))
    columns = [F.coalesce(f"value_{k}", F.lit(math.nan if k in census.presence else 0.0)) for k in own]
    columns += [F.col(f"value_{k}").isNotNull().cast("double") for k in census.presence]
    return [column.alias(f"values_{k}") for k, column in enumerate(columns)]


def member_rows(members: DataFrame, census: Census, covariates: list[Column], inputs: Inputs) -> DataFrame:
    """The population, as `tasks.members` takes it, with `chance` to sample by and any `levels`."""
    received = [name for name in members.columns if name.startswith("received_")]
    return members.where(F.col("cell").isNotNull()).select(
        inputs.experiment.bucket(F.col("unit")).alias("bucket"),
        *("side", "cell", "chance", "jitter", "degree"),
        F.coalesce("direction", F.lit(0)).alias("direction"),
        *(
            name
            for name in members.columns
            if name.startswith(("traits_", "tilts_", "moderators_")) or name == "levels"
        ),
        *(F.coalesce(name, F.lit(0.0)).alias(name) for name in [*EXPOSURE_COLUMNS, *DOSE_COLUMNS, *received]),
        *value_columns(census),
        *(column.alias(f"covariates_{k}") for k, column in enumerate(covariates)),
    )


def reduce_members(
    rows: DataFrame, census: Census, experiment: Experiment, observed: Observed | None, winsorize: float | None
) -> Reduced:
    values = census.has_values.shape[1]
    rows, size = rows.drop("levels"), census.members.sum()
    sample = tasks.members(collect(rows.where(F.col("chance") < SAMPLE_MEMBERS / size)))
    columns = None
    if observed:
        columns = ObservedColumns.fit(sample, observed.weighting, observed.moderation, experiment.has_pool)
    encoder = Encoder.fit(sample, census.ranges, census.has_values, winsorize, columns)
    cure = ", or list fewer metrics in estimate.metrics"
    require_driver_memory(
        rows.sparkSession, size_in_bytes(encoder), f"The sums for {values} metrics and {encoder.arms} arms", cure
    )

    # Each bucket is summed in one task, so what the driver receives does not grow with the number of tasks.
    parts = min(BUCKETS, 1 + int(size) // _TASK_MEMBERS + size_in_bytes(encoder) // 200_000_000)
    pieces = (
        rows.drop("chance")
        .repartition(parts, "bucket")
        .mapInArrow(lambda batches: tasks.reduce_members(batches, encoder), "sums binary")
    )
    return Reduced(Sums.merge([pickle.loads(row[0]) for row in pieces.collect()]), encoder, sample)
