"""Each estimator's effect and standard error against its slow, plain second implementation.

`test_response.py` does the same for `dose` on observed feedback.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark.simulation.trials import observe
from tests.boosts.stats.reference import dose_logged, group_means
from tests.boosts.stats.reference.importance import importance
from tests.stats.support import effects, played

COVARIATES, BUCKETS, DIRECTIONS = ["before"], 25, 15


@pytest.fixture(scope="module")
def few():
    """Feedback is a count, so that the curve has an error. There are few buckets, since each is refitted."""
    trial, world, rng = played("counts")
    members = observe(trial, world, rng.normal(size=8000), rng, with_doses=True, curve_edges=1000).members
    before = members.values + 3 * rng.normal(size=members.values.shape)
    return replace(members, bucket=members.bucket % BUCKETS, covariates=before)


@pytest.fixture(scope="module")
def table(few):
    plain = {name: getattr(few, name) for name in ("bucket", "direction", "exposure", "children", "arm_children")}
    features = dict(
        zip(["producer_degree", "consumer_degree", "total_a0", "total_a1"], few.design_features.T, strict=True)
    )
    return pd.DataFrame(plain | features | few.sums).assign(
        arm=np.where(few.cell >= 2, "a1", "a0"),
        group=np.where(few.cell % 2, "shadow", "measured"),
        tilt_a1=few.tilts[:, 0],
        before=few.covariates[:, 0],
        y=few.values[:, 0],
    )


@pytest.fixture(scope="module")
def dose(table):
    """Its effect, that without each bucket, and the variance from the feedback curve."""
    means, _ = dose_logged.dose_means(table, table.y, COVARIATES)
    left_out = dose_logged.effects_without_each_bucket(table, table.y, COVARIATES)
    return means.a1 - means.a0, left_out, dose_logged.variance_from_the_curve(table, table.y, COVARIATES, DIRECTIONS)


def assert_matches(row, effect, std_error):
    assert row.effect == pytest.approx(effect, rel=1e-6)
    assert row.std_error == pytest.approx(std_error, rel=1e-6)


@pytest.mark.parametrize(("name", "group"), [("unadjusted", "measured"), ("classic", "shadow")])
def test_a_groups_mean_by_member(few, table, name, group):
    assert_matches(effects(few)[name], *group_means.welch(table[table.group == group], COVARIATES))


@pytest.mark.parametrize(("name", "group"), [("unadjusted", "measured"), ("classic", "shadow")])
def test_a_groups_mean_by_cluster(few, table, name, group):
    mine = table[table.group == group]
    variance = group_means.jackknife_variance(group_means.effects_without_each_bucket(mine, COVARIATES, range(BUCKETS)))
    assert_matches(effects(few, clustered=True)[name], group_means.welch(mine, COVARIATES)[0], np.sqrt(variance))


def test_importance(few, table):
    assert_matches(effects(few)["importance"], *importance(table[table.group == "measured"], COVARIATES, 100, 0))


def test_dose_on_logged_edges(few, dose):
    effect, left_out, from_curve = dose
    from_buckets = group_means.jackknife_variance(left_out)
    assert from_curve > 0.01 * from_buckets, "the curve's error must matter here"
    assert_matches(effects(few)["dose"], effect, np.sqrt(from_buckets + from_curve))


def test_network(few, table, dose):
    (effect, left_out, from_curve), shadow = dose, table[table.group == "shadow"]
    differences = left_out - group_means.effects_without_each_bucket(shadow, COVARIATES, range(BUCKETS))
    error = np.sqrt(group_means.jackknife_variance(differences) + from_curve)
    assert_matches(effects(few)["network"], effect - group_means.welch(shadow, COVARIATES)[0], error)
