from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from oasis_spark.simulation.reading import analyse_segments, prepare
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.trials import Delivered, design_in_memory, observe, play
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.moving import feed_worlds
from oasis_spark.stats import segments
from oasis_spark.stats.segments import Estimate, equality_test
from oasis_spark.stats.specification import EVERYONE
from tests.simulation.support import STRONGLY_STEERED
from tests.stats.support import played
from tests.support import config


def sample(values, copies=1, clustered=False):
    """Each value, so many times in each of two arms' measured groups."""
    values = np.repeat(np.asarray(values, float), 2 * copies)
    each = np.arange(len(values))
    return segments.TraitSample(values, 2 * (each % 2), each // 2 % 10 if clustered else each, 2, clustered)


def test_sizes_are_cut_at_the_median_and_in_the_tail_and_small_bands_join_a_neighbour():
    sizes = [0] * 10 + list(range(1, 101))
    assert segments.size_cuts(sample(sizes, 30)) == [0, 50, 90, 99]
    assert segments.size_cuts(sample(sizes, 3)) == [0, 50, 90]
    assert segments.size_cuts(sample(sizes, 2)) == [50]
    assert segments.size_cuts(sample(sizes, 30, clustered=True)) == []
    assert segments.size_cuts(sample([5], 100)) == segments.size_cuts(sample([])) == []
    assert segments.quartile_cuts(sample([*range(1, 9), np.nan], 15)) == [2, 4, 6]


def test_a_number_is_a_code_if_its_values_are_few_and_large():
    assert segments.has_large_values(sample([*range(50), np.nan], 30))
    assert not segments.has_large_values(sample(range(50), 29))
    assert not segments.has_large_values(sample(range(51), 30))


def test_bands_are_named_by_their_ends():
    assert segments.band_names([0, 1, 50], segments.whole_number, least=0) == ["0", "1", "2 to 50", "51 and up"]
    assert segments.band_names([17, 30], segments.whole_number) == ["up to 17", "18 to 30", "31 and up"]
    assert segments.band_names([0.5, 2], None) == ["up to 0.5", "over 0.5, up to 2", "over 2"]


def test_independent_levels_get_welchs_analysis_of_variance():
    groups = [np.random.default_rng(n).normal(n / 100, n / 20, n) for n in (12, 25, 40, 60)]
    estimates = [Estimate(y.mean(), stats.sem(y), len(y) - 1, np.empty(0)) for y in groups]
    # Welch (1951), worked out in full.
    weight, dof = np.array([[1 / each.std_error**2, each.dof] for each in estimates]).T
    y, spread = np.array([each.value for each in estimates]), np.sum((1 - weight / weight.sum()) ** 2 / dof)
    f = weight @ (y - np.average(y, weights=weight)) ** 2 / 3 / (1 + 4 / 15 * spread)
    assert equality_test(estimates, 512) == pytest.approx(stats.f.sf(f, 3, 5 / spread))
    assert equality_test(estimates[:2], 512) == pytest.approx(stats.ttest_ind(*groups[:2], equal_var=False).pvalue)
    assert equality_test(estimates[:1], 512) is None


@pytest.mark.parametrize(("levels", "buckets"), [(4, 512), (30, 512), (6, 40)])
def test_levels_that_share_their_luck_differ_as_often_as_they_should(levels, buckets):
    """Half of the levels gain from what the others lose."""
    rng, signs, found, as_if_apart = np.random.default_rng(0), (-1) ** np.arange(levels)[:, None], [], []
    for _ in range(1000):
        y = rng.normal(size=(levels, buckets)) + 2 * signs * rng.normal(size=buckets)
        centred = y - y.mean(axis=1, keepdims=True)
        parts = zip(
            y.mean(axis=1), stats.sem(y, axis=1), centred / np.linalg.norm(centred, axis=1)[:, None], strict=True
        )
        estimates = [Estimate(mean, error, buckets - 1, shared) for mean, error, shared in parts]
        found.append(equality_test(estimates, buckets) < 0.05)
        as_if_apart.append(equality_test([replace(each, by_bucket=np.empty(0)) for each in estimates], buckets) < 0.05)
    assert 0.02 < np.mean(found) < 0.071 < np.mean(as_if_apart)


def test_each_level_is_corrected_along_its_own_curve():
    """A small pool leaves most of the gap open. One kind of producer answers to exposure, and the other does not."""
    trial, world, rng = played("plain", "compensation.rate=0.05", members=40_000)
    kind, inside = np.arange(40_000) % 2, trial.cell >= 0
    seen = observe(trial, world, np.zeros(40_000), rng, with_doses=True)
    y = kind[inside] * 3 * np.log1p(seen.members.exposure) + rng.normal(0, 0.1, inside.sum())
    seen = replace(seen, members=replace(seen.members, values=y[:, None]))
    rows, [summary] = analyse_segments(seen, config("estimate.bootstrap=50"), {"kind": kind})
    truth = {"0": 0.0, "1": 3 * np.diff(np.log1p(world.target[:, kind == 1]).mean(axis=1)).item()}
    found = {(row.level, row.estimator): row for row in rows}
    for level, effect in truth.items():
        assert abs(found[level, "dose"].effect - effect) < 3 * found[level, "dose"].std_error < truth["1"] / 4
    assert found["1", "unadjusted"].effect < truth["1"] / 2
    assert summary.differences[0].p_adjusted < 1e-6
    weaker, stronger = sorted((found[level, "dose"] for level in truth), key=lambda row: -row.p_value)
    assert (weaker.p_adjusted, stronger.p_adjusted) == (weaker.p_value, 2 * stronger.p_value)


def test_a_levels_consumers_are_those_of_its_own_producers():
    [world], rng = feed_worlds(heavy_tailed(2000, 15, 0), ["moving"], 0.5), np.random.default_rng(0)
    cell, jitter = draw_assignment(world.feed.log, STRONGLY_STEERED, 0)
    trial = design_in_memory(world.feed.log, cell, STRONGLY_STEERED, jitter)
    seen = play(trial, world, trial.factors(world.feed.live, world.feed.logged), np.zeros(2000), rng, False)
    seen = replace(seen, delivered=replace(seen.delivered, feedback=np.ones(len(seen.delivered.feedback))))
    levels = np.array([1 + np.arange(2000) % 3, 4 + np.arange(2000) % 2])
    by_level = prepare(seen, STRONGLY_STEERED, True, levels=levels).consumers.by_level
    for segment, level in ((0, 2), (1, 5)):
        mine = levels[segment, seen.delivered.producer] == level
        alone = replace(
            seen, delivered=Delivered(*(column[mine] for column in list(vars(seen.delivered).values())[:3]))
        )
        expected = prepare(alone, STRONGLY_STEERED, True).consumers.by_level[EVERYONE]
        for name, sums in vars(expected).items():
            np.testing.assert_allclose(getattr(by_level[level], name), sums, atol=1e-9)
