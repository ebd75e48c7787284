from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt
from linearmodels.iv import IV2SLS

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.dose import dose_columns
from oasis_spark.boosts.stats.dose_checks import check_instruments
from oasis_spark.boosts.stats.dose_logged import LoggedPositions, fit_response_curve
from oasis_spark.boosts.stats.importance import ExposureMoments, target_moments
from oasis_spark.boosts.stats.regression import effective_f
from oasis_spark.simulation.trials import observe
from oasis_spark.stats.effects import adjust
from oasis_spark.stats.readout import read_out
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.sums import Sums
from oasis_spark.stats.variance import leave_one_out
from tests.stats.support import codes, effects, played, reduce, with_exposure, with_sums


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_two_stage_fit_matches_linearmodels(jitter):
    trial, world, rng = played("hidden_quality", f"compensation.jitter={jitter}")
    members = observe(trial, world, rng.normal(size=8000), rng, with_doses=True).members
    sums, encoder, _ = reduce(members)
    basis = dose_columns(encoder).bases[1]
    positions, total, arm = (
        LoggedPositions.of(encoder.positions),
        sums.cross.sum(axis=(0, 1)),
        members[members.cell >= 2],
    )
    # Without the moderators, whose penalty linearmodels lacks. tests/stats/reference/dose_logged.py has those.
    positions = replace(positions, **{name: np.arange(0) for name in vars(positions) if name.startswith("moderated")})
    fit = fit_response_curve(total[2][None], total[3][None], positions)
    x, role = encoder.columns(arm), ((arm.cell == 2) - 0.5)[:, None]
    controls = x[:, np.r_[0, positions.features, positions.usual, positions.target]]
    instruments = np.c_[
        role * x[:, np.r_[0, positions.usual, positions.target, positions.shock]], x[:, positions.shock]
    ]
    if jitter:
        target = arm.sums["target"]
        instruments = np.c_[instruments, basis.change(target, arm.jitter * target)]
    theirs = IV2SLS(x[:, -1], controls, basis(arm.sums["served"]), instruments).fit()
    np.testing.assert_allclose(fit.coefficients[0, :, 0], theirs.params.iloc[-3:], rtol=1e-5)


@pytest.mark.parametrize("errors", ["even", "uneven", "clustered"])
def test_instruments_that_do_nothing_have_an_f_of_one_whatever_the_errors(errors):
    """The usual F would average 3 with these uneven errors, and 20 with these clusters."""
    rng, found = np.random.default_rng(0), []
    for _ in range(200):
        z, x = rng.normal(size=(100, 20, 1)), rng.normal(size=(100, 20))
        if errors == "clustered":
            z, x = z[:, :1].repeat(20, axis=1), x[:, :1].repeat(20, axis=1)
        if errors == "uneven":
            x = x * z[..., 0]
        found.append(effective_f(leave_one_out(z.swapaxes(1, 2) @ z), leave_one_out(np.einsum("bnk,bn->bk", z, x))))
    assert np.mean(found) == pytest.approx(1, abs=0.3)


def test_with_even_errors_the_effective_f_is_the_usual_one():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(500, 20, 3))
    x = z @ [0.1, 0.0, 0.05] + rng.normal(size=(500, 20))
    first = IV2SLS(rng.normal(size=x.size), None, x.ravel(), z.reshape(-1, 3)).fit(cov_type="unadjusted").first_stage
    ours = effective_f(leave_one_out(z.swapaxes(1, 2) @ z), leave_one_out(np.einsum("bnk,bn->bk", z, x)))
    assert ours == pytest.approx(first.diagnostics["f.stat"].iloc[0], rel=0.12)


