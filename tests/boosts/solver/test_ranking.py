import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oasis_spark.boosts.solver.ranking import Layout, Requests, steepness
from oasis_spark.boosts.solver.targets import Aiming, NewEdgeRule, Shrinkage, Sorting, stretched_totals


def test_a_capped_producer_gives_way_and_an_item_with_no_score_is_never_shown():
    requests = Requests(np.array([0, 5, 7]), np.array([1, 1, 1, 2, 3, 1, 2]), Layout((1.0, 0.5, 0.25), 2))
    scores = np.array([7.0, 9.0, 8.0, 2.0, 1.0, 0.0, 3.0])
    assert requests.attention(scores).tolist() == [0, 1, 0.5, 0.25, 0, 0, 1]
    assert requests.attention(scores, np.array([1, 1, 1, 1, 10, 5, 0.0])).tolist() == [0, 0.5, 0.25, 0, 1, 0, 1]


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 6)), max_size=25), st.integers(1, 6), st.integers(1, 7))
def test_each_producer_gets_what_a_whole_sort_gives_it(items, places, cap):
    weights, expected, shown = 0.5 ** np.arange(places), np.zeros(5), []
    for _, producer in sorted(((score, producer) for producer, score in items if score), reverse=True):
        if shown.count(producer) < cap and len(shown) < places:
            expected[producer] += weights[len(shown)]
            shown.append(producer)
    producers, scores = np.array(items, int).reshape(-1, 2).T
    got = Requests(np.array([0, len(items)]), producers, Layout(tuple(weights), cap)).attention(scores.astype(float))
    assert np.bincount(producers, got, 5).tolist() == expected.tolist()


@pytest.mark.parametrize("power", [1.0, 4.0])
def test_steepness_is_the_power_of_a_known_race(power):
    """Where log scores are Gumbel with the scale 1 / e, an item's chance to come first grows as its boost^e."""
    rng, size = np.random.default_rng(0), 50
    items = 20_000 * size
    requests = Requests(np.arange(0, items + 1, size), rng.integers(2**31, size=items), Layout((1.0,), None))
    scores = np.exp(rng.gumbel(size=items) / power)
    assert steepness(requests.nudged_attention(scores)) == pytest.approx(power, rel=0.05)


def test_a_steep_feed_stretches_the_gap_and_takes_the_root_of_the_boost():
    """Two large producers have equal shares, which the treatment makes 1.2 and 0.8. Attention goes as their squares."""
    readings, degree, shares = np.array([[1, 1.2], [1, 0.8]]), np.full(2, 1e12), np.array([0.8, 0.2])
    shrinkage = Shrinkage(np.ones((64, 2)), shares, pilot=False)
    sorting = Sorting.of(2.0, stretched_totals(shrinkage, readings, degree, 2.0))
    at_launch = 2 * 1.44 / (1.44 + 0.64)
    boost = np.sqrt(1 + 0.8 * (at_launch - 1) / 0.25)  # a pool of a quarter makes up what the other 80% do not give
    sums = {"target": 1.2, "gap": 0.16, "mass": 0.25, "unsteered_0": 0.8, "unsteered_1": 0.24, "variables": 1}
    sums = {name: np.array([value]) for name, value in sums.items()}
    sums |= {"reading_0": readings[:1, 0], "reading_1": readings[:1, 1], "degree": degree[:1]}
    treated, nothing = np.array([1]), np.zeros(1)
    assert Aiming(shrinkage, False, sorting).aims(sums, treated, nothing).gap == pytest.approx(0.25 * (boost - 1))
    rule = NewEdgeRule(shrinkage, sorting, 0.25, 0.0, 0.1, 10.0)
    assert rule.factors(readings[:1], degree[:1], treated, nothing) == pytest.approx(boost)
