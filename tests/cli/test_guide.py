"""The guide, followed as it is written, from a folder that holds only a warehouse's tables."""

import json
from pathlib import Path

import pandas as pd
import pytest

from oasis_spark.serving import Run
from tests.support import assert_prints, blocks, inside, steps
from tests.warehouse import Warehouse, serve

GUIDE, DAYS = "docs/guide.md", 14


def export_the_past(world):
    world.impressions().to_parquet("impressions.parquet")
    earlier = world.requests(-DAYS, DAYS)
    world.creator_metrics(world.likes(earlier, earlier.prod_score)).to_parquet("creators-before.parquet")
    world.viewer_metrics(False).to_parquet("viewers-before.parquet")


def run_the_experiment(world):
    """Returns its true effect on posts."""
    design, requests = Run.current("experiment", "2026-03-02"), world.requests(0, DAYS)
    log = serve(design, requests)
    first_day = log[log.day == 0].sample(5_000, random_state=0)
    first_day[["viewer_id", "author_id", "shown_at", "arm", "boost"]].to_parquet("ranker-log.parquet")
    likes = world.likes(requests, log.score)
    likes.to_parquet("likes.parquet")
    world.creator_metrics(likes).to_parquet("creators.parquet")
    is_treated = pd.Series([design.arm(viewer) == "treatment" for viewer in world.viewers])
    world.viewer_metrics(is_treated).to_parquet("viewers.parquet")
    return world.effect_on_posts(requests, pd.read_parquet("impressions.parquet").author_id.unique())


@pytest.mark.slow
def test_each_step_prints_what_the_guide_shows_and_the_verdict_has_the_true_effect(oasis, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    world = Warehouse(4_000, 10_000)
    export_the_past(world)
    for command, shown in [*steps(GUIDE), *steps("docs/serving.md")]:
        if command[0] == "simulate":
            with open("feed.toml", "a") as settings:
                settings.write(blocks(GUIDE, "toml")[0])
        if command[0] == "check" and not Path("ranker-log.parquet").exists():
            truth = run_the_experiment(world)
        status, out, err = oasis(*inside(tmp_path, command))
        assert status == 0, err
        assert_prints(shown, out.replace(f"{tmp_path}/", ""))
    ranker = {}
    exec(blocks(GUIDE, "python")[0], ranker)
    boosted = pd.read_parquet("ranker-log.parquet").query("boost > 1").iloc[0]
    scores = ranker["final_scores"](int(boosted.viewer_id), [int(boosted.author_id)], {"control": lambda *_: [2.0]})
    assert scores == [2 * boosted.boost]
    posts = pd.read_csv("results/effects.csv").query("headline and metric == 'posts'").iloc[0]
    # One experiment cannot show a bias. tests/boosts/stats/test_candidates.py repeats this world for that.
    assert abs(posts.effect - truth) < 3 * posts.std_error
    assert json.loads(Path("results/decision.json").read_text())["plan_changes"] == []