@pytest.mark.parametrize("kind", ["mean", "cuped", "ratio"])
def test_classic_matches_tea_tasting(members, kind):
    rng, y = np.random.default_rng(1), members.values[:, 0]
    before, visits = y + rng.normal(size=len(y)), 1.0 + rng.poisson(3, len(y))
    data = pd.DataFrame({"variant": members.cell // 2, "y": y, "before": before, "visits": visits})[
        members.cell % 2 == 1
    ]
    metric = {"mean": tt.Mean("y"), "cuped": tt.Mean("y", "before"), "ratio": tt.RatioOfMeans("y", "visits")}[kind]
    theirs = tt.Experiment(y=metric).analyze(data)["y"]
    mine = replace(members, covariates=before[:, None]) if kind == "cuped" else members
    ours = effects(mine, np.c_[y, visits], metrics=[Metric("y", 0, 1 if kind == "ratio" else None)])["classic"]
    expected = theirs.control, theirs.effect_size, theirs.effect_size_ci_lower, theirs.pvalue, theirs.rel_effect_size
    assert (ours.control_mean, ours.effect, ours.ci_low, ours.p_value, ours.lift) == pytest.approx(expected, rel=1e-8)
    assert ours.lift_low == pytest.approx(theirs.rel_effect_size_ci_lower, abs=0.002)


def test_a_covariate_narrows_every_estimator(members):
    noise = 20 * np.random.default_rng(2).normal(size=members.values.shape)
    plain, cuped = (effects(m, members.values + noise) for m in (members, replace(members, covariates=noise)))
    assert all(cuped[name].std_error < 0.8 * plain[name].std_error for name in plain)


@pytest.mark.parametrize(("offset", "unit"), [(1000, 1), (1e9, 1), (0, 1e-12), (0, 1e150)])
def test_offset_and_units_do_not_matter(members, offset, unit):
    moved = effects(members, members.values * unit + offset)
    for name, row in effects(members).items():
        assert (moved[name].effect / unit, moved[name].std_error / unit) == pytest.approx(
            (row.effect, row.std_error), rel=1e-4
        )


@pytest.mark.parametrize("constant", [0.0, 0.1])
def test_a_constant_metric_has_no_effect_and_no_p_value(members, constant):
    for row in effects(members, np.full(len(members.cell), constant)).values():
        assert (row.effect, row.std_error, row.p_value, row.lift) == (0, 0, None, 0 if constant else None)


def test_lift_has_the_effects_sign_below_zero(members):
    row = effects(members, members.values - 100 + (members.cell[:, None] >= 2))["classic"]
    assert row.control_mean < 0 < row.lift_low < row.lift < row.lift_high
    assert row.lift == pytest.approx(row.effect / -row.control_mean)


def test_an_overwhelming_effect_keeps_a_positive_p_value(members):
    large, huge = (
        effects(members, members.values + size * (members.cell[:, None] >= 2))["classic"] for size in (3, 1e4)
    )
    assert 0 < huge.p_value < large.p_value < 1e-40


def test_winsorising_caps_an_outlier_and_spares_a_rare_event(members):
    wild, rare = members.values.copy(), np.zeros_like(members.values)
    first = np.flatnonzero(members.cell == 3)[0]
    wild[first], rare[first] = 1e9, 1
    assert effects(members, wild, winsorize=0.999)["classic"].effect == pytest.approx(
        effects(members)["classic"].effect, abs=0.05
    )
    assert effects(members, rare, winsorize=0.99)["classic"].effect == pytest.approx(1 / (members.cell == 3).sum())


def test_corrections_match_values_worked_by_hand(members):
    rows = [replace(effects(members)["dose"], p_value=p) for p in (0.04, 0.01, None, 0.03)]
    for correction, expected in (("holm", [0.06, 0.03, 0.06]), ("bh", [0.04, 0.03, 0.04])):
        assert [r.p_adjusted for r in adjust(rows, correction) if r.p_value] == pytest.approx(expected)


def test_network_is_the_headline_less_classic_and_allows_for_shared_members(members):
    rows = effects(members, include_shadow=True)
    assert rows["network"].effect == pytest.approx(rows["dose"].effect - rows["classic"].effect)
    assert rows["network"].std_error < 0.95 * np.hypot(rows["dose"].std_error, rows["classic"].std_error)


@pytest.mark.parametrize("why", ["no shadow group", "has only"])
def test_weak_instruments_fall_back_visibly(members, why):
    fewer = members[members.cell % 2 == 0] if why == "no shadow group" else members[:80]
    sums, encoder, spec = reduce(fewer)
    readout = read_out(sums, encoder, spec, ESTIMATORS)
    rows = {row.estimator: row for row in readout.effects}
    assert (rows["dose"].method, rows["dose"].effect) == ("importance", rows["importance"].effect)
    assert why in check_instruments(readout, encoder, fewer, spec)[1][0].message


@pytest.mark.parametrize(("clustered", "stand_in"), [(False, "importance"), (True, "unadjusted")])
def test_dose_falls_back_where_the_first_stage_f_is_below_ten(members, clustered, stand_in):
    """Drown the randomised part of the served dose in more and more noise."""
    noise, methods = np.random.default_rng(8).normal(size=len(members.cell)), set()
    for sigma in (0, 0.2, 0.4, 0.6, 0.8, 1.2, 3):
        noisy = with_sums(members, served=members.sums["served"] * np.exp(sigma * noise))
        sums, encoder, spec = reduce(noisy, clustered=clustered)
        readout = read_out(sums, encoder, spec, ESTIMATORS)
        rows = {row.estimator: row for row in readout.effects}
        found, notices = check_instruments(readout, encoder, noisy, spec)
        if min(arm.first_stage_f for arm in found.values()) < 10:
            assert replace(rows["dose"], estimator=stand_in, headline=False) == rows[stand_in]
            assert codes(notices) == {"weak_instruments"}
            assert "first-stage F" in notices[0].message
        else:
            assert rows["dose"].method == "dose"
            assert not notices
        methods.add(readout.headline)
    assert methods == {"dose", stand_in}


def test_sums_made_apart_add_up(members):
    whole, encoder, _ = reduce(members)
    merged = Sums.merge([Sums.of(members[k::3], encoder) for k in range(3)])
    found, expected = (vars(each) | each.by_bucket | each.totals for each in (merged, whole))
    for name in ("cross", "bins", "moments", "squares", "sensitivities"):
        np.testing.assert_allclose(found[name], expected[name], atol=1e-8)


def test_lemma_two_on_paper():
    # Two producers with 4 children each, 2 of them in the arm, which gave (1, 1) and (2, 4).
    mean, variance = target_moments(ExposureMoments(*np.array([[2, 0, 0, 8, 22, 40, 1.0, 1 / 3, 2]]).T))
    assert (mean[0], variance[0]) == pytest.approx((8, 22 + 18 * 3 - 64))


def test_importance_recovers_a_shift_of_location_and_scale(members):
    many, rng = members[np.tile(np.arange(len(members.cell)), 10)], np.random.default_rng(3)
    seen, draws = 10 + rng.normal(size=(2, len(many.cell)))
    target = np.where(many.cell >= 2, 10.5 + 0.8 * (draws - 10), draws)
    rows = effects(with_exposure(many, seen, target), (seen - 10) ** 2 + seen)
    truth = 0.5 + 0.25 + 0.64 - 1
    assert (
        abs(rows["importance"].effect - truth)
        < 3 * rows["importance"].std_error
        < abs(rows["unadjusted"].effect - truth)
    )
