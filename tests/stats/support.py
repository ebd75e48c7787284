"""Members from a simulated experiment, and their readout without Spark."""

from dataclasses import replace

import numpy as np

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.members import BoostPreview, exposure_ranges
from oasis_spark.config import EstimateSettings
from oasis_spark.simulation.trials import design_in_memory, draw_cells, draw_jitter
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.still import rehearsal_worlds
from oasis_spark.stats.readout import read_out
from oasis_spark.stats.specification import Metric, Specification
from oasis_spark.stats.sums import Encoder, Sums
from tests.support import config

ARMS = ["a0", "a1"]


def played(name, *overrides, members=8000):
    world, rng = rehearsal_worlds(heavy_tailed(members, 15, 0), [name])[0], np.random.default_rng(0)
    graph, settings = world.graph, config("solver.method=projection", *overrides)
    jitter = draw_jitter(graph, settings, np.random.default_rng(1))
    return design_in_memory(graph, draw_cells(graph, settings, rng), settings, jitter), world, rng


def reduce(members, metrics=None, clustered=False, **settings):
    has_values, settings = (
        np.ones((1, members.values.shape[1]), bool),
        EstimateSettings(**{"estimator": "dose", "bootstrap": 100} | settings),
    )
    encoder = Encoder.fit(
        BoostPreview(members, exposure_ranges(members, len(ARMS))), ESTIMATORS, has_values, settings.winsorize
    )
    spec = Specification(ARMS, metrics or [Metric("y", 0)], has_values, settings.options, clustered)
    return Sums.of(members, encoder), encoder, spec


def effects(members, values=None, **options):
    members = members if values is None else replace(members, values=np.reshape(values, (len(members.cell), -1)))
    return {row.estimator: row for row in read_out(*reduce(members, **options), ESTIMATORS).effects}


def codes(notices):
    return {notice.code for notice in notices}


def with_sums(members, **sums):
    return replace(members, sums=members.sums | sums)


def with_exposure(members, seen, target):
    ones = np.ones(len(seen))
    members = with_sums(members, arm_exposure=target, arm_squares=target**2)
    return replace(members, exposure=seen, children=ones, arm_children=ones)
