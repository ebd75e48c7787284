"""`dose` in feeds where a boost and a change of ranker act differently."""

import numpy as np
import pytest

from tests.busy_experiment import BusyExperiment
from tests.busy_feed import BusyFeed


def errors(feed, repeats):
    """Each repeat's error over the true effect, on the metric without noise, and whether it used observed feedback."""
    rng = np.random.default_rng(0)
    experiment = BusyExperiment(feed, rng)
    readouts = [experiment.read_out(rng) for _ in range(repeats)]
    effects = [row.effect for each in readouts for row in each.effects if (row.metric, row.estimator) == ("1", "dose")]
    observed = {fits["dose"].observed is not None for each in readouts for fits in each.fits.values()}
    return np.array(effects) / experiment.effect - 1, observed


def test_the_guides_feed_has_no_bias():
    """One curve for boosts and rankers alike is 15% short here. The mean of 30 repeats is known to about 1.2 points."""
    found, observed = errors(BusyFeed(5, 0, places=None, favour=0.9, quality=0.0, luck=0.0), 30)
    assert abs(found.mean()) < 0.06
    assert observed == {False}


@pytest.mark.slow
def test_a_crowded_feed_is_read_from_observed_feedback():
    """One curve for boosts and rankers alike is 35% over here. The mean of 12 repeats is known to about 4.5 points."""
    found, observed = errors(BusyFeed(200, 0, viewers=1_500), 12)
    assert abs(found.mean()) < 0.15
    assert observed == {True}
