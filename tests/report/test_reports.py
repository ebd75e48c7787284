import json
import shutil
from dataclasses import replace

import pytest

from oasis_spark import api
from oasis_spark.boosts.kind import BOOSTS, ESTIMATORS
from oasis_spark.boosts.manifest import BoostManifest
from oasis_spark.boosts.report.design import design_report
from oasis_spark.boosts.report.readout import BoostDiagnostics
from oasis_spark.readout.results import Findings, TimelineEffect
from oasis_spark.report.estimate import estimate_report
from oasis_spark.report.profile import profile_report
from oasis_spark.report.simulate import simulate_report, simulation_summary
from oasis_spark.simulation import studies
from oasis_spark.simulation.answers import summarise
from oasis_spark.stats.effects import Effect
from oasis_spark.stats.power import Need
from oasis_spark.stats.segments import Difference, LevelSize, SegmentEffect, SegmentSummary
from oasis_spark.stats.verdict import Decision, Verdict
from tests.support import FORMAT_1, TOO_SMALL, config, need

HOSTILE = "<img src=x onerror=alert(1)> $a$ {{7*7}} " + "a_very_long_name_" * 4


def renamed(value):
    return json.loads(json.dumps(value).replace('"a1"', json.dumps(HOSTILE)))


@pytest.fixture(scope="module")
def readout(spark):
    result = api.estimate(
        spark, FORMAT_1 / "experiment" / "2026-03-02", FORMAT_1 / "responses.csv", overrides=[TOO_SMALL]
    )
    return [Effect(*row) for row in result.effects.collect()], BoostDiagnostics(**renamed(result.diagnostics))


def many(effects, metrics, arms):
    return [
        replace(row, metric=f"{m} {HOSTILE}", arm=f"{a} {HOSTILE}")
        for m in range(metrics)
        for a in range(arms)
        for row in effects
    ]


def with_everything(effects, diagnostics, metrics, arms):
    """Thirty segments of thirty levels, a timeline, and a verdict."""
    effects, names = many(effects, metrics, arms), [f"{k} {HOSTILE}" for k in range(30)]
    first = next(row for row in effects if row.headline)
    p_values = dict.fromkeys(("p_value", "p_adjusted", "lift_p_value", "lift_p_adjusted"), 0.01)
    levels = [LevelSize(level=name, members=99, read_out=True, weak_instruments=False) for name in names]
    differences = [Difference(metric=first.metric, arm=first.arm, **p_values)]
    summaries = [
        SegmentSummary(segment=name, levels=levels, differences=differences, balance_p_value=0.5) for name in names
    ]
    verdicts = [Verdict(arm=HOSTILE, verdict="wait", reasons=[HOSTILE], cause="held", metrics=[])]
    return Findings(
        effects,
        diagnostics.model_copy(update={"segments": summaries}),
        BOOSTS,
        [
            SegmentEffect(**vars(first) | {"p_adjusted": 0.01}, segment=one, level=other)
            for one in names
            for other in names
        ],
        [TimelineEffect(**vars(row), through=f"2026-03-{day}") for day in (10, 20) for row in effects],
        Decision(
            arms=verdicts,
            experiment=HOSTILE,
            first_day="2026-03-02",
            last_day=None,
            look=None,
            looks=[],
            false_launch_rate=0.025,
            lower_is_better=[],
            accepted=[],
        ),
        periods=[replace(row, first_day=f"2026-03-{day}") for day in (10, 20) for row in effects],
        costs=effects,
    )


@pytest.fixture(scope="module")
def reports(readout):
    rows = summarise(studies.design_repeats(0.2, range(2), config("solver.method=projection")), 0.95)
    rows = [replace(row, setting=HOSTILE) for row in rows]
    wanted = Need(HOSTILE, HOSTILE, "dose", 1.0, 0.5, 0.05, 0.1, 0.05, 4.0, 0.4, 0.4, False, 200)
    bands = [{"from": 1, "to": 1, "count": 9}, {"from": 4, "to": 6, "count": 2}]
    figures = dict.fromkeys(("members", "edges", "components", "clusters", "largest_cluster", "max_cluster_size"), 11)
    profile = {
        "name": HOSTILE,
        "recommendation": "oasis",
        "reason": "Why.",
        "degrees": {"producer": bands, "consumer": bands},
        "cluster_sizes": bands,
        "counts": {"rows_read": 11},
    }
    return {
        "design": design_report(
            BoostManifest(**renamed(json.loads((FORMAT_1 / "experiment" / "2026-03-05" / "manifest.json").read_text())))
        ),
        "estimate": estimate_report(with_everything(*readout, 40, 2)),
        "simulate": simulate_report(rows, simulation_summary(rows, [], 0.95), 0.95, ESTIMATORS),
        "planning": simulate_report(rows, simulation_summary(rows, [], 0.95, needs=[wanted]), 0.95, ESTIMATORS),
        "profile": profile_report(profile | figures),
    }


def test_names_stay_text_and_nothing_points_at_the_network(reports):
    for page in reports.values():
        assert "<img" not in page
        assert "&lt;img src=x" in page
        assert "{{7*7}}" in page
        assert "http" not in page.replace("http-equiv", "")
    assert "Drift since 2026-03-02" in reports["design"]


def test_the_largest_readout_stays_under_three_megabytes(readout):
    assert len(estimate_report(with_everything(*readout, 200, 15)).encode()) < 3_000_000


def test_every_report_fits_a_phone_and_a_laptop_in_a_real_browser(reports):
    from playwright.sync_api import sync_playwright

    browser = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    need(browser, "the browser test needs Chromium on the PATH")
    with sync_playwright() as playwright:
        page, events = playwright.chromium.launch(executable_path=browser).new_page(offline=True), []
        for event in ("request", "dialog", "pageerror"):
            page.on(event, lambda happened: events.append(happened))
        for name, html in reports.items():
            for width in (375, 1280):
                page.set_viewport_size({"width": width, "height": 800})
                page.set_content(html)
                assert page.evaluate("document.documentElement.scrollWidth") <= width, name
                assert page.locator(".decision, .answer").first.bounding_box()["y"] < 400
                assert page.locator("figure svg").first.is_visible()
        assert not events
