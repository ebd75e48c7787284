from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.repeats import feed_repeat
from oasis_spark.simulation.worlds.feed import Requests
from oasis_spark.simulation.worlds.graph import gently_favour_the_small, heavy_tailed, planted
from oasis_spark.simulation.worlds.moving import FeedWorld, feed_worlds
from tests.simulation.support import STRONG_STEERING, STRONGLY_STEERED, assert_holds, biased
from tests.support import config, edge_frame

PLAIN = {name: ESTIMATORS[name] for name in ("dose", "unadjusted", "classic")}


def study(worlds, settings=STRONGLY_STEERED, repeats=200):
    answers = [answer for number in range(repeats) for answer in feed_repeat(worlds, settings, number, PLAIN)]
    return {(row.setting, row.estimator): row for row in summarise(answers, 0.95)}


def test_requests_are_sorted_and_cut_as_on_paper():
    # One request with twelve items, and one with the first and the last, where luck reverses their order.
    edges, luck = np.r_[np.arange(12), 0, 11], np.r_[np.ones(12), 100, 1]
    requests = Requests(np.zeros(2, int), np.array([0, 12, 14]), edges, luck)
    expected = np.r_[1, 0, 0.75 ** np.arange(9, 0, -1), 1.75]
    np.testing.assert_allclose(requests.attention(1.0 + np.arange(12)), expected)


def test_interleaving_gives_each_item_its_own_arms_rank():
    requests = Requests(np.zeros(1, int), np.array([0, 3]), np.arange(3), np.ones(3))
    ranks, arm = (
        np.array([requests.ranks(np.array(scores)) for scores in ([3.0, 2, 1], [1.0, 2, 3])]),
        np.array([1, 0, 1]),
    )
    np.testing.assert_allclose(requests.interleaved_attention(ranks, arm, np.random.default_rng(0)), [0.5625, 0.75, 1])


@pytest.mark.parametrize(("name", "share"), [("moving", 1 / 3), ("moving", 0.75), ("posting", 1 / 3), ("no_return", 1)])
def test_a_world_has_its_share_of_new_edges_and_its_truth_is_its_long_run_mean(name, share):
    [world], rng = feed_worlds(heavy_tailed(2000, 15, 0), [name], share), np.random.default_rng(0)
    assert np.mean(world.feed.logged < 0) == pytest.approx(share, abs=0.04)
    totals = (world.feed.live.by_producer(world.likes(world.launched(1), rng)) for _ in range(200))
    draws = np.array([world.responses(np.ones(2000, int), total, np.zeros(2000)).mean(axis=0)[:2] for total in totals])
    assert (abs(draws.mean(axis=0) - world.truth[1, :2]) < 4 * draws.std(axis=0) * np.sqrt(1 / 200 + 1 / 24)).all()


@pytest.mark.slow
def test_dose_holds_where_three_quarters_of_the_edges_are_new():
    settings = config(*STRONG_STEERING, "risk.new_edge_cap=10")
    rows = study(feed_worlds(heavy_tailed(6000, 15, 0), ["moving"], 0.75), settings)
    assert_holds(rows["moving", "dose"])
    assert_holds(rows["moving_binary", "dose"])
    assert biased(rows["moving_binary", "unadjusted"])
    assert biased(rows["moving", "classic"])
    assert 0 < rows["moving", "dose"].disturbance != rows["moving", "dose"].planned_disturbance


class Linear(FeedWorld):
    """The response is the likes themselves, capped, and a few consumers give most of them."""

    def expected_responses(self, arm, likes):
        return np.tile(np.minimum(likes, 30), (3, 1))


@pytest.mark.slow
def test_the_interval_allows_for_which_consumers_fell_in_each_arm(monkeypatch):
    [world] = feed_worlds(gently_favour_the_small(heavy_tailed(4000, 30, 0)), ["moving"], 0.5)
    generosity = np.random.default_rng(0).lognormal(-0.72, 1.2, 4000)[world.feed.live.consumer]
    worlds = [Linear("linear", replace(world.feed, appeal=world.feed.appeal * generosity))]
    row = study(worlds)["linear", "dose"]
    assert_holds(row)
    monkeypatch.setattr("oasis_spark.boosts.stats.dose_observed._with_consumers_error", lambda means, *_: means)
    assert study(worlds, repeats=10)["linear", "dose"].std_error < 0.86 * row.rmse


def test_a_rehearsal_takes_clusters_and_measures_new_edges_from_the_log(spark):
    graph = planted(100, 20, 8, 0.2, 0)
    edges = edge_frame(graph)
    edges[["producer", "consumer"]] += 10_000  # so that the ids sort as text as they do as numbers
    log = pd.concat([edges[::2].assign(day="2026-02-25"), edges.assign(day="2026-03-01")])
    log.loc[edges.index[::2], ["s0", "s1"]] /= 2
    members = pd.DataFrame({"member": 10_000 + np.arange(2000), "cluster": 1000 + graph.cluster})
    result = api.simulate(
        spark,
        spark.createDataFrame(log),
        STRONGLY_STEERED,
        members=spark.createDataFrame(members),
        repeats=2,
        as_of="2026-03-02",
        overrides=["edges.time=day", 'accept=["window_days_missing"]'],
    )
    rows = {(row.setting, row.estimator): row for row in result.summary.collect()}
    assert {"plain", "aa", "moving", "moving_binary"} < {setting for setting, _ in rows}

    recent = log[log.day == "2026-03-01"]
    share = (recent.s0 / recent.groupby("consumer").s0.transform("sum"))[1::2].sum() / recent.consumer.nunique()
    expected = study(feed_worlds(graph, ["moving"], share), repeats=2)
    assert rows["moving", "dose"].rmse == pytest.approx(expected["moving", "dose"].rmse, rel=1e-4)
    details = " ".join(result._summary.details)
    assert f"{share:.0%} new edges, as in the log's last days" in details
    assert "Once requests are sorted" in details


def test_the_study_of_feeds_sets_interleaving_beside_the_estimators(oasis, tmp_path):
    status, _, err = oasis("simulate", "--feeds", "--repeats", 2, "--out", tmp_path)
    assert status == 0, err
    rows = pd.read_csv(tmp_path / "summary.csv").set_index(["setting", "estimator"])
    for setting in ("moving,new=0.33", "moving_binary,new=0.75"):
        assert rows.true_effect[setting, "interleaving"] == rows.true_effect[setting, "dose"] > 0
    assert oasis("simulate", "--feeds", "--paper", "--out", tmp_path)[0] == 2
