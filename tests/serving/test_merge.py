"""The merge against cases.json, against a slow twin, and against each of its promises."""

import pickle
from collections import Counter
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from oasis_spark.serving import Run
from oasis_spark.serving import run as run_module
from tests.serving.runs import CASES, write_run
from tests.serving.slow_merge import group_of, slow_merge

DAY = "2026-01-05"
PLAIN, THREE_ARMS = CASES["placements"][:2]


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    @cache
    def loaded(number):
        folder = tmp_path_factory.mktemp("run")
        write_run(folder, DAY, CASES["placements"][number])
        return Run.current(folder, CASES["placements"][number].get("today", DAY))

    return loaded


def producer_of(item):
    return item.split("/")[0]


@pytest.mark.parametrize("number", range(len(CASES["placements"])))
def test_python_gives_each_list(load, number):
    for case in CASES["placements"][number]["merges"]:
        shown = load(number).merge(case["consumer"], case["lists"], producer_of, case["request"])
        assert (load(number).rankers(case["consumer"]), shown) == (case["rankers"], case["shown"]), case["why"]


NAMES = [arm["name"] for arm in THREE_ARMS["settings"]["arms"]]
IN_POOL = THREE_ARMS["merges"][0]["consumer"]
ITEMS = st.builds("{}/{}".format, st.integers(1, 14), st.integers(1, 2))
LISTS = st.lists(st.lists(ITEMS, max_size=16), min_size=3, max_size=3)


def measured_in(item):
    group, arm = group_of(THREE_ARMS["settings"], f"p:{producer_of(item)}")
    return arm if group == "measured" else None


def merged(run, lists, request="r"):
    return run.merge(IN_POOL, dict(zip(NAMES, lists, strict=True)), producer_of, request)


@settings(max_examples=300)
@given(LISTS, st.text(max_size=5))
def test_it_is_the_slow_twins_list_and_leaves_its_arguments_alone(load, lists, text):
    before = [list(each) for each in lists]
    assert merged(load(1), lists, text) == slow_merge(THREE_ARMS["settings"], IN_POOL, lists, measured_in, text)
    assert lists == before


@given(LISTS)
def test_it_shows_once_just_what_each_items_own_list_has_and_keeps_the_others_in_order(load, lists):
    shown = merged(load(1), lists)
    due = {item for arm, each in enumerate(lists) for item in each if (measured_in(item) or 0) == arm}
    assert Counter(shown) == Counter(due)
    others = [item for item in dict.fromkeys(lists[0]) if measured_in(item) is None]
    assert [item for item in shown if measured_in(item) is None] == others


@given(LISTS)
def test_in_long_lists_each_claimed_position_goes_to_a_claim_of_it(load, lists):
    padding = [item for item in (f"{k}/0" for k in range(200)) if measured_in(item) is None][:40]
    lists = [list(dict.fromkeys(each)) for each in lists]
    shown = merged(load(1), [lists[0] + padding, *lists[1:]])
    for position in range(16):
        claims = [
            each[position] for arm, each in enumerate(lists) if each[position:] and measured_in(each[position]) == arm
        ]
        assert not claims or shown[position] in claims


@given(st.lists(ITEMS, max_size=16, unique=True))
def test_equal_lists_are_left_as_they_are(load, items):
    assert merged(load(1), [items] * 3) == items


@given(LISTS, st.integers(1, 5))
def test_a_later_page_from_what_is_left_loses_and_repeats_nothing(load, lists, size):
    whole = merged(load(1), lists)
    rest = merged(load(1), [[item for item in each if item not in whole[:size]] for each in lists], "page 2")
    assert Counter(whole[:size] + rest) == Counter(whole)


def test_a_claim_is_lost_equally_often_in_every_arm(load):
    """The shares are 4 : 2 : 1. With a fair coin, the smallest arm's claims would be lost twice as often."""
    rng, made, lost = np.random.default_rng(0), np.zeros(3), np.zeros(3)
    by_arm = [next(item for k in range(99) if measured_in(item := f"{k}/0") == arm) for arm in (0, 1, 2, None)]
    for request, claiming in enumerate(rng.random((60_000, 3)) < [0.2, 0.1, 0.05]):
        top = merged(load(1), [[by_arm[arm if claiming[arm] else 3]] for arm in range(3)], str(request))[0]
        made += claiming
        lost += claiming & (np.array(by_arm[:3]) != top)
    # To first order each loses (0.35 − (0.2² + 0.1² + 0.05²) / 0.35) / 2 = 10%. The smallest arm's error is 0.55
    # points.
    assert lost / made == pytest.approx([0.1] * 3, abs=0.018)


def test_items_may_be_plain_ids_or_dicts_and_a_run_can_be_pickled(load, monkeypatch):
    case, run = PLAIN["merges"][0], pickle.loads(pickle.dumps(load(0)))
    monkeypatch.setattr(run_module, "_REMEMBERED", 2)
    for spell, producer in ((int, None), (np.int64, None), (lambda text: {"by": text}, lambda item: item["by"])):
        lists = {name: [spell(item) for item in each * 2] for name, each in case["lists"].items()}
        assert run.merge(int(case["consumer"]), lists, producer) == [spell(item) for item in case["shown"]]


def test_misuse_raises(load, tmp_path):
    consumer = PLAIN["merges"][0]["consumer"]
    with pytest.raises(ValueError, match="'treatmnt', which is no arm"):
        load(0).merge(consumer, {"control": [], "treatmnt": []})
    with pytest.raises(ValueError, match="the control's to fall back on"):
        load(0).merge(consumer, {"treatment": ["1"]})
    with pytest.raises(TypeError, match="Serve it with merge"):
        load(0).factor(1, consumer)
    write_run(tmp_path, DAY, CASES["runs"][0])
    with pytest.raises(TypeError, match="Serve it with factor"):
        Run.current(tmp_path, DAY).merge(consumer, {"control": []})
