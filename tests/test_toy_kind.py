"""A kind of design that has no edges, scores or solver: a plain A/B test.

It is all in this file, and takes one line to register.
"""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from pyspark.sql import functions as F

from oasis_spark import api, kinds
from oasis_spark.design.plan import group_sizes, opening_keys
from oasis_spark.experiment.manifest import Assignment, Counts, Groups, Manifest
from oasis_spark.groups.cells import MEASURED
from oasis_spark.groups.columns import arm_name, group_name
from oasis_spark.stats.estimators import Estimator, Fit, group_means
from oasis_spark.tables.roster import read_roster, roster_cells


class Difference(Estimator):
    name = "difference"
    description = "The measured members of one arm, against those of the control."

    def fit(self, data):
        return Fit(group_means(data, MEASURED))


class PlainPlan:
    def __init__(self, request, runs, cache):
        config, cell = request.config, F.col("cell")
        cells = roster_cells(read_roster(request.spark, request.members, config, cache), config)
        self.members = cells.select(
            "member", group_name(cell, "rest").alias("group"), arm_name(config, cell).alias("arm")
        )
        by_cell = dict(cells.groupBy("cell").count().collect())
        arms, everyone = group_sizes(by_cell, config), sum(by_cell.values())
        self.manifest = Manifest(
            **opening_keys(config, request.as_of),
            assignment=Assignment(table=False, clusters=False),
            counts=Counts(members=everyone),
            groups=Groups(arms=arms, compensating=0, rest=everyone - sum(each.total for each in arms.values())),
            warnings=[],
        )

    def carry_out(self, save, scratch, cache):
        return {"members": save("members", self.members, [])}, self.manifest


PLAIN = kinds.Kind(estimators={Difference.name: Difference()}, planner=f"{__name__}:PlainPlan")

SETTINGS = """
name = "plain"
compensation = { method = "plain", rate = 0 }
arms = [{ name = "old", measured = 0.4, shadow = 0 }, { name = "new", measured = 0.4, shadow = 0 }]
estimate = { segments = ["tier"] }
decision = { goals = ["spend"], looks = ["2026-03-09"] }
"""


@pytest.fixture
def designed(monkeypatch, oasis, tmp_path):
    monkeypatch.setitem(kinds.KINDS, "plain", f"{__name__}:PLAIN")
    (tmp_path / "plain.toml").write_text(SETTINGS)
    pd.DataFrame({"member": range(3000), "tier": ["free", "paid"] * 1500}).to_csv(tmp_path / "members.csv", index=False)
    for day in ("2026-03-02", "2026-03-06"):
        inputs = ["--config", tmp_path / "plain.toml", "--members", tmp_path / "members.csv"]
        status, out, err = oasis("design", *inputs, "--as-of", day, "--out", tmp_path / "experiment")
        assert (status, "3,000 members" in out) == (0, True), err
    return tmp_path / "experiment"


def test_it_runs_from_the_design_to_a_report(designed, spark, oasis, tmp_path):
    assert sorted(path.name for path in (designed / "2026-03-02").glob("[a-z]*")) == [
        "manifest.json",
        "members",
        "report.html",
    ]
    assert [row.state for row in api.status(spark, designed).collect()] == ["past", "current"]
    members, rng = pd.read_parquet(designed / "2026-03-02" / "members"), np.random.default_rng(0)
    rows = members.merge(pd.DataFrame({"day": pd.date_range("2026-03-02", "2026-03-09").date}), how="cross")
    rows["spend"] = rng.poisson(np.where(rows.arm == "new", 2.2, 2.0))
    rows[["member", "day", "spend"]].to_parquet(tmp_path / "spend.parquet")
    inputs = ["--design", designed, "--responses", tmp_path / "spend.parquet", "--traits", tmp_path / "members.csv"]
    results = tmp_path / "results"
    status, out, err = oasis("estimate", *inputs, "--out", results)
    assert status == 0, err

    def welch(chosen):
        totals = chosen.groupby(["arm", "member"]).spend.sum()
        return pytest.approx(
            tuple(scipy.stats.ttest_ind(totals["new"], totals["old"], equal_var=False).confidence_interval())
        )

    [effect] = pd.read_csv(results / "effects.csv").itertuples()
    assert (effect.estimator, effect.headline) == ("difference", True)
    assert (effect.ci_low, effect.ci_high) == welch(rows)
    paid = pd.read_csv(results / "segments.csv").set_index("level").loc["paid"]
    assert (paid.ci_low, paid.ci_high) == welch(rows[rows.member.astype(int) % 2 == 1])
    early = pd.read_csv(results / "timeline.csv").set_index("through").loc["2026-03-05"]
    assert (early.ci_low, early.ci_high) == welch(rows[rows.day.astype(str) <= "2026-03-05"])
    assert json.loads((results / "diagnostics.json").read_text())["warnings"] == []
    assert 'Verdict on arm "new": launch.' in out
    report = (results / "report.html").read_text()
    assert Difference.description in report
    assert not [word for word in ("boost", "dose", "feedback") if word in report.lower()]

    status, _, err = oasis("estimate", *inputs, "--feedback", tmp_path / "spend.parquet", "--out", results)
    assert (status, "has no use for it" in err) == (2, True)
    status, _, err = oasis("estimate", *inputs, "--set", "estimate.estimator=dose", "--out", results)
    assert (status, "It should be 'difference'" in err) == (2, True)
