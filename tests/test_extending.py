"""An estimator or a warning that is added to its registry, and nowhere else, turns up everywhere."""

import json
import os
import shutil
import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.groups.cells import SHADOW
from oasis_spark.stats.estimators import Estimator, Fit, group_means
from tests.support import FORMAT_1, ROOT, SIX, TOO_SMALL, blocks, codes


@pytest.fixture
def toy(monkeypatch):
    class Toy(Estimator):
        name = "toy"
        description = "Twice the ordinary effect."

        def fit(self, data):
            means = group_means(data, SHADOW)
            return Fit(replace(means, value=2 * means.value - means.value[0]))

    monkeypatch.setitem(ESTIMATORS, Toy.name, Toy())


def test_it_is_in_the_settings_the_readout_and_its_report(toy, oasis, tmp_path):
    inputs = ["--design", FORMAT_1 / "experiment", "--responses", FORMAT_1 / "responses.csv"]
    status, out, err = oasis(
        "estimate", *inputs, "--set", "estimate.estimator=toy", "--set", TOO_SMALL, "--out", tmp_path
    )
    assert status == 0, err
    rows = pd.read_csv(tmp_path / "effects.csv").set_index("estimator")
    assert rows.effect["toy"] == pytest.approx(2 * rows.effect["classic"])
    assert list(rows.index[rows.headline]) == ["toy"]
    assert rows.method["network"] == "toy - classic"
    assert "The total effect is estimated by toy" in out
    report = (tmp_path / "report.html").read_text()
    assert "<td>toy</td>" in report
    assert "Twice the ordinary effect." in report


def test_it_is_in_a_rehearsal_and_its_report(toy, oasis, tmp_path):
    settings = ["arms.0.score=s0", "arms.1.score=s1", 'simulate.worlds=["plain"]']
    inputs = ["--config", SIX / "experiment.toml", "--edges", FORMAT_1 / "edges.csv"]
    status, _, err = oasis(
        "simulate", *inputs, *(f"--set={each}" for each in settings), "--repeats", 2, "--out", tmp_path
    )
    assert status == 0, err
    rows = pd.read_csv(tmp_path / "summary.csv").set_index("estimator")
    estimates = rows.bias + rows.true_effect
    assert estimates["toy"] == pytest.approx(2 * estimates["classic"])
    report = (tmp_path / "report.html").read_text()
    assert "<td>toy</td>" in report
    assert "Twice the ordinary effect." in report


RUN_BOTH = """
import sys
from oasis_spark.cli.main import main
split = sys.argv.index("simulate")
sys.exit(main(sys.argv[1:split], local=True) or main(sys.argv[split:], local=True))
"""


@pytest.mark.slow
def test_the_manuals_estimator_and_warning_each_take_one_file_and_one_line(tmp_path):
    """In a copy of the package. The estimator's sum over edges is worked out again in pandas."""
    boosts = shutil.copytree(ROOT / "oasis_spark", tmp_path / "oasis_spark") / "boosts"
    estimator, check = blocks("docs/architecture.md", "python")
    kind = (boosts / "kind.py").read_text()
    for registry, name, code, line in (
        ("_ESTIMATORS", "by_reach", estimator, "oasis_spark.boosts.stats.by_reach:ByReach"),
        ("_CHECKS", "small_arms", check, "small_arms:review_small_arms"),
    ):
        (boosts / "stats" / f"{name}.py").write_text(code)
        end = kind.index("]\n", kind.index(f"{registry} = ["))
        kind = f'{kind[:end]}    "{line}",\n{kind[end:]}'
    (boosts / "kind.py").write_text(kind)

    run = FORMAT_1 / "experiment" / "2026-03-02"
    estimate = ["estimate", "--design", run, "--responses", FORMAT_1 / "responses.csv", "--out", "results"]
    simulate = ["simulate", "--config", SIX / "experiment.toml", "--edges", FORMAT_1 / "edges.csv", "--repeats", 2]
    simulate += [
        "--set=arms.0.score=s0",
        "--set=arms.1.score=s1",
        '--set=simulate.worlds=["plain"]',
        "--out",
        "rehearsal",
    ]
    command = [sys.executable, "-c", RUN_BOTH, *map(str, estimate + simulate)]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]

    edges, members = pd.read_parquet(run / "edges"), pd.read_parquet(run / "members").set_index("member")
    measured, responses = (
        members[members.group == "measured"],
        pd.read_csv(FORMAT_1 / "responses.csv", dtype={"member": str}),
    )
    reach = (1 - (1 - edges.p) ** 10).groupby(edges.producer).sum().reindex(measured.index, fill_value=0)
    y = responses.set_index("member").iloc[:, 0].reindex(measured.index, fill_value=0)
    control, treatment = (reach * y).groupby(measured.arm).sum() / reach.groupby(measured.arm).sum()
    rows = pd.read_csv(tmp_path / "results" / "effects.csv")
    assert rows.effect[rows.estimator == "by_reach"].iloc[0] == pytest.approx(treatment - control)
    assert "by_reach" in set(pd.read_csv(tmp_path / "rehearsal" / "summary.csv").estimator)
    assert "small_arm" in codes(json.loads((tmp_path / "results" / "diagnostics.json").read_text()))
    assert "Raise its measured share" in (tmp_path / "results" / "report.html").read_text()
