from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.stats import dose_logged, importance
from oasis_spark.simulation import studies
from oasis_spark.simulation.answers import advice, summarise
from oasis_spark.simulation.repeats import repeat
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.still import paper_worlds, rehearsal_worlds
from tests.simulation.support import assert_holds, biased
from tests.support import FORMAT_1, SIX, config, edge_frame

QUICK = config("solver.method=projection", "estimate.bootstrap=50")


def study(worlds, repeats=200, settings=QUICK):
    answers = [answer for number in range(repeats) for answer in repeat(worlds, settings, number)]
    return {row.estimator: row for row in summarise(answers, 0.95)}


@pytest.fixture(scope="module")
def paper():
    return [replace(paper_worlds(21, 10_000)[2], noise=0.5)]


def test_the_papers_worlds_match_its_table():
    truths = np.array([world.truth for world in paper_worlds(21)])
    np.testing.assert_allclose(truths[:, 0], [9.81, 9.10, 6.76], atol=0.05)
    np.testing.assert_allclose(truths[:, 1] - truths[:, 0], [0.042, 0.165, 0.262], atol=0.01)


@pytest.mark.slow
def test_both_corrections_hold_in_the_papers_world(paper):
    rows = study(paper)
    assert_holds(rows["dose"])
    # The paper's estimator only shifts and stretches the density of exposures, which leaves it a slight bias.
    assert_holds(rows["importance"], allowed_bias=0.2)
    assert_holds(rows["oracle"])
    assert biased(rows["unadjusted"])
    assert biased(rows["classic"])


def test_the_study_fails_with_the_adjustments_switched_off(paper, monkeypatch):
    real_curve, real_densities = dose_logged.fit_response_curve, importance.fit_densities

    def flat_curve(*given):
        fit = real_curve(*given)
        return replace(fit, coefficients=0 * fit.coefficients)

    def even_weights(grid, counts, sums):
        return real_densities(grid, counts, sums)._replace(weights=np.ones_like(counts))

    monkeypatch.setattr(dose_logged, "fit_response_curve", flat_curve)
    monkeypatch.setattr(importance, "fit_densities", even_weights)
    rows = study(paper, 10)
    assert all(abs(rows[name].bias) > 2 * rows[name].std_error for name in ("dose", "importance"))


@pytest.mark.slow
def test_dose_holds_and_beats_the_oracle_under_hidden_quality():
    rows = study(rehearsal_worlds(heavy_tailed(10_000, 15, 0), ["hidden_quality"]))
    assert_holds(rows["dose"])
    assert rows["dose"].std_error < 0.7 * rows["oracle"].std_error


@pytest.mark.slow
def test_jitter_brings_dose_near_the_oracle_on_a_regular_graph():
    worlds = paper_worlds(120, 2500)[1:2]
    plain = study(worlds, 3)
    assert plain["dose"].std_error > 2 * plain["oracle"].std_error
    [notice] = advice(list(plain.values()))
    assert notice.code == "noisy_correction"
    assert "compensation.jitter" in notice.message
    rows = study(
        worlds, settings=config("solver.method=projection", "estimate.bootstrap=50", "compensation.jitter=0.3")
    )
    assert_holds(rows["dose"])
    assert rows["dose"].std_error < 1.2 * rows["oracle"].std_error
    assert not advice(list(rows.values()))


def test_the_truth_of_a_count_world_is_its_long_run_mean():
    world, rng = rehearsal_worlds(heavy_tailed(2000, 15, 0), ["counts"])[0], np.random.default_rng(0)
    draws = [world.respond(world.seen[1], world.deliver(world.target[1], rng)).mean() for _ in range(400)]
    assert world.truth[1] == pytest.approx(np.mean(draws), abs=4 * np.std(draws) / 20)


def test_the_comparison_of_designs_has_all_four():
    rows = {row.estimator: row for row in summarise(studies.design_repeats(0.2, range(2), QUICK), 0.95)}
    assert (
        rows["classic"].disturbance
        == rows["cluster"].disturbance
        == 0
        < rows["hybrid"].disturbance
        < rows["oasis"].disturbance
    )


def test_simulate_from_the_command_line(oasis, tmp_path):
    assert (
        oasis("simulate", "--paper", "--repeats", 2, "--set", "simulate.paper_members=2000", "--out", tmp_path)[0] == 0
    )
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert set(summary.setting) == {f"degree={d},delta={x}" for d in (21, 55, 120) for x in (0.25, 0.5, 1)}
    assert {"dose", "importance", "cluster", "oracle"} < set(summary.estimator)
    assert set(summary.repeats) == {2}
    assert oasis("simulate", "--out", tmp_path)[0] == 2


def test_an_override_is_applied_once(oasis, tmp_path):
    settings = ["arms.control.score=s0", "arms.control.name=old", "arms.1.score=s1", 'simulate.worlds=["plain"]']
    inputs = ["--config", SIX / "experiment.toml", "--edges", FORMAT_1 / "edges.csv", "--repeats", 1]
    status, _, err = oasis("simulate", *inputs, *(f"--set={each}" for each in settings), "--out", tmp_path)
    assert status == 0, err


def test_designs_can_be_compared_under_pilot_targets(spark, monkeypatch):
    monkeypatch.setattr(studies, "MIXINGS", (0.2,))
    result = api.simulate(spark, study="designs", repeats=1, overrides=["compensation.targets=pilot"])
    assert {"oasis", "hybrid", "cluster"} < {row.estimator for row in result.summary.collect()}


def test_a_rehearsal_on_spark_is_the_rehearsal_in_memory(spark):
    graph = heavy_tailed(1500, 15, 0)
    edges = edge_frame(graph).sample(frac=1, random_state=0)
    assert len(np.union1d(graph.producer, graph.consumer)) == graph.members
    edges[["producer", "consumer"]] += 10_000  # so that the ids sort as text as they do as numbers
    result = api.simulate(
        spark, spark.createDataFrame(edges), QUICK, repeats=3, overrides=['simulate.worlds=["counts"]']
    )
    expected = study(rehearsal_worlds(graph, ["counts"]), 3)
    assert {row.estimator: row.rmse for row in result.summary.collect()} == pytest.approx(
        {k: v.rmse for k, v in expected.items()}, rel=1e-4
    )
    assert "sampled_graph" not in [warning["code"] for warning in result.warnings]


def test_a_graph_too_large_to_rehearse_is_sampled_with_a_warning(spark):
    edges = edge_frame(heavy_tailed(1500, 15, 0))
    overrides = ['simulate.worlds=["plain"]', f"simulate.max_edges={len(edges) // 4}"]
    result = api.simulate(spark, spark.createDataFrame(edges), QUICK, repeats=1, overrides=overrides)
    assert result.warnings[0]["code"] == "sampled_graph"
    assert "25.0% of its consumers" in result.warnings[0]["message"]
