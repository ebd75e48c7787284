"""What `dose` makes of the feedback: a curve for each arm, or else a way to weigh what each producer received."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from pyspark.sql import functions as F

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.groups.cells import in_arm
from oasis_spark.groups.ids import member_text, on_side
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.places import with_place
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.reduce.homes import Homes
from oasis_spark.readout.tasks import edges
from oasis_spark.readout.tasks.rows import as_edges
from oasis_spark.readout.tasks.survey import curve_feedback
from oasis_spark.runtime.batches import columns, look_up, matrix
from oasis_spark.runtime.driver import require_driver_memory
from oasis_spark.stats.exposure.audience import Audience
from oasis_spark.stats.exposure.basis import feedback_scale
from oasis_spark.stats.exposure.curve import Curve, curve_sample_size
from oasis_spark.stats.exposure.marginals import Weighting
from oasis_spark.stats.exposure.model import FeedbackModel, Observed
from oasis_spark.stats.exposure.moderators import Moderation


def _sample_sizes(experiment: Experiment) -> list[tuple[float, float]]:
    """For each arm, how many edges should fit its curve, and how many it has in an average run."""
    config, runs = experiment.config, experiment.runs
    return [
        (
            # An edge brings a row for each run, so many runs leave room for fewer edges.
            curve_sample_size(members, len(config.arms) * len(runs), config.estimate.curve_edges),
            max(float(np.mean([run.manifest.counts.arm_edges[name] for run in runs])), 1.0),
        )
        for name, members in zip(config.arm_names, experiment.arm_sizes, strict=True)
    ]


def sampled_share(experiment: Experiment) -> float:
    return min(1.0, *(wanted / count for wanted, count in _sample_sizes(experiment)))


def _fit_curves(inputs: Inputs, homes: Homes) -> list[Curve | None]:
    """On the driver, from a sample of edges whose size is bounded. An arm has None if no feedback fell on its own."""
    experiment, sizes = inputs.experiment, _sample_sizes(inputs.experiment)
    arms, runs, rates = len(sizes), len(experiment.runs), [wanted / count for wanted, count in sizes]
    # The check leaves a wide margin, so it could refuse a default sample that fits.
    if experiment.config.estimate.curve_edges:
        size, cure = 8 * (12 + arms) * int(sum(map(min, sizes)) * runs), ", or lower estimate.curve_edges"
        require_driver_memory(homes.edges.spark, size, "The feedback curve's sample", cure)
    found = homes.edges.total(partial(edges.curve_sample, runs=runs, rates=rates))
    if not found:
        return [None] * arms
    sample = found["edges"].rows
    delivered = homes.members.total(partial(curve_feedback, stretch=inputs.stretch, runs=runs, rates=rates))
    amount = look_up(sample["pair"], delivered["feedback"].rows, "pair")["feedback"].fill_null(0.0).to_numpy()
    rows, (producer_arm, pair, run) = as_edges(sample), columns(sample, "producer_arm", "pair", "run")

    def fit(arm: int) -> Curve | None:
        mine = np.flatnonzero(producer_arm == arm)
        return Curve.fit(rows[mine], pair[mine], np.take(experiment.weights, run[mine]), amount[mine])

    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(fit, range(arms)))


def _audience(experiment: Experiment) -> Audience:
    config, first = experiment.config, experiment.runs[0]
    if experiment.first.assignment.table:
        # The table may list the arms' idle members and nobody else's. Counting edges leaves out all idle members alike.
        consumers = first.edges.where(in_arm(F.col("producer_cell"))).select("consumer")
    elif experiment.pilot:
        return Audience.nominal(config.boundaries, config.pool_width)
    else:
        consumers = on_side(config, first.members, "consumer").select("consumer")
    placed = with_place(consumers, member_text(config, F.col("consumer"), "consumer"), "", experiment)
    unit = "key" if experiment.first.assignment.by_member_hash else "unit"
    counts = placed.groupBy(F.pmod(unit, F.lit(BUCKETS)), "cell").count().collect()
    bucket, cell, members = np.array(counts, dtype=np.int64).reshape(-1, 3).T
    return Audience.counted(bucket, cell, members.astype(float), len(config.arms))


def _weighting(inputs: Inputs, homes: Homes, audience: Audience) -> Weighting:
    scales = [feedback_scale(*sums) for sums in homes.survey["logs"][inputs.stretch]]
    return Weighting(audience, scales, own_arm_only=inputs.experiment.clustered)


def model_feedback(inputs: Inputs, homes: Homes, observe: bool) -> FeedbackModel:
    no_curves: list[Curve | None] = [None] * len(inputs.experiment.config.arms)
    if inputs.feedback is None:
        return FeedbackModel(no_curves)
    if not observe:
        return FeedbackModel(_fit_curves(inputs, homes))
    sample = homes.survey["moderators"].rows
    moderation = Moderation.fit(sample["degree"].to_numpy(), matrix(sample, "tilts").T, matrix(sample, "moderators").T)
    return FeedbackModel(no_curves, Observed(_weighting(inputs, homes, _audience(inputs.experiment)), moderation))


def earlier_model(earlier: Inputs, homes: Homes, latest: FeedbackModel) -> FeedbackModel:
    """It has the form of the latest. Where the feedback has no time, it is the latest."""
    if earlier.feedback is None or not earlier.feedback.period.is_dated:
        return latest
    if latest.observed is None:
        return model_feedback(earlier, homes, False)
    weighting = _weighting(earlier, homes, latest.observed.weighting.audience)
    return FeedbackModel(latest.curves, Observed(weighting, latest.observed.moderation))
