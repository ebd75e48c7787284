"""Settings for small studies, and verdicts on an estimator's row."""

import numpy as np

from oasis_spark.simulation.repeats import draw_assignment, living_worlds
from oasis_spark.simulation.trials import design_in_memory, play_experiment
from tests.support import config

STEERED = config("solver.method=projection", "compensation.new_edges=true", "compensation.jitter=0.3")
# A few thousand members give a first-stage F near 2 at the usual shares, and about 6 at these.
STRONG_STEERING = (
    *("solver.method=projection", "compensation.new_edges=true", "compensation.jitter=0.6", "compensation.rate=0.8"),
    *(f"arms.{arm}.{share}" for arm in (0, 1) for share in ("measured=0.15", "shadow=0.05")),
)
STRONGLY_STEERED = config(*STRONG_STEERING)


def living_experiment(graph, name, settings, reading):
    """A living world, and what one experiment in it shows."""
    [world], rng = living_worlds(graph, [name], 1 / 3), np.random.default_rng(0)
    cell, jitter = draw_assignment(world.log, settings, 0)
    trial = design_in_memory(world.log, cell, settings, jitter)
    return world, play_experiment(world, trial, [reading], rng, settings.pilot)[0]


def spread(row):
    return np.sqrt(row.rmse**2 - row.bias**2)


def unbiased(row, allowed=0.0):
    """The mean error is within three of its own standard errors of 0, or of an `allowed` share of the spread."""
    return abs(row.bias) < (allowed + 3 / np.sqrt(row.repeats)) * spread(row)


def biased(row):
    """The bias is beyond chance, and is large enough to spoil the intervals."""
    return not unbiased(row) and abs(row.bias) > 0.4 * row.std_error


def covers(row):
    """The share of intervals that held is at most three of its own standard errors below 95%."""
    return row.coverage >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / row.repeats)


def assert_holds(row, allowed_bias=0.0):
    """Over 200 repeats, the estimates' spread is known to 5% and their coverage to 1.5 points.

    Each bound is three of those from the ideal. An error that is a quarter too small, or a third too large, is as far
    beyond the bound again.
    """
    assert row.repeats == 200
    assert unbiased(row, allowed_bias), row.bias / spread(row)
    assert covers(row)
    assert 0.86 < row.std_error / spread(row) < 1.16, row.std_error / spread(row)
