"""One experiment played and read out in memory, through the same inference as the Spark job's."""

import numpy as np

from oasis_spark.arrays import Floats, Ints
from oasis_spark.cells import arm_served, in_arm, is_measured
from oasis_spark.config import Config
from oasis_spark.inference.doses import DOSES, Doses, edge_doses, ranking_shares
from oasis_spark.inference.effects import Effect
from oasis_spark.inference.encoder import Encoder
from oasis_spark.inference.estimators import Registry
from oasis_spark.inference.exposure_grid import ExposureRange
from oasis_spark.inference.feedback import Curve, curve_sample_size, direction_count
from oasis_spark.inference.members import BUCKETS, Members
from oasis_spark.inference.plan import AnalysisPlan, Metric
from oasis_spark.inference.readout import read_out
from oasis_spark.inference.sums import Sums
from oasis_spark.simulation.network import Network
from oasis_spark.simulation.trial import Trial
from oasis_spark.simulation.worlds import World

_CHUNK = 16_384  # edges at a time, which keeps the curve's work in the processor's cache


def observe(
    trial: Trial,
    world: World,
    luck: Floats,
    rng: np.random.Generator,
    with_doses: bool,
    curve_edges: int | None = None,
    direction: Ints | None = None,
) -> Members:
    """Play the experiment, and return what `estimate` would know of the members in arms."""
    network, n, arms = trial.network, trial.network.members, len(trial.network.p)
    arm_sizes = np.bincount(trial.arm[in_arm(trial.cell)], minlength=arms).astype(float)
    shares = ranking_shares(arm_sizes, n)
    direction = np.arange(n) % direction_count(arms) if direction is None else direction
    doses = {name: np.zeros(n) for name in DOSES}
    exposure, arm_children, arm_exposure, arm_squares = np.zeros((4, n))
    for arm, (edges, producer, rows) in enumerate(trial.outgoing):
        feedback = world.feedback(edges, rows.served, rng)
        exposure += np.bincount(producer, feedback, n)
        inside = np.flatnonzero(rows.consumer_arm == arm)
        for total, power in ((arm_children, 0), (arm_exposure, 1), (arm_squares, 2)):
            total += np.bincount(producer[inside], feedback[inside] ** power, n)
        if with_doses and len(edges):
            wanted = curve_sample_size(float(arm_sizes[arm]), arms, curve_edges)
            sample = np.flatnonzero(rng.random(len(edges)) < wanted / len(edges))
            curve = Curve.fit(rows[sample], sample, np.ones(len(sample)), feedback[sample])
            spans = [slice(k, k + _CHUNK) for k in range(0, len(edges), _CHUNK)]
            chunks = [edge_doses(rows[span], curve, arm, shares, direction[producer[span]]) for span in spans]
            for name, total in doses.items():
                total += np.bincount(producer, np.concatenate([getattr(chunk, name) for chunk in chunks]), n)
    units = np.arange(n) if network.cluster is None else network.cluster
    traits = np.c_[network.producer_degree, network.consumer_degree, network.totals.T]
    everyone = Members(
        bucket=rng.integers(BUCKETS, size=n)[units],
        side=np.zeros(n, int) if network.side is None else network.side,
        cell=trial.cell.astype(int),
        traits=traits if with_doses else np.empty((n, 0)),
        covariates=np.empty((n, 0)),
        values=world.responses(arm_served(trial.cell), exposure, luck)[:, None],
        doses=Doses(**doses),
        direction=direction,
        jitter=np.where(is_measured(trial.cell), trial.jitter, 0.0),
        exposure=exposure,
        children=network.producer_degree,
        arm_children=arm_children,
        arm_exposure=arm_exposure,
        arm_squares=arm_squares,
    )
    return everyone[in_arm(trial.cell)]


def exposure_ranges(members: Members, arms: int) -> list[ExposureRange]:
    exposures = [members.exposure[members.measured_producers(arm)] for arm in range(arms)]
    return [ExposureRange(z.min(), z.max(), len(z)) if len(z) else ExposureRange(0.0, 0.0, 0) for z in exposures]


def reduce_members(members: Members, network: Network, config: Config) -> tuple[Sums, Encoder, AnalysisPlan]:
    has_values = np.ones((1 if network.side is None else 2, 1), bool)
    encoder = Encoder.fit(members, exposure_ranges(members, len(config.arms)), has_values, config.estimate.winsorize)
    plan = AnalysisPlan(
        arms=config.arm_names,
        metrics=[Metric("response", 0)],
        has_values=has_values,
        options=config.estimate.options,
        clustered=network.cluster is not None,
        has_doses=not config.pilot,
    )
    return Sums.of(members, encoder), encoder, plan


def analyse(members: Members, network: Network, config: Config, estimators: Registry) -> list[Effect]:
    return read_out(*reduce_members(members, network, config), estimators).effects
