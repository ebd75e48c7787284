from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt
from linearmodels.iv import IV2SLS
from scipy import stats

from oasis_spark.config import Estimate
from oasis_spark.inference import diagnostics
from oasis_spark.inference.dose import fit_dose
from oasis_spark.inference.effects import Metric, adjust
from oasis_spark.inference.feedback import Curve, EdgeRows
from oasis_spark.inference.importance import pareto_k, target_moments
from oasis_spark.inference.members import Frame
from oasis_spark.inference.readout import Question, read_out
from oasis_spark.inference.sums import Sums
from oasis_spark.simulation.graphs import heavy_tailed
from oasis_spark.simulation.trial import design_in_memory, draw_cells, draw_jitter, observe
from oasis_spark.simulation.worlds import rehearsal_worlds
from tests.support import config

ARMS = ["a0", "a1"]


def played(name, *overrides):
    world, rng = rehearsal_worlds(heavy_tailed(8000, 15, 0), [name])[0], np.random.default_rng(0)
    network, settings = world.network, config("solver.method=projection", *overrides)
    jitter = draw_jitter(network, settings, np.random.default_rng(1))
    return design_in_memory(network, draw_cells(network, settings, rng), settings, jitter), world, rng


@pytest.fixture(scope="module")
def members():
    trial, world, rng = played("hidden_quality")
    return observe(trial, world, rng.normal(size=8000), rng, with_doses=True)


def reduce(members, metrics=None, **settings):
    exposures = [members.exposure[members.steerable(arm)] for arm in (0, 1)]
    valued, settings = np.ones((1, members.values.shape[1]), bool), Estimate(bootstrap=100, **settings)
    frame = Frame.over(
        members, 1, np.array([(z.min(), z.max(), len(z)) for z in exposures]), settings.winsorize, valued
    )
    return Sums.of(members, frame), frame, Question(ARMS, metrics or [Metric("y", 0)], valued, settings)


def effects(members, values=None, **options):
    members = members if values is None else replace(members, values=np.reshape(values, (len(members.cell), -1)))
    return {row.estimator: row for row in read_out(*reduce(members, **options)).effects}


def codes(findings):
    return {notice.code for notice in findings[1]}


@pytest.mark.parametrize("jitter", [0, 0.3])
def test_two_stage_fit_matches_linearmodels(jitter):
    trial, world, rng = played("hidden_quality", f"compensation.jitter={jitter}")
    members = observe(trial, world, rng.normal(size=8000), rng, with_doses=True)
    sums, frame, _ = reduce(members)
    layout, total, arm = frame.layout, sums.cross.sum(axis=(0, 1)), members[members.cell >= 2]
    fit = fit_dose(total[2][None], total[3][None], layout)
    x, role = frame.columns(arm), ((arm.cell == 2) - 0.5)[:, None]
    controls = x[:, np.r_[0, layout.traits, layout.usual, layout.target]]
    instruments = np.c_[role * x[:, np.r_[0, layout.usual, layout.target, layout.shock]], x[:, layout.shock]]
    if jitter:
        target = arm.doses[:, 1]
        instruments = np.c_[instruments, frame.bases[1].slope(target) * (arm.jitter * target)[:, None]]
    theirs = IV2SLS(x[:, -1], controls, frame.bases[1](arm.doses[:, 0]), instruments).fit()
    np.testing.assert_allclose(fit.coefficients[0, :, 0], theirs.params.iloc[-3:], rtol=1e-5)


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
    sums, frame, question = reduce(fewer)
    readout = read_out(sums, frame, question)
    rows = {row.estimator: row for row in readout.effects}
    assert (rows["dose"].method, rows["dose"].effect) == ("importance", rows["importance"].effect)
    assert why in diagnostics.instruments(readout, frame, fewer, question)[1][0].message


def test_sums_made_apart_add_up(members):
    whole, frame, _ = reduce(members)
    merged = Sums.merge([Sums.of(members[k::3], frame) for k in range(3)])
    for name in ("cross", "bins", "moments", "squares", "sways"):
        np.testing.assert_allclose(getattr(merged, name), getattr(whole, name), atol=1e-8)


def test_lemma_two_on_paper():
    # Two producers with 4 children each, 2 of them in the arm, which gave (1, 1) and (2, 4).
    mean, variance = target_moments(np.array([[2, 0, 0, 8, 22, 40, 1.0, 1 / 3, 2]]))
    assert (mean[0], variance[0]) == pytest.approx((8, 22 + 18 * 3 - 64))


def with_exposure(members, seen, target):
    ones = np.ones(len(seen))
    return replace(members, exposure=seen, children=ones, arm_children=ones, arm_exposure=target, arm_squares=target**2)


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


