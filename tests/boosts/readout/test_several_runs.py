"""One experiment of three runs on a drifting graph, against the same readout worked out independently."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt

from oasis_spark import api
from tests.boosts.stats.reference.dose_logged import dose_means, member_doses
from tests.support import by_estimator, config, edge_frame, uneven_graph

DAYS = {"2026-03-02": 1, "2026-03-03": 6, "2026-03-09": 3}
LAST_DAY = "estimate.last_day=2026-03-11"
ARMS = ["a0", "a1"]


def diminishing(edges, p):
    return 4 * edges.strength * np.sqrt(p)


@pytest.fixture(scope="module")
def experiment(spark, tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("runs"), np.random.default_rng(0)
    graph, runs = edge_frame(uneven_graph(4000, 3, arms=2)), []
    settings = config("edges.strength=alpha", "solver.method=projection")
    for date, days in DAYS.items():
        rows = graph.sample(frac=0.7, random_state=rng)
        rows = rows.assign(s1=rows.s1 * rng.lognormal(0, 0.5, len(rows)))
        api.design(spark, spark.createDataFrame(rows), settings, as_of=date, out=folder)
        runs.append((pd.read_parquet(folder / date / "edges"), days))
    members = pd.read_parquet(folder / "2026-03-02" / "members").sort_values("member")

    responses = member_doses(members, runs, ARMS, diminishing)[["served"]]
    responses["before"] = rng.normal(size=len(responses))
    responses["y"] = 3 * np.log1p(responses.pop("served")) + 2 * responses.before + rng.normal(size=len(responses))
    responses.reset_index().to_parquet(folder / "responses.parquet")
    feedback = pd.concat(edges.assign(feedback=days * diminishing(edges, edges.p)) for edges, days in runs)
    feedback[["producer", "consumer", "feedback"]].to_parquet(folder / "feedback.parquet", index=False)

    def read_out(*overrides, **options):
        return api.estimate(spark, folder, folder / "responses.parquet", overrides=[LAST_DAY, *overrides], **options)

    return SimpleNamespace(folder=folder, members=members, runs=runs, responses=responses, read_out=read_out)


@pytest.fixture(scope="module")
def with_covariate(experiment):
    return experiment.read_out(
        'estimate.covariates=["before"]', "estimate.estimator=unadjusted", 'accept=["no_feedback", "new_edges_unseen"]'
    )


def test_dose_and_its_first_stage_are_as_the_manual_defines_them(experiment, with_covariate):
    members = member_doses(experiment.members, experiment.runs, ARMS).join(experiment.responses)
    means, first_stage_f = dose_means(members, members.y, ["before"])
    row = by_estimator(with_covariate).loc["y", "a1", "dose"]
    assert (row.method, row.control_mean, row.arm_mean) == ("dose", pytest.approx(means.a0), pytest.approx(means.a1))
    found = with_covariate.diagnostics["instruments"]
    assert {arm: found[arm]["first_stage_f"] for arm in ARMS} == pytest.approx(
        {arm: f() for arm, f in first_stage_f.items()}
    )


def test_the_feedback_curve_is_learnt_from_totals_over_the_runs(experiment):
    members = member_doses(experiment.members, experiment.runs, ARMS, diminishing)
    means, _ = dose_means(members, experiment.responses.y)
    row = by_estimator(experiment.read_out(feedback=experiment.folder / "feedback.parquet")).loc["y", "a1", "dose"]
    # The curve is fitted, under a slight ridge, where the reference is told it.
    assert (row.control_mean, row.arm_mean) == pytest.approx((means.a0, means.a1), abs=1e-4)


@pytest.mark.parametrize(("estimator", "group"), [("classic", "shadow"), ("unadjusted", "measured")])
def test_a_covariate_reaches_the_plain_estimators(experiment, with_covariate, estimator, group):
    members = experiment.members.join(experiment.responses, on="member")
    data = members[members.group == group].rename(columns={"arm": "variant"})
    theirs = tt.Experiment(y=tt.Mean("y", "before")).analyze(data[["variant", "y", "before"]])["y"]
    rows = by_estimator(with_covariate)
    assert set(rows.index.get_level_values("metric")) == {"y"}
    row = rows.loc["y", "a1", estimator]
    assert (row.effect, row.ci_low) == pytest.approx((theirs.effect_size, theirs.effect_size_ci_lower))
    assert with_covariate.diagnostics["balance"][0]["trait"] == "before"


def test_the_chosen_estimator_is_the_headline_and_network_follows_it(with_covariate):
    rows = by_estimator(with_covariate).loc["y", "a1"]
    assert list(rows.index[rows.headline]) == [with_covariate.diagnostics["headline"]] == ["unadjusted"], (
        with_covariate.diagnostics["withheld"]
    )
    assert rows.method["network"] == "unadjusted - classic"
    assert rows.effect["network"] == pytest.approx(rows.effect["unadjusted"] - rows.effect["classic"])
    assert rows.std_error["network"] == pytest.approx(np.hypot(rows.std_error["unadjusted"], rows.std_error["classic"]))
