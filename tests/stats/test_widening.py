import datetime as dt
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.stats.checks import check_widening
from oasis_spark.stats.readout import read_out
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.verdict import Evidence, Results, Rules, decide
from tests.stats.support import ARMS, reduce


def readout(members, cell, values, estimator="unadjusted", metrics=None, **changes):
    members = replace(members, cell=cell, values=values, **changes)
    metrics = metrics or [Metric(str(k), k) for k in range(values.shape[1])]
    return read_out(*reduce(members, metrics, estimator=estimator), estimators={estimator: ESTIMATORS[estimator]})


def students_error_over_welchs(control, treated):
    welch, student = (stats.ttest_ind(control, treated, equal_var=pool).statistic for pool in (False, True))
    return welch / student


@pytest.mark.parametrize(("estimator", "control", "treated"), [("unadjusted", 0, 2), ("classic", 1, 3)])
def test_the_widening_is_students_error_over_welchs(members, estimator, control, treated):
    rng, size = np.random.default_rng(0), len(members.cell)
    cell, before, views = rng.choice(4, size, p=[0.45, 0.15, 0.1, 0.3]), rng.normal(size=size), rng.uniform(1, 9, size)
    noise = rng.normal(size=size) * np.array([3, 1, 1, 3])[cell]  # the larger group varies more
    values = np.c_[1000 + 20 * before + noise, 5 * views + noise, views, noise / np.array([9, 1, 1, 9])[cell]]
    metrics = [Metric("adjusted", 0), Metric("ratio", 1, 2), Metric("smaller varies more", 3)]
    found = readout(members, cell, values, estimator, metrics, covariates=before[:, None]).headline_means
    expected = students_error_over_welchs(noise[cell == control], noise[cell == treated])
    assert [means.widening[1] for means in found.values()] == pytest.approx([expected, expected, 1], rel=0.01)
    [notice] = check_widening(found)
    assert notice.code == "unequal_spread"
    assert '"adjusted"' in notice.message
    assert "smaller varies more" not in notice.message


def test_equal_arms_and_constant_metrics_need_none(members):
    cell = np.arange(len(members.cell)) % 4
    values = np.c_[np.random.default_rng(0).lognormal(0, 3, len(cell)), np.full(len(cell), 0.1)]
    found = readout(members, cell, values).headline_means
    assert [means.widening[1] for means in found.values()] == pytest.approx([1, 1], abs=0.002)
    assert not check_widening(found)


def test_a_metric_that_a_covariate_explains_in_full_needs_none(members):
    rng = np.random.default_rng(0)
    cell, before = (
        rng.choice(4, len(members.cell), p=[0.8, 0.05, 0.1, 0.05]),
        rng.lognormal(0, 2, (len(members.cell), 1)),
    )
    found = readout(members, cell, before * rng.uniform(1, 9, 20), covariates=before).headline_means
    assert {means.widening[1] for means in found.values()} == {1}


def test_a_skewed_metric_with_a_small_control_is_launched_no_more_often_than_stated(members):
    rng, size, day, launched, by_eye = np.random.default_rng(0), len(members.cell), dt.date(2026, 1, 1), [], []
    for _ in range(20):
        spending = rng.lognormal(0, 1.5, (size, 50)) * (rng.random((size, 50)) < 0.05)
        found = readout(members, rng.choice(4, size, p=[0.08, 0.01, 0.9, 0.01]), spending)
        evidence = Evidence(ARMS, day, day, Results(found.headline_means))
        for row in found.effects:
            launched += [decide(evidence, Rules([row.metric], {}, [], [], 0.95)).arms[0].verdict == "launch"]
            by_eye.append(row.ci_low > 0)
    assert np.mean(launched) <= 0.025 < np.mean(by_eye) / 4
