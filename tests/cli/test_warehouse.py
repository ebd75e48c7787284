"""From a warehouse's own tables to the planted effect, with no step that renames or reshapes one."""

import json

import pandas as pd
import pytest

from oasis_spark.serving import Run
from tests.support import write_table
from tests.warehouse import SESSIONS_EFFECT, Warehouse, serve

pytestmark = pytest.mark.slow


def test_from_impressions_to_the_planted_effect_under_either_names(oasis, tmp_path):
    def run(*arguments):
        status, out, err = oasis(*arguments)
        assert status == 0, err
        return out

    def table(name, rows):
        return write_table(rows, tmp_path / f"{name}.parquet")

    world, settings, folder = Warehouse(4_000, 10_000), tmp_path / "small-creators.toml", tmp_path / "experiment"
    edges = table("impressions", world.impressions(pilot_share=0.2))
    assert "--as-of 2026-03-02 --dry-run" in run("init", "--edges", edges, "--out", settings)
    assert "Warning" not in run(
        "design", "--config", settings, "--edges", edges, "--as-of", "2026-03-02", "--out", folder
    )

    design, requests = Run.current(folder, "2026-03-02"), world.requests(0, 7)
    log = serve(design, requests)
    sample = log.sample(5_000, random_state=0)[["viewer_id", "author_id", "shown_at", "arm", "boost"]]
    checked = run("check", "--design", folder, "--served", table("served", sample.astype({"boost": "float32"})))
    assert "All 5,000 rows agree" in checked
    assert "Warning" not in checked

    likes = world.likes(requests, log.score)
    creators = world.creator_metrics(likes)
    viewers = world.viewer_metrics(pd.Series([design.arm(viewer) == "treatment" for viewer in world.viewers]))
    theirs = ["--responses", table("creators", creators), "--responses", table("viewers", viewers)]
    theirs += ["--feedback", table("likes", likes), "--set", "responses.member=user_id", "--set", "feedback.values=[]"]
    accept = ["--set", 'accept=["no_moderator", "population_after_pilot"]']  # its ranker goes by size alone
    run("estimate", "--design", folder, *accept, *theirs, "--out", tmp_path / "theirs")

    effects = pd.read_csv(tmp_path / "theirs" / "effects.csv")
    found = effects.set_index(["metric", "estimator"])
    truth = world.effect_on_posts(requests, pd.read_parquet(edges).author_id.unique())
    assert json.loads((tmp_path / "theirs" / "diagnostics.json").read_text())["withheld"] == {}
    assert 0 < found.ci_low["posts", "dose"] < truth < found.ci_high["posts", "dose"]
    assert found.ci_high["posts", "classic"] < truth
    assert 0 < found.ci_low["sessions", "dose"] < SESSIONS_EFFECT < found.ci_high["sessions", "dose"]

    responses = pd.concat(
        [rows.assign(member=f"{side}:" + rows.user_id.astype(str)) for side, rows in (("p", creators), ("c", viewers))]
    )
    feedback = likes.groupby(["author_id", "viewer_id"]).size().rename_axis(["producer", "consumer"])
    ours = ["--responses", table("responses", responses[["member", "posts", "sessions"]])]
    ours += ["--feedback", table("feedback", feedback.reset_index(name="feedback"))]
    run("estimate", "--design", folder, *accept, *ours, "--out", tmp_path / "ours")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "ours" / "effects.csv"), effects, rtol=1e-9)
