"""Each arm's feedback curve, fitted on the driver from a sample of edges whose size is bounded."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.cells import NO_ARM
from oasis_spark.design.hashing import hashed
from oasis_spark.estimation import tasks
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.inference.feedback import Curve, curve_sample_size
from oasis_spark.runtime.batches import columns, look_up
from oasis_spark.runtime.driver import collect, require_driver_memory


def _sample_sizes(experiment: Experiment) -> list[tuple[float, float]]:
    """For each arm, how many edges should fit its curve, and how many it has in an average run."""
    config, periods = experiment.config, experiment.periods
    return [
        (
            # An edge brings a row for each run, so many runs leave room for fewer edges.
            curve_sample_size(members, len(config.arms) * len(periods), config.estimate.curve_edges),
            max(float(np.mean([period.manifest.counts.arm_edges[name] for period in periods])), 1.0),
        )
        for name, members in zip(config.arm_names, experiment.arm_sizes, strict=True)
    ]


def sampled_share(experiment: Experiment) -> float:
    return min(1.0, *(wanted / edges for wanted, edges in _sample_sizes(experiment)))


def is_sampled(experiment: Experiment) -> Column:
    """A sample of each arm's outgoing edges, by a hash of the edge."""
    rate = F.when(F.col("producer_arm") == NO_ARM, 0.0)
    for arm, (wanted, edges) in enumerate(_sample_sizes(experiment)):
        rate = rate.when(F.col("producer_arm") == arm, wanted / edges)
    return hashed("producer", "consumer") < rate


def fit_curves(feedback: DataFrame, experiment: Experiment) -> list[Curve | None]:
    """One for each arm, or None where no feedback fell on its sample. `feedback` needs only the positive pairs."""
    edges = experiment.outgoing(experiment.weights)
    # The check leaves a wide margin, so it could refuse a default sample that fits.
    if experiment.config.estimate.curve_edges:
        size = int(sum(map(min, _sample_sizes(experiment))) * len(experiment.periods))
        cure = ", or lower estimate.curve_edges"
        require_driver_memory(edges.sparkSession, 8 * len(edges.columns) * size, "The feedback curve's sample", cure)
    sampled, key = is_sampled(experiment), F.xxhash64("producer", "consumer").alias("pair")
    sample = collect(edges.where(sampled).select("*", key).drop("producer", "consumer", "consumer_cell"))
    # Matched here, since a join would shuffle the sample.
    delivered = collect(feedback.where(sampled).select(key, "feedback"))
    amount = look_up(sample["pair"], delivered, "pair")["feedback"].fill_null(0.0).to_numpy()
    rows, (arms, pair, weight) = tasks.edge_rows(sample), columns(sample, "producer_arm", "pair", "weight")

    def fit(arm: int) -> Curve | None:
        mine = np.flatnonzero(arms == arm)
        return Curve.fit(rows[mine], pair[mine], weight[mine], amount[mine])

    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(fit, range(len(experiment.config.arms))))
