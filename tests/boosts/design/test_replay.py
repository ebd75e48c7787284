"""A design's replay, held against a ranker that serves fresh requests with the published run."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.design import graph
from tests.busy_feed import START, WITH_AN_AD, BusyFeed
from tests.support import write_table

CROWDED = BusyFeed(200, 0, creators=1_500, viewers=500, places=WITH_AN_AD, items=4, cap=2, discord=0.1)
SMALL = replace(CROWDED, candidates=30, creators=300, viewers=200)
DRAFTED = ["compensation.new_edges=true", "compensation.jitter=0.3"]
FIGURES = ("miss", "miss_unsteered", "moved")


def designed(spark, feed, log, folder, *overrides):
    config = api.load_config(feed.settings, [*feed.layout, f"edges.window_days={log.shown_at.nunique()}", *overrides])
    path = write_table(log, Path(f"{folder}.parquet"))
    return api.design(spark, path, config, as_of=START.date(), out=folder)


def logged(feed, days=4):
    return feed.log(days, np.random.default_rng(1))


def served(feed, folder, days=4):
    """The mean over several fresh periods, each as long as the log."""
    return pd.DataFrame([feed.replay(folder, days, np.random.default_rng(seed)) for seed in (2, 3, 4)]).mean()


def test_the_figures_hold_with_200_candidates_caps_and_an_ad_and_steering_by_them_pays(spark, tmp_path):
    log = logged(CROWDED)
    replay = designed(spark, CROWDED, log, tmp_path / "replayed", *DRAFTED).manifest["replay"]
    fresh = served(CROWDED, tmp_path / "replayed")
    assert {key: replay[key] for key in FIGURES} == pytest.approx(fresh.to_dict(), rel=0.25)
    assert (replay["requests"], replay["candidates"]) == (2_000, len(log) / 2_000)
    report = (tmp_path / "replayed" / str(START.date()) / "report.html").read_text()
    assert all(f"{replay[key]:.1%}" in report for key in FIGURES)

    config, out = api.load_config(CROWDED.settings, [*DRAFTED, "edges.window_days=4"]), tmp_path / "plain"
    plain = api.design(spark, tmp_path / "replayed.parquet", config, as_of=START.date(), out=out)
    assert "replay" not in plain.manifest
    assert "nothing here shows how much attention" in (out / str(START.date()) / "report.html").read_text()
    without = served(CROWDED, out)
    assert fresh.miss < 0.8 * without.miss
    assert fresh.moved < 0.8 * without.moved


def test_boosts_get_no_credit_for_making_up_the_logs_own_luck(spark, tmp_path):
    """The rankers differ only by chance, so no boost can help on fresh requests."""
    feed = BusyFeed(12, 0, creators=1_500, viewers=1_000, favour=0.0, presence=1.0, discord=0.4)
    replay = designed(spark, feed, logged(feed), tmp_path / "run").manifest["replay"]
    fresh = served(feed, tmp_path / "run")
    assert replay["miss_as_fitted"] < 0.75 * fresh.miss
    assert replay["miss"] == pytest.approx(fresh.miss, rel=0.25)


def test_a_pair_that_would_not_come_back_gets_no_boost(spark, tmp_path):
    feed = BusyFeed(20, 0, creators=3_000, viewers=1_000, presence=0.05)
    replay = designed(spark, feed, logged(feed, 7), tmp_path / "run").manifest["replay"]
    assert {key: replay[key] for key in FIGURES} == pytest.approx(served(feed, tmp_path / "run", 7).to_dict(), rel=0.25)


def test_neither_shards_nor_row_order_nor_types_change_it(spark, tmp_path, monkeypatch):
    log = logged(SMALL).round({"prod_score": 2, "cand_score": 3})  # so that many scores are tied
    first = designed(spark, SMALL, log, tmp_path / "first", *DRAFTED).manifest["replay"]
    monkeypatch.setattr(graph, "SHARD_BYTES", 500_000)
    other = log.sample(frac=1, random_state=0).astype(dict.fromkeys(["request_id", "viewer_id", "author_id"], str))
    again = designed(spark, SMALL, other, tmp_path / "again", *DRAFTED).manifest["replay"]
    assert again.pop("histogram") == first.pop("histogram")
    assert again == pytest.approx(first, rel=1e-6)


def test_the_guardrails_judge_attention_and_one_is_on_by_default(spark, tmp_path):
    """Scores are nearly tied, so boosts that move few of them reorder the whole feed."""
    log = logged(SMALL)
    log = log.assign(prod_score=log.prod_score**0.001, cand_score=log.cand_score**0.001 * (1 + log.author_id % 2))
    with pytest.raises(api.InputError, match=r"max_mean_move is 0.35, .* of the pool's attention"):
        designed(spark, SMALL, log, tmp_path / "run")
    assert not list(tmp_path.glob("run/*/manifest.json"))
    with pytest.raises(api.InputError, match=r"max_move is 0.3, .* of one consumer's attention"):
        designed(spark, SMALL, log, tmp_path / "run", "guardrails.max_mean_move=1", "guardrails.max_move=0.3")


def test_a_pilot_with_one_request_for_each_consumer_says_what_it_cannot_show(spark, tmp_path):
    manifest = designed(spark, SMALL, logged(SMALL, 1), tmp_path / "run", "compensation.targets=pooled").manifest
    assert manifest["replay"]["miss"] is None
    assert manifest["replay"]["moved"] > 0
    assert "replay_without_returns" in [each["code"] for each in manifest["warnings"]]


def test_with_no_pool_nothing_moves(spark, tmp_path):
    replay = designed(spark, SMALL, logged(SMALL), tmp_path / "run", "compensation.rate=0").manifest["replay"]
    assert replay["moved"] == 0
    assert replay["miss"] == pytest.approx(replay["miss_unsteered"])


@pytest.mark.parametrize(
    ("request_id", "message"),
    [
        (lambda log: np.arange(len(log)), "a request has only 1.0 rows"),
        (lambda log: log.request_id.astype(str).mask(log.index == 7, " "), 'column "request_id" is empty'),
    ],
)
def test_a_column_that_tells_no_requests_is_refused(spark, tmp_path, request_id, message):
    with pytest.raises(api.InputError, match=message):
        designed(spark, SMALL, logged(SMALL).assign(request_id=request_id), tmp_path / "run")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["edges.attention=[1, 0.5]"], "attention is set without request"),
        (["edges.request=r", "edges.attention=[0]"], "at least one position"),
        (["edges.request=r", "edges.bipartite=false", "edges.undirected=true"], "a request has one direction"),
    ],
)
def test_settings_that_cannot_be_replayed_are_refused(overrides, message):
    with pytest.raises(api.InputError, match=message):
        api.load_config(SMALL.settings, overrides)


def test_init_drafts_the_request(spark, tmp_path):
    log = write_table(logged(SMALL), tmp_path / "log.parquet")
    assert api.init(spark, log).config.edges.request == "request_id"
