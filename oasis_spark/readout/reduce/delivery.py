"""The survey's sample of producers, with their factors for new pairs, as a `Delivery`."""

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from oasis_spark.common.arrays import Floats
from oasis_spark.groups.ids import member_text
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.places import is_compared
from oasis_spark.runtime.batches import look_up
from oasis_spark.runtime.driver import collect
from oasis_spark.stats.exposure.delivery import Delivery
from oasis_spark.tables.union import stacked


def _excess_factors(keys: pa.ChunkedArray, experiment: Experiment) -> Floats:
    """Each producer's mean factor for new pairs over the runs, less 1."""
    frames = [
        run.producer_boosts.withColumn("weight", F.lit(repr(weight)))  # as text, so that all runs share their code
        for run, weight in zip(experiment.runs, experiment.weights, strict=True)
        if run.producer_boosts is not None
    ]
    if not frames:
        return np.zeros(len(keys))
    producer, excess = F.col("producer"), F.col("weight").cast("double") * (F.col("boost") - 1)
    key = experiment.key(member_text(experiment.config, producer, "producer")).alias("key")
    sums = stacked(frames).where(is_compared(producer, experiment)).groupBy(key).agg(F.sum(excess).alias("excess"))
    return look_up(keys, collect(sums), "key")["excess"].fill_null(0.0).to_numpy()


def compare_with_design(delivered: pa.Table, experiment: Experiment, is_dated: bool) -> Delivery:
    sums = {name: delivered[name].to_numpy() for name in delivered.column_names}
    factors = None if experiment.first.assignment.table else 1 + _excess_factors(delivered["key"], experiment)
    return Delivery.of(
        sums, sums["measured"].astype(bool), factors, None if is_dated else experiment.weights[-1], experiment.config
    )
