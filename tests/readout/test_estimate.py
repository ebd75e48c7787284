import csv
import json

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from tests.support import FORMAT_1, by_estimator, codes, real_graph

RUN = FORMAT_1 / "experiment" / "2026-03-02"


def test_responses_as_people_export_them(oasis, tmp_path):
    members = pd.read_parquet(RUN / "members").dropna(subset="arm").sort_values("member")
    y = pd.Series(np.arange(len(members), dtype=float), members.member)
    rows = pd.DataFrame({"y": y / 2, "=1+1": y % 2 == 0, "<b>x</b>": 0, "gappy": y.mask(y == 5), "country": "NZ"})[3:]
    pd.concat([rows, rows]).to_csv(tmp_path / "r.csv", sep=";", decimal=",")
    (tmp_path / "e.toml").write_text('[estimate]\nratios = { rate = ["y", "gappy"] }\naggregate = { "=1+1" = "sum" }\n')
    status, out, err = oasis(
        "estimate",
        "--design",
        RUN,
        "--responses",
        tmp_path / "r.csv",
        "--config",
        tmp_path / "e.toml",
        "--out",
        tmp_path,
    )
    assert status == 0, err
    assert "3 members with no row" in out
    assert "country" in out
    assert "strength × p" in out
    with open(tmp_path / "effects.csv") as file:
        effects = {row["metric"]: row for row in csv.DictReader(file) if row["estimator"] == "unadjusted"}
    assert list(effects) == ["y", "'=1+1", "<b>x</b>", "gappy", "rate"]
    control = y[((members.group == "measured") & (members.arm == "a0")).to_numpy()]
    assert float(effects["y"]["control_mean"]) == pytest.approx(control.where(control >= 3, 0).mean())
    assert float(effects["'=1+1"]["control_mean"]) == pytest.approx(2 * ((control % 2 == 0) & (control >= 3)).mean())
    assert [effects["<b>x</b>"][key] for key in ("effect", "p_value", "lift")] == ["0.0", "", ""]
    warnings = json.loads((tmp_path / "diagnostics.json").read_text())["warnings"]
    messages = {warning["code"]: warning["message"] for warning in warnings}
    assert '2 empty cells in "gappy"' in messages["empty_cells"]
    assert "no_feedback" in messages
    assert "<b>x</b>" not in (tmp_path / "report.html").read_text()


def test_a_group_left_out_of_the_export_is_never_taken_for_zeros(spark):
    members = spark.read.parquet(str(RUN / "members")).selectExpr("*", "hash(member) y").select("member", "group", "y")
    result = api.estimate(spark, RUN, members.where("group = 'measured'"))
    assert {row.estimator for row in result.effects.collect()} == {"importance", "unadjusted"}
    assert "shadow_responses_missing" in codes(result.diagnostics)
    for responses, message in [
        (members.where("group = 'shadow'"), "no row for the measured group"),
        (members.selectExpr("concat('x', member) member", "y"), "shares no id"),
        (members.selectExpr("member", "double('nan') y"), "NaN or infinite"),
        (members.drop("y"), "no numeric column"),
        (members.selectExpr("member", *(f"1 m{k}" for k in range(201))), "the limit is 200"),
    ]:
        with pytest.raises(api.InputError, match=message):
            api.estimate(spark, RUN, responses)
    with pytest.raises(api.InputError, match='"feedback" is negative'):
        api.estimate(spark, RUN, members, feedback=spark.sql("select 1 producer, 2 consumer, -1 feedback"))
    with pytest.raises(api.InputError, match="name was"):
        api.estimate(spark, RUN, members, overrides=["name=other"])


def test_feedback_that_leaves_out_the_shadows_drops_dose(spark):
    edges = spark.read.parquet(str(RUN / "edges")).where("producer_cell in (0, 2)")
    feedback = edges.selectExpr("producer", "consumer", "p feedback")
    result = api.estimate(spark, RUN, FORMAT_1 / "responses.csv", feedback=feedback)
    assert [row.estimator for row in result.effects.collect()] == ["importance", "unadjusted", "classic", "network"]
    assert result.diagnostics["headline"] == "importance"
    assert {"shadow_feedback_missing"} == {code for code in codes(result.diagnostics) if "feedback" in code}


