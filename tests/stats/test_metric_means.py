"""What does not exist, means that leave members out, and what must never change a verdict."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.reading import analyse
from oasis_spark.simulation.trials import observe
from oasis_spark.stats.checks import check_cap, check_who_has_values
from oasis_spark.stats.readout import read_out
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.verdict import Evidence, Results, Rules, decide
from tests.stats.support import ARMS, codes, played, reduce
from tests.support import config

DAY = dt.date(2026, 1, 1)
ORDER = ["reject", "wait", "launch"]


def verdict(readout, goals, margins=None, lower=(), last=False):
    rules = Rules(goals, margins or {}, list(lower), [DAY] if last else [], 0.95)
    return decide(Evidence(ARMS, DAY, DAY, Results(readout.headline_means)), rules).arms[0].verdict


@pytest.mark.parametrize("observed", [False, True])
@pytest.mark.parametrize("nothing", ["zeros", "residues", "cancelling"])
def test_no_estimator_divides_by_a_control_that_has_nothing(observed, nothing):
    """A covariate and the exposure both move an estimator's own mean for the control well away from 0."""
    trial, world, rng = played("hidden_quality", "compensation.jitter=0.3", members=3000)
    seen = observe(trial, world, rng.normal(size=3000), rng, with_doses=True)
    members, treated = seen.members, seen.members.arm > 0
    before = rng.normal(size=len(treated))
    control = np.full(len(treated), {"zeros": 0.0, "residues": 0.1 + 0.2 - 0.3, "cancelling": 0.0}[nothing])
    for cell in (0, 1) if nothing == "cancelling" else ():
        control[np.flatnonzero(members.cell == cell)[:30]] = [0.1, 0.2, -0.3] * 10
    shown = np.where(treated, 50 + 5 * before + members.values[:, 0], control)
    seen = replace(
        seen, members=replace(members, values=np.c_[shown, shown / 10 + treated], covariates=before[:, None])
    )
    metrics = [Metric("shown", 0), Metric("rate", 1, 0)]
    readout = analyse(seen, config("estimate.bootstrap=20"), new_edges=observed, metrics=metrics)
    assert {row.estimator for row in readout.effects} == {*ESTIMATORS, "network"}
    assert {(row.lift, row.lift_low) for row in readout.effects} == {(None, None)}
    assert {row.effect for row in readout.effects if row.metric == "rate"} == {None}
    assert verdict(readout, ["rate"], last=True) == "wait"
    assert verdict(readout, ["shown"], {"rate": 0.5}) == "wait"
    assert verdict(readout, ["shown"]) == "launch"


def read(members, values, estimator="unadjusted", metrics=None, presence=None, **options):
    metrics = metrics or [Metric(str(k), k) for k in range(values.shape[1])]
    sums, encoder, spec = reduce(replace(members, values=values), metrics, estimator=estimator, **options)
    spec = replace(spec, presence=presence or {})
    return read_out(sums, encoder, spec, estimators={estimator: ESTIMATORS[estimator]}), (sums, encoder, spec)


def test_a_tiny_control_mean_still_has_a_lift(members):
    rare = 1e-12 * np.where(members.arm > 0, 0.02, 0.01) * (np.arange(len(members.arm)) % 50 == 0)
    [row] = read(members, rare[:, None])[0].effects
    assert row.lift == pytest.approx(rare[members.cell == 2].mean() / rare[members.cell == 0].mean() - 1)


@pytest.mark.parametrize(("offset", "winsorize"), [(0, None), (1e9, None), (0, 0.9)])
def test_a_mean_is_welchs_test_on_the_members_who_have_a_value(members, offset, winsorize):
    rng, treated = np.random.default_rng(0), members.arm > 0
    has = rng.random(len(treated)) < np.where(treated, 0.5, 0.3)
    rating = np.where(has, offset + rng.normal(4, 1, len(has)) - 0.2 * treated, np.nan)
    readout, parts = read(members, np.c_[rating, has], metrics=[Metric("y", 0)], presence={0: 1}, winsorize=winsorize)
    if winsorize:
        rating = rating.clip(*np.quantile(rating[has], [0.1, 0.9], method="nearest"))
    control, arm = (rating[has & (members.cell == cell)] - offset for cell in (0, 2))
    [row], difference = readout.effects, arm.mean() - control.mean()
    assert (row.control_mean - offset, row.effect) == pytest.approx((control.mean(), difference), rel=1e-6)
    assert row.std_error == pytest.approx(difference / stats.ttest_ind(arm, control, equal_var=False).statistic, 0.005)
    assert codes(check_who_has_values(*parts, ["y"])) == {"mean_population_changed"}


