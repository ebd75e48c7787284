from dataclasses import replace

import numpy as np
import pytest

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.curve import Curve, EdgeRows
from oasis_spark.boosts.stats.dose_checks import check_feedback_curve
from oasis_spark.simulation.trials import observe
from oasis_spark.stats.readout import read_out
from tests.stats.support import codes, played, reduce, with_sums


@pytest.mark.parametrize("runs", [1, 3])
def test_the_feedback_curve_recovers_a_power_law_over_several_runs(runs):
    rng, n = np.random.default_rng(6), 30_000 * runs
    p, arm, pair = rng.lognormal(-3, 1, (2, n)), rng.integers(2, size=n), np.arange(n) // runs
    rows = EdgeRows(p, p[arm, np.arange(n)], arm, np.zeros(n, bool), *1 + rng.lognormal(size=(3, n)))
    level, weight = 10 * rows.strength, np.full(n, 1 / runs)
    counts = rng.poisson(np.bincount(pair, weight * level * np.sqrt(rows.served)))
    curve = Curve.fit(rows, pair, weight, counts[pair].astype(float))
    _, by_arm = curve.expected(rows, curve.terms(rows))
    assert np.abs(by_arm / (level * np.sqrt(p)) - 1).mean() < 0.02


def test_the_curves_error_is_its_spread_over_fresh_counts():
    rng, n = np.random.default_rng(7), 4000
    p, arm = rng.lognormal(-3, 1, (2, n)), rng.integers(2, size=n)
    rows = EdgeRows(p, p[arm, np.arange(n)], arm, np.zeros(n, bool), *1 + rng.lognormal(size=(3, n)))
    mean = 10 * np.sqrt(rows.served)
    # Three times as variable as Poisson counts, so that an error taken from the likelihood would be too small.
    curves = [Curve.fit(rows, np.arange(n), np.ones(n), 3.0 * rng.poisson(mean / 3)) for _ in range(200)]
    claimed = np.mean([np.linalg.norm(curve.errors, axis=1) for curve in curves], axis=0)
    np.testing.assert_allclose(claimed, np.std([curve.coefficients for curve in curves], axis=0), rtol=0.2)


@pytest.mark.parametrize("include_shadow", [False, True])
def test_dose_allows_for_the_spread_that_other_samples_of_edges_would_give(include_shadow):
    trial, world, rng = played("counts")
    luck = rng.normal(size=8000)
    members, found = observe(trial, world, luck, rng, True).members, []
    for _ in range(40):
        again = replace(members, sums=observe(trial, world, luck, rng, True, curve_edges=5000).members.sums)
        readout = read_out(*reduce(again, include_shadow=include_shadow), ESTIMATORS)
        row = readout.effects[0]
        found.append((row.effect, row.std_error * np.sqrt(readout.fits[0,]["dose"].curve_share)))
    estimates, claimed = np.transpose(found)
    # The spread of 40 draws is known to 11%.
    assert claimed.mean() == pytest.approx(estimates.std(ddof=1), rel=0.35)


def test_a_curve_that_dominates_the_error_is_in_network_too_and_is_warned_of(members):
    larger = {name: 100 * members.sums[name] for name in ("served_sensitivity", "target_sensitivity")}
    unsure = with_sums(members, **larger)
    plain, wide = (read_out(*reduce(m), ESTIMATORS) for m in (members, unsure))
    added = {a.estimator: b.std_error**2 - a.std_error**2 for a, b in zip(plain.effects, wide.effects, strict=True)}
    assert added["network"] == pytest.approx(added["dose"])
    assert added["dose"] > 0 == added["classic"]
    assert codes(check_feedback_curve(wide, 0.01)[1]) == {"curve_sample"}
    assert not codes(check_feedback_curve(wide, 1.0)[1])
    assert not codes(check_feedback_curve(plain, 0.01)[1])