def test_feedback_on_unknown_consumers_and_a_population_without_shadows_get_no_headline(spark, tmp_path):
    members = pd.read_parquet(RUN / "members")
    members[members.group == "measured"].to_csv(tmp_path / "measured.csv", columns=["member"], index=False)
    feedback = spark.read.parquet(str(RUN / "edges")).selectExpr("producer", "'stranger' consumer", "p feedback")
    overrides = [f"estimate.population={tmp_path}/measured.csv"]
    with pytest.raises(api.InputError, match="ids are spelt alike"):
        api.estimate(spark, RUN, FORMAT_1 / "responses.csv", feedback=feedback, overrides=overrides)
    overrides.append('accept=["ids_barely_shared"]')
    result = api.estimate(spark, RUN, FORMAT_1 / "responses.csv", feedback=feedback, overrides=overrides, out=tmp_path)
    expected = {"new_edges", "no_shadow", "weak_instruments", "sample_ratio_mismatch"}
    assert expected <= set(codes(result.diagnostics))
    assert "ids are spelt alike" in result._repr_html_()
    assert [row.method for row in result.effects.collect()] == ["importance", "importance", "unadjusted"]
    assert result._summary.lines[0].startswith("No total effect is given")
    assert "*" not in result._repr_html_()
    assert {"sample_ratio_mismatch", "weak_instruments"} <= set(result.diagnostics["withheld"]["y"])
    assert 'class="card"' not in (tmp_path / "report.html").read_text()


def test_an_arm_whose_feedback_is_all_zero_has_no_curve(spark):
    edges = spark.read.parquet(str(RUN / "edges"))
    feedback = edges.selectExpr("producer", "consumer", "if(producer_cell < 2, p, 0) feedback")
    result = api.estimate(spark, RUN, FORMAT_1 / "responses.csv", feedback=feedback)
    assert "no_feedback_curve" in codes(result.diagnostics)


@pytest.mark.parametrize("name", ["movietweetings", "congress"])
@pytest.mark.slow
def test_a_planted_effect_is_recovered_on_a_real_graph(spark, oasis, tmp_path, name):
    status, _, err = oasis("design", *real_graph(name), "--as-of", "2026-03-02", "--out", tmp_path)
    assert status == 0, err
    members, edges = (pd.read_parquet(tmp_path / "2026-03-02" / table) for table in ("members", "edges"))
    members = members[members.arm.notna() & (members.producer_degree > 0)].set_index("member").sort_index()
    members.index = members.index.str.removeprefix("p:")
    served = edges.groupby("producer").p.sum()[members.index]
    y = 3 * np.log1p(served) + (members.arm == "treatment") + np.random.default_rng(0).normal(0, 0.3, len(members))
    truth = 1 + 3 * (np.log1p(members.total_treatment) - np.log1p(members.total_control)).mean()
    key = "producer" if name == "movietweetings" else "member"
    result = api.estimate(spark, tmp_path, spark.createDataFrame(pd.DataFrame({key: y.index, "y": y.to_numpy()})))
    row = by_estimator(result).loc["y", "treatment", "dose"]
    assert abs(row.effect - truth) < 3 * row.std_error < truth / 2
    assert row.control_mean == pytest.approx(3 * np.log1p(members.total_control).mean(), abs=3 * row.control_std_error)


def test_an_arm_with_one_measured_member_is_refused(spark, tmp_path):
    members = pd.read_parquet(RUN / "members").dropna(subset="arm")
    members.groupby(["group", "arm"]).head(1).to_csv(tmp_path / "few.csv", columns=["member"], index=False)
    with pytest.raises(api.InputError, match="fewer than two measured members"):
        api.estimate(spark, RUN, FORMAT_1 / "responses.csv", overrides=[f"estimate.population={tmp_path}/few.csv"])