def test_a_mean_of_two_members_decides_nothing(members):
    has = (members.arm > 0) | np.isin(np.arange(len(members.arm)), np.flatnonzero(members.cell == 0)[:2])
    rating = np.where(has, np.where(members.arm > 0, np.random.default_rng(0).normal(4, 1, len(has)), 3.0), np.nan)
    readout, _ = read(members, np.c_[rating, has], metrics=[Metric("y", 0)], presence={0: 1})
    assert readout.effects[0].ci_low > 0
    assert verdict(readout, ["y"]) == "wait"


@pytest.mark.parametrize("estimator", ["dose", "unadjusted"])
@pytest.mark.parametrize(
    ("control", "treated", "expected"),
    [(0, 0, "wait"), (0, 1, "wait"), (2, 2, "wait"), (0, 200, "reject"), (2, 200, "reject"), (0, None, "reject")],
)
def test_errors_against_a_control_at_or_near_zero(members, estimator, control, treated, expected):
    """So many measured members have one, and None is all of them. It is the last look."""
    errors = np.zeros(len(members.cell))
    errors[np.r_[np.flatnonzero(members.cell == 0)[:control], np.flatnonzero(members.cell == 2)[:treated]]] = 1
    readout, _ = read(members, np.c_[members.values[:, 0] + 3 * members.arm, errors], estimator)
    assert verdict(readout, ["0"], {"1": 0.05}, ["1"], last=True) == expected


def test_a_cap_is_warned_of_only_if_it_changes_more_than_noise(members):
    rng, treated = np.random.default_rng(0), members.arm > 0
    spending = rng.lognormal(size=len(treated)) * (1 + 0.3 * treated)
    values = np.c_[spending, np.where(treated & (rng.random(len(treated)) < 0.015), -300, spending)]
    [notice] = check_cap(read(members, values, winsorize=0.98)[0], read(members, values)[0])
    assert notice.message.startswith('The cap of estimate.winsorize changes the effect on "1" in arm "a1" from -')


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    estimator=st.sampled_from(["dose", "classic"]),
    unit=st.sampled_from([1e-9, 0.01, 3.0, 1e12]),
    last=st.booleans(),
    winsorize=st.sampled_from([None, 0.99]),
)
def test_units_change_no_verdict_and_a_worse_metric_never_helps(members, seed, estimator, unit, last, winsorize):
    rng, treated = np.random.default_rng(seed), members.arm[:, None] > 0
    size, rate = len(treated), rng.choice([0.001, 0.3])
    values = np.c_[rng.lognormal(size=size), rng.normal(10, 2, size), rng.poisson(rate, size)]
    values = values * (1 + treated * rng.uniform([0, -0.02, -0.3], [0.5, 0.03, 0]))

    def judged(columns):
        readout, _ = read(members, columns, estimator, winsorize=winsorize)
        return ORDER.index(verdict(readout, ["0"], {"1": 0.03, "2": 0.3}, ["2"], last))

    base = judged(values)
    assert judged(values * [unit, 1 / unit, unit]) == base
    assert judged(np.c_[values, rng.normal(size=size) + 1e6 * treated[:, 0]]) == base
    assert judged(np.c_[values, rng.normal(size=size) - 1e6 * treated[:, 0]]) == min(base, ORDER.index("wait"))
    worse = np.diag([-0.3, -0.3, 0.1])[rng.integers(3)]
    verdicts = [base, *(judged(values + treated * worse * times) for times in (0.3, 1, 5))]
    assert verdicts == sorted(verdicts, reverse=True)
    assert verdicts[-1] != ORDER.index("launch")
