"""Logs that do not fit the method are named, and those that do raise nothing."""

import datetime as dt
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.design import graph_tasks
from oasis_spark.boosts.design.log_checks import Side, Sides, log_warnings
from tests.support import codes, collect, config, edge_frame, uneven_graph

CONSUMERS, EDGES, REQUESTS = 300, 8, 3
consumer = np.repeat(np.arange(CONSUMERS), EDGES * REQUESTS)
request = np.repeat(np.arange(CONSUMERS * REQUESTS), EDGES)


def scores(seed):
    return np.random.default_rng(seed).lognormal(size=len(consumer))


def ranks(values):
    return pd.Series(values).groupby(request).rank().to_numpy()


def draws(method, *arguments):
    return getattr(np.random.default_rng(2), method)(*arguments, size=len(consumer)).astype(float)


def found(control, treatment, *overrides):
    """The codes, from the counts of a single shard."""
    tally, p = Counter(), []
    for arm, score in enumerate((control, treatment)):
        total = np.bincount(consumer, score)
        tally.update(graph_tasks.score_signs(arm, consumer, score, total, np.ones(CONSUMERS, bool)))
        p.append(score / np.where(total > 0, total, 1)[consumer])
    tally.update(graph_tasks.arms_that_differ(consumer, p))
    return [warning.code for warning in log_warnings(tally, config(*overrides), dt.date(2026, 1, 5), "edges")]


MISFITS = {
    "a copy": (scores(0), "arms_identical"),
    "a multiple for each consumer": (scores(0) * (1 + consumer), "arms_identical"),
    "a rounded multiple": ((0.3 * scores(0)).round(4), "arms_identical"),
    "positions": (ranks(scores(1)), "scores_look_like_positions"),
    "positions from 0": (ranks(scores(1)) - 1, "scores_look_like_positions"),
    "a pilot's missing scores": (scores(1) * (consumer % 5 == 0), "pilot_gaps_filled"),
    "the control's missing": (scores(1) * (consumer % 10 != 0), "pilot_gaps_filled"),
    "a sample of requests": (scores(1) * (draws("random")[request] < 0.1), "pilot_gaps_filled"),
}
CLEAN = {
    "another ranker": scores(1),
    "one rare producer doubled": scores(0) * np.where(np.arange(len(consumer)) == 5_000, 2, 1),
    "ratings": draws("integers", 1, 6),
    "counts": draws("geometric", 0.4),
    "some doubled": 1 + (draws("random") < 0.3),
    "yes and no": draws("integers", 0, 2),
    "all 1": np.ones(len(consumer)),
    "other candidates": scores(1) * (draws("random") < 0.3),
    "attention by position": 1 / ranks(scores(1)),
}


@pytest.mark.parametrize("kind", MISFITS)
def test_a_misfit_is_named(kind):
    treatment, code = MISFITS[kind]
    assert found(scores(0), treatment) == [code]


@pytest.mark.parametrize("kind", CLEAN)
def test_clean_scores_raise_nothing(kind):
    assert found(scores(0), CLEAN[kind]) == []


def test_names_count_where_the_values_allow():
    assert found(scores(0), CLEAN["ratings"], "arms.1.score=feed_rank") == ["scores_look_like_positions"]
    assert found(scores(0), scores(1), "arms.1.score=page_rank") == []
    assert found(scores(0), scores(1), "arms.1.score=ctr_logit") == ["scores_look_like_logits"]


def test_a_pilot_is_judged_on_the_consumers_that_each_arm_served():
    control, treatment = (np.where((consumer % 5 == 0) == own, scores(0), np.nan) for own in (False, True))
    assert found(control, treatment, "compensation.targets=pooled") == []
    assert found(control, treatment * (consumer % 3 == 0), "compensation.targets=pooled") == ["pilot_gaps_filled"]


@pytest.mark.parametrize(
    ("producers", "consumers", "is_sign"),
    [
        (Side("producer", 300, 1, 300), Side("consumer", 5_000, 1, 5_000), True),
        (Side("producer", 4_000, 0, 4_999), Side("consumer", 900, 0, 999), True),
        (Side("listing_id", 300), Side("user_id", 5_000), True),
        (Side("producer", 300, 4, 4_980), Side("consumer", 5_000, 1, 5_000), False),
        (Side("producer", 4_500, 1, 5_000), Side("consumer", 4_900, 1, 999_999_999), False),
        (Side("post_author_id", 300), Side("user_id", 5_000), False),
    ],
)
def test_two_tables_serial_numbers_are_told_from_one_kind_of_member(producers, consumers, is_sign):
    assert bool(Sides(producers, consumers, 290, 60_000, 9).sign_of_two_tables()) == is_sign


