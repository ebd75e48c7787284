import json
import shutil

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.design import guardrails
from oasis_spark.boosts.manifest import Moves
from tests.support import FORMAT_1, SIX, TABLES, config


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")


def test_a_format_1_folder_opens_whole(oasis, tmp_path):
    status, out, _ = oasis("status", FORMAT_1 / "experiment", "--as-of", "2026-03-04", "--json")
    assert [(run["as_of"], run["state"]) for run in json.loads(out)] == [
        ("2026-03-02", "current"),
        ("2026-03-05", "scheduled"),
    ]
    status, _, err = oasis(
        "estimate", "--design", FORMAT_1 / "experiment", "--responses", FORMAT_1 / "responses.csv", "--out", tmp_path
    )
    assert status == 0, err
    members = pd.read_parquet(FORMAT_1 / "experiment" / "2026-03-02" / "members").astype({"member": int})
    means = members.merge(pd.read_csv(FORMAT_1 / "responses.csv")).groupby(["group", "arm"]).y.mean()
    effects = pd.read_csv(tmp_path / "effects.csv").set_index("estimator").effect
    assert effects["classic"] == pytest.approx(means["shadow", "a1"] - means["shadow", "a0"])
    assert np.isfinite(effects).all()
    assert len(effects) == 5


def redesign(spark, folder, *overrides, edges=None, **options):
    edges = str(FORMAT_1 / "edges.csv") if edges is None else spark.createDataFrame(edges)
    return api.design(spark, edges, config(*overrides, share=0.15), as_of="2026-03-09", out=folder, **options)


def test_a_retry_leaves_the_run_and_mends_the_catalog_and_status_confirms_it(spark, oasis, folder, caplog):
    before = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    settings = config("output.catalog=default.retried", share=0.15)
    run = api.design(spark, "no such table", settings, as_of="2026-03-05", out=folder, skip_existing=True)
    assert before == {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    assert spark.table("retried_boosts").count() == run.manifest["counts"]["boosts"]
    with pytest.raises(api.InputError, match=r"shadow was 0\.15"):
        api.design(spark, "no such table", config(share=0.2), as_of="2026-03-05", out=folder, skip_existing=True)

    api.dry_run(spark, FORMAT_1 / "edges.csv", settings, as_of="2026-03-05", out=folder, overwrite=True)
    assert "Warning (replacing_past_run)" in caplog.text
    assert oasis("status", folder, "--expect", "2026-03-05")[0] == 0
    (folder / "2026-03-05" / "manifest.json").unlink()
    status, _, err = oasis("status", folder, "--expect", "2026-03-05")
    assert status == 2
    assert "has no run of 2026-03-05" in err


def test_a_redesign_may_not_move_members_or_pass_a_guardrail(spark, folder):
    with pytest.raises(api.InputError, match=r"arms\.1\.shadow was 0\.15 and is now 0\.2"):
        redesign(spark, folder, "arms.1.shadow=0.2")
    with pytest.raises(api.InputError, match="would change the group or arm of"):
        moved = spark.createDataFrame([("1", "measured", "a0"), ("2", "measured", "a1")], ["member", "group", "arm"])
        redesign(spark, folder, members=moved)
    with pytest.raises(api.InputError, match="min_edge_ratio"):
        redesign(spark, folder, edges=pd.read_csv(FORMAT_1 / "edges.csv")[::3])
    with pytest.raises(api.InputError, match="max_move"):
        redesign(spark, folder, "guardrails.max_move=0.001")
    with pytest.raises(api.InputError, match="max_mean_move"):
        moves = Moves(consumers=2, mean=0.2, max=0.3, histogram=[], at_bound={})
        guardrails.enforce_moves(moves, None, config("guardrails.max_mean_move=0.1"))
    assert not (folder / "2026-03-09").exists()
    assert not list(folder.glob("_staging/*"))


def test_boosted_scores_are_noticed_and_the_catalog_gets_the_new_run(spark, folder):
    boosts = pd.read_parquet(folder / "2026-03-05" / "boosts").astype({"producer": int, "consumer": int})
    edges = pd.read_csv(FORMAT_1 / "edges.csv").merge(boosts, how="left").fillna({"boost": 1})
    edges = pd.concat([edges.assign(s0=edges.s0 * edges.boost), edges[:1].assign(producer=10**6)])
    with pytest.raises(api.InputError, match="scores_track_boosts"):
        redesign(spark, folder, edges=edges)
    assert not (folder / "2026-03-09").exists()
    manifest = redesign(
        spark, folder, "output.catalog=default.run", "risk.r_max=3", 'accept=["scores_track_boosts"]', edges=edges
    ).manifest
    assert "scores_track_boosts" in [warning["code"] for warning in manifest["warnings"]]
    assert (manifest["drift"]["since"], manifest["drift"]["members_joined"], manifest["drift"]["members_left"]) == (
        "2026-03-05",
        1,
        0,
    )
    for name in TABLES:
        assert spark.table(f"run_{name}").where(f"run_id = '{manifest['run_id']}'").count() == len(
            pd.read_parquet(folder / "2026-03-09" / name)
        )


def test_assign_never_replaces_a_different_assignment(oasis, tmp_path):
    command = [
        "assign",
        "--config",
        SIX / "experiment.toml",
        "--members",
        FORMAT_1 / "responses.csv",
        "--out",
        tmp_path,
    ]
    status, out, _ = oasis(*command)
    assert status == 0
    assert "pool" in out
    status, _, err = oasis(*command, "--set", "name=another")
    assert status == 2
    assert "would move or drop" in err
