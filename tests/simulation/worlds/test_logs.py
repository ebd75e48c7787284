"""Rehearsing on a pilot's log, and designing from a log of only the items shown."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.stats.design_checks import check_log_cover
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.worlds.graph import fill_pilot, gently_favour_the_small, heavy_tailed
from scripts.studies import shown
from tests.support import config, edge_frame, uniform_hash


def test_a_pilots_made_up_scores_keep_what_was_seen_and_move_exposure_as_the_real_ranker_does():
    real = gently_favour_the_small(heavy_tailed(10_000, 15, 0))
    is_treated = (np.random.default_rng(0).random(real.members) < 0.2)[real.consumer]
    seen = np.where([~is_treated, is_treated], real.p, np.nan)
    filled = fill_pilot(replace(real, p=seen))
    np.testing.assert_allclose(filled.p[~np.isnan(seen)], seen[~np.isnan(seen)])
    band = np.digitize(real.producer_degree, [8, 32, 128])
    ratios = [np.bincount(band, each.totals[1]) / np.bincount(band, each.totals[0]) for each in (real, filled)]
    assert np.ptp(ratios[0]) > 0.5
    np.testing.assert_allclose(ratios[1], ratios[0], rtol=0.05)


@pytest.mark.slow
def test_simulate_takes_a_pilots_log_in_any_of_its_forms_and_says_what_it_assumed(spark):
    rows = edge_frame(gently_favour_the_small(heavy_tailed(3_000, 15, 0)))
    is_treated = pd.Series(uniform_hash("test", rows.consumer)).between(0.2, 0.4, "left")
    gaps = rows.assign(s0=rows.s0.where(~is_treated), s1=rows.s1.where(is_treated))
    settings = config("compensation.targets=pooled", 'simulate.worlds=["plain"]')

    def rehearsed(log, **tables):
        result = api.simulate(spark, spark.createDataFrame(log), settings, repeats=2, **tables)
        return result, result.summary.where("setting = 'plain'").first().true_effect, "made up" in result._repr_html_()

    _, real, is_assumed = rehearsed(rows)
    assert not is_assumed
    before = spark.createDataFrame(pd.DataFrame({"member": range(3_000), "y": np.arange(3_000) % 7}))
    planned, effect, is_assumed = rehearsed(gaps, responses=before)
    assert is_assumed
    assert effect == pytest.approx(real, rel=0.25)
    assert planned.planning.count() == 4
    one_column = gaps.s0.fillna(gaps.s1)
    for log in (gaps.fillna(0), rows.assign(s0=one_column, s1=one_column)):
        assert rehearsed(log)[1:] == (pytest.approx(effect), True)


def test_a_log_of_the_items_shown_hides_a_ranker_that_unearths_producers_unless_there_is_feedback():
    logs, settings = shown.Logs(heavy_tailed(3_000, 60, 1), "unearthing", 0), api.load_config(BUILT_IN | QUICK)
    assert logs.target_share(logs.log(np.zeros(3_000, int))) < 0.25 < 0.7 < logs.target_share(logs.log(None))
    _, bias, _, blind_bias, _ = np.mean([shown.repeat(logs, True, settings, k) for k in range(12)], axis=0)
    assert blind_bias < -0.75
    assert abs(bias) < 0.6


def test_a_log_is_said_to_lack_a_treatment_only_if_that_arm_clearly_has_more_new_pairs():
    rng = np.random.default_rng(0)
    given = rng.poisson(rng.lognormal(size=(2_000, 1)), (2_000, 3))
    assert check_log_cover(rng.binomial(given, [0.3, 0.3, 0.1]), given, ["a", "b", "c"]) == []
    assert check_log_cover(rng.binomial(given[:20], [0.3, 0.3, 0.4]), given[:20], ["a", "b", "c"]) == []
    [found] = check_log_cover(rng.binomial(given, [0.3, 0.3, 0.4]), given, ["a", "b", "c"])
    assert 'Under arm "c"' in found.message
