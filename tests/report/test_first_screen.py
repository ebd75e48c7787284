"""What a product manager reads: the answer in sentences, its colours, and the checklist."""

import re

import pytest

from oasis_spark import api
from oasis_spark.boosts.kind import BOOSTS
from oasis_spark.boosts.report.readout import BoostDiagnostics
from oasis_spark.boosts.report.reporter import BoostReporter
from oasis_spark.boosts.stats.design_checks import BoostResponse, Serving
from oasis_spark.notices import warn
from oasis_spark.readout.results import Findings, without_withheld
from oasis_spark.report.answer import answer_lines
from oasis_spark.report.estimate import estimate_report, estimate_summary
from oasis_spark.report.reporter import Mark, checklist, questions
from oasis_spark.stats.effects import Effect
from oasis_spark.stats.segments import Difference, LevelSize, SegmentEffect, SegmentSummary
from oasis_spark.stats.verdict import Decision, Verdict
from tests.support import FORMAT_1


@pytest.fixture(scope="module")
def diagnostics(spark):
    result = api.estimate(spark, FORMAT_1 / "experiment" / "2026-03-02", FORMAT_1 / "responses.csv")
    return BoostDiagnostics(**result.diagnostics | {"warnings": [], "withheld": {}})


def row(metric, estimator, effect):
    """On a mean of 100, with an interval of ± 1."""
    low, high, p_value = effect - 1, effect + 1, 0.001 if abs(effect) > 1 else 0.5
    means, lifts = (100.0, 0.3, 100.0 + effect, 0.4), (effect / 100, low / 100, high / 100)
    figures = (*means, effect, 0.5, low, high, p_value, p_value, *lifts)
    return Effect(metric, "new", estimator, *figures, headline=estimator == "dose", method=estimator)


def rows(metric, total, ordinary):
    return [row(metric, "dose", total), row(metric, "classic", ordinary), row(metric, "network", total - ordinary)]


def decided(verdict, lower_is_better=()):
    arms = [Verdict(arm="new", verdict=verdict, reasons=["Why."], cause="held", metrics=[])]
    plan = {"last_day": None, "look": None, "looks": [], "false_launch_rate": 0.025, "accepted": []}
    return Decision(arms=arms, experiment="e", first_day="2026-03-02", lower_is_better=list(lower_is_better), **plan)


def unfolded_text(page):
    return re.sub(r"<details.*?</details>|<style.*?</style>|<[^>]*>", " ", page, flags=re.DOTALL)


@pytest.mark.parametrize(
    ("total", "ordinary", "words"),
    [
        (5, 2, "points the same way, but would have understated it"),
        (2, 5, "points the same way, but would have overstated it"),
        (-5, -2, "points the same way, but would have understated it"),
        (5, 0.5, "would have missed this"),
        (5, -2, "would have pointed the wrong way"),
        (0.5, 5, "would have reported a clear change"),
    ],
)
def test_an_ordinary_test_is_blamed_only_for_what_it_would_have_done(diagnostics, total, ordinary, words):
    _, sentence = answer_lines(Findings(rows("posts", total, ordinary), diagnostics, BOOSTS))
    assert words in sentence


def test_an_ordinary_test_that_agrees_is_not_mentioned(diagnostics):
    assert answer_lines(Findings(rows("posts", 5, 4.5), diagnostics, BOOSTS)) == [
        'Total effect: arm "new" raises posts by 5.0% (95% interval: +4.0% to +6.0%).'
    ]


@pytest.mark.parametrize(("verdict", "first"), [("launch", "posts"), ("reject", "reports")])
def test_the_first_sentence_is_about_the_metric_behind_the_verdict(diagnostics, verdict, first):
    effects = [*rows("visits", 3, 3), *rows("posts", 3, 3), *rows("reports", 3, 3)]
    found = Findings(effects, diagnostics, BOOSTS, decision=decided(verdict, ["reports"]), goals=["posts"])
    assert f"raises {first} " in answer_lines(found)[0]


@pytest.mark.parametrize(("lower_is_better", "colour"), [([], "gains"), (["reports"], "loses")])
def test_a_rise_has_the_same_colour_on_the_effects_and_the_segments(diagnostics, lower_is_better, colour):
    effects = rows("reports", 5, 5)
    levels = [LevelSize(level=name, members=99, read_out=True, weak_instruments=False) for name in "ab"]
    p_values = dict.fromkeys(("p_value", "p_adjusted", "lift_p_value", "lift_p_adjusted"), 0.5)
    differences = [Difference(metric="reports", arm="new", **p_values)]
    summary = SegmentSummary(segment="country", levels=levels, differences=differences, balance_p_value=0.5)
    segments = [SegmentEffect(**vars(effects[0]), segment="country", level=name) for name in "ab"]
    with_segments, decision = diagnostics.model_copy(update={"segments": [summary]}), decided("wait", lower_is_better)
    page = estimate_report(Findings(effects, with_segments, BOOSTS, segments, decision=decision))
    for part in page.split("<h2>Who gains and who loses</h2>"):
        assert set(re.findall(r'class="[^"]*\b(gains|loses)\b', part)) == {colour}


def test_no_lift_stands_under_an_invalid_verdict(diagnostics):
    assert "5.0%" in unfolded_text(estimate_report(Findings(rows("posts", 5, 0), diagnostics, BOOSTS)))
    withheld = diagnostics.model_copy(update={"withheld": {"posts": ["imbalance"]}})
    found = Findings(without_withheld(rows("posts", 5, 0), withheld), withheld, BOOSTS, decision=decided("invalid"))
    assert "5.0%" not in unfolded_text(estimate_report(found))
    assert "5.0%" not in " ".join(estimate_summary(found).lines)


def test_an_effect_that_leaves_out_a_change_in_supply_is_called_direct(diagnostics):
    direct = diagnostics.model_copy(update={"withheld": {"visits": ["supply_changes"]}})
    lines = answer_lines(Findings(without_withheld(rows("visits", 5, 5), direct), direct, BOOSTS))
    assert lines[1].startswith('Direct effect: arm "new" raises visits by 5.0%')
    assert "Total effect" not in " ".join(lines)


def test_the_answer_has_one_name_and_the_jargon_is_folded_away(diagnostics):
    text = unfolded_text(
        estimate_report(Findings(rows("posts", 5, 0), diagnostics, BOOSTS, decision=decided("launch")))
    )
    assert "Total effect" in text
    assert not re.findall("OASIS|dose|headline|Pareto|Instrument|Effective size|[Ii]mportance", text)


def marks(diagnostics, **changes):
    found = Findings(rows("posts", 5, 0), diagnostics.model_copy(update=changes), BOOSTS)
    return {line.question: line.mark for line in checklist(found)}


def test_each_warning_takes_away_the_pass_mark_of_its_own_check_alone(diagnostics):
    clean = marks(diagnostics)
    for question, codes, _ in questions(BoostReporter.questions):
        for code in codes:
            warned = marks(diagnostics, warnings=[warn(code, "So.")])
            assert warned.pop(question) in (Mark.CAUTION, Mark.FAILED), code
            assert warned.items() <= clean.items(), code


@pytest.mark.parametrize(("std_error", "mark"), [(0.1, Mark.PASSED), (2.0, Mark.NOT_CHECKED)])
def test_the_serving_of_boosts_passes_only_on_evidence(diagnostics, std_error, mark):
    serving = Serving(known_pairs=BoostResponse(producers=500, slope=1.0, std_error=std_error), new_pairs=None)
    assert marks(diagnostics, serving=serving)["Did the ranker serve the boosts?"] is mark