def test_the_first_members_are_no_table_of_their_own_if_none_is_ever_shown_to_itself():
    sides = Side("producer", 300, 1, 300), Side("consumer", 5_000, 1, 5_000)
    assert Sides(*sides, both=300, pairs=60_000, self_pairs=0).sign_of_two_tables() is None
    assert Sides(*sides, both=300, pairs=6_000, self_pairs=0).sign_of_two_tables()


def rows():
    return edge_frame(uneven_graph(400, 0, arms=2))


def test_a_dry_run_names_each_misfit_and_the_missing_days(spark):
    log = rows().assign(producer=lambda log: log.producer % 100, s1=lambda log: 2 * log.s0)
    log["day"] = np.resize(["2026-01-01", "2026-01-02", "2026-01-03", "2026-01-05", "2026-01-06"], len(log))
    log.loc[0, "day"] = "2026-01-07"
    log, found = spark.createDataFrame(log), ["ids_overlap_by_chance", "arms_identical", "window_days_missing"]
    with pytest.raises(api.InputError, match=r"2026-01-04, 2026-01-07\.") as refusal:
        api.dry_run(spark, log, config("edges.time=day"), as_of="2026-01-08")
    assert all(f'add "{code}"' in problem for code, problem in zip(found, refusal.value.problems, strict=True))
    dry = api.dry_run(spark, log, config("edges.time=day", f"accept={found}"), as_of="2026-01-08")
    actions = {warning["code"]: warning["action"] for warning in dry["warnings"]}
    assert actions == dict.fromkeys(found, "accepted") | {"new_edges": "noted"}


def test_a_busy_placeholder_is_refused_and_a_member_of_that_name_is_not(spark):
    log = rows().astype({"producer": str, "consumer": str}).replace({"consumer": {"7": "nan"}})
    log.loc[::10, "producer"] = "undefined"
    with pytest.raises(api.InputError, match=r'the producer is "undefined" in 10\.0% .*placeholder_ids') as refusal:
        api.dry_run(spark, spark.createDataFrame(log), config())
    assert "nan" not in str(refusal.value)


@pytest.mark.parametrize(
    ("arms", "is_forgotten"),
    [([{"score": "s"}, {}], True), ([{}, {"score": "s"}], True), ([{}, {"score_sql": "1 / producer_degree"}], False)],
)
def test_an_arm_with_no_score_is_refused_unless_the_graph_has_none(arms, is_forgotten):
    settings = api.load_config({"name": "n", "arms": [{"name": f"a{k}", **arm} for k, arm in enumerate(arms)]})
    warnings = log_warnings(Counter({("differ", 0, 1): 1}), settings, dt.date(2026, 1, 5), "edges")
    assert [each.code for each in warnings] == ["arm_without_score"] * is_forgotten


def test_empty_scores_and_logits_are_refused_with_their_cures(spark):
    log = rows().assign(s0=lambda log: np.log(log.s0), s1=lambda log: log.s1.where(log.index > 2))
    with pytest.raises(api.InputError) as refusal:
        api.dry_run(spark, spark.createDataFrame(log), config())
    negative, empty = refusal.value.problems
    assert 'score_sql = "exp(s0)"' in negative
    assert 'edges.missing_score = "zero"' in empty


def test_empty_scores_can_count_as_zero_but_a_failed_expression_cannot(spark):
    log = rows()
    missing = log.assign(s0=log.s0.where(log.index % 7 > 0), s1=log.s1.where(log.index % 5 > 0))
    settings = ["solver.method=projection", "arms.1.score_sql=sqrt(s1)"]
    filled = collect(api.design(spark, spark.createDataFrame(missing.fillna(0)), config(*settings)))["edges"]
    design = api.design(spark, spark.createDataFrame(missing), config(*settings, "edges.missing_score=zero"))
    pd.testing.assert_frame_equal(collect(design)["edges"], filled)
    assert design.manifest["counts"]["rows_with_empty_score"] == missing.isna().any(axis=1).sum()
    assert codes(design.manifest) == []
    with pytest.raises(api.InputError, match="wherever the columns that it uses have one"):
        api.dry_run(
            spark, spark.createDataFrame(missing), config("arms.1.score_sql=ln(-s1)", "edges.missing_score=zero")
        )