@pytest.mark.parametrize("spread", [0, 1])
def test_equal_weights_give_the_full_sample_size_and_no_warning(members, spread):
    seen = 10 + spread * np.random.default_rng(4).normal(size=len(members.cell))
    same = with_exposure(members, seen, seen)
    found, notices = diagnostics.weights(*reduce(same)[:2], same, ARMS, True)
    assert found["a1"]["effective_sample_size"] == pytest.approx((members.cell == 2).sum()) and not notices


def test_a_target_far_outside_is_warned_of(members):
    seen = 10 + np.random.default_rng(4).normal(size=len(members.cell))
    far = with_exposure(members, seen, seen + 100)
    assert "target_outside_range" in codes(diagnostics.weights(*reduce(far)[:2], far, ARMS, True))
    assert np.isfinite(effects(far)["importance"].effect)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_a_known_tail(shape):
    assert pareto_k(stats.genpareto.rvs(shape, size=200_000, random_state=0)) == pytest.approx(shape, abs=0.12)


def test_randomisation_checks_warn_only_when_they_should(members):
    assert not codes(diagnostics.sample_ratio(np.array([1010, 990, 2000.0]), np.array([0.1, 0.1, 0.2]), "member"))
    assert codes(diagnostics.sample_ratio(np.array([1200, 990, 2000.0]), np.array([0.1, 0.1, 0.2]), "member"))
    assert diagnostics.response_ratio(np.full(2, 1000.0), np.array([900, 500.0]))
    assert not diagnostics.response_ratio(np.full(2, 1000.0), np.array([510, 500.0]))
    noise = np.random.default_rng(5).normal(size=(len(members.cell), 1))
    sums = reduce(replace(members, covariates=np.c_[noise, noise + 0.4 * (members.cell[:, None] == 2)]))[0]
    assert ['"skewed"' in notice.message for notice in diagnostics.balance(sums, ["fair", "skewed"], ARMS)[1]] == [True]
    rows = effects(members)
    assert diagnostics.disagreement([rows["dose"], replace(rows["importance"], effect=50.0)])
    assert not diagnostics.disagreement([rows["dose"], replace(rows["importance"], effect=rows["dose"].effect)])


@pytest.mark.parametrize("runs", [1, 3])
def test_the_feedback_curve_recovers_a_power_law_over_several_runs(runs):
    rng, n = np.random.default_rng(6), 30_000 * runs
    p, arm, pair = rng.lognormal(-3, 1, (2, n)), rng.integers(2, size=n), np.arange(n) // runs
    rows = EdgeRows(p, p[arm, np.arange(n)], arm, np.zeros(n, bool), *1 + rng.lognormal(size=(3, n)))
    level, weight = 10 * rows.strength, np.full(n, 1 / runs)
    counts = rng.poisson(np.bincount(pair, weight * level * np.sqrt(rows.served)))
    expected = Curve.fit(rows, pair, weight, counts[pair].astype(float)).expected(rows)
    assert np.abs(expected[1:] / (level * np.sqrt(p)) - 1).mean() < 0.02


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
    members, found = observe(trial, world, luck, rng, True), []
    for _ in range(40):
        again = replace(members, doses=observe(trial, world, luck, rng, True, curve_edges=5000).doses)
        readout = read_out(*reduce(again, include_shadow=include_shadow))
        row = readout.effects[0]
        found.append((row.effect, row.std_error * np.sqrt(readout.by_sides[0,].curve_share)))
    estimates, claimed = np.transpose(found)
    # The spread of 40 draws is known to 11%.
    assert claimed.mean() == pytest.approx(estimates.std(ddof=1), rel=0.35)


def test_a_curve_that_dominates_the_error_is_in_network_too_and_is_warned_of(members):
    swayed = replace(members, doses=members.doses * [1, 1, 1, 1, 100, 100])
    plain, wide = (read_out(*reduce(m)) for m in (members, swayed))
    added = {a.estimator: b.std_error**2 - a.std_error**2 for a, b in zip(plain.effects, wide.effects, strict=True)}
    assert added["network"] == pytest.approx(added["dose"]) and added["dose"] > 0 == added["classic"]
    assert codes(diagnostics.feedback_curve(wide, 0.01)) == {"curve_sample"}
    assert not codes(diagnostics.feedback_curve(wide, 1.0)) and not codes(diagnostics.feedback_curve(plain, 0.01))


def test_a_correction_that_costs_much_precision_is_warned_of(members):
    rows = effects(members)
    assert not diagnostics.noisy_correction(list(rows.values()))
    noisy = replace(rows["dose"], std_error=3 * rows["unadjusted"].std_error)
    assert "3.0 times" in diagnostics.noisy_correction([noisy, rows["unadjusted"]])[0].message
