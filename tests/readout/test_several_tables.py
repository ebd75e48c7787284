"""Responses, traits and feedback under a warehouse's names, and spread over several tables."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.config import MemberIds
from oasis_spark.readout import member_ids
from oasis_spark.readout.member_ids import IdSpelling, Overlap, fitting_sides, members_of
from oasis_spark.tables.reader import read_table
from oasis_spark.tables.text.sniff import Expect
from tests.support import FORMAT_1, by_estimator, codes, write_table

RUN = FORMAT_1 / "experiment" / "2026-03-02"
OWN = ["responses.member=user_id", "traits.member=user_id"]
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def members():
    rows = pd.read_parquet(RUN / "members").dropna(subset="arm").sort_values("member", ignore_index=True)
    rng = np.random.default_rng(0)
    figures = {name: rng.normal(5, 1, len(rows)).round(3) for name in ("posts", "visits", "before", "age")}
    return rows[["member", "group", "arm"]].assign(user_id=rows.member, **figures)


@pytest.fixture
def read_out(spark):
    def run(responses, *overrides, **tables):
        def frames(given):
            return [spark.createDataFrame(each) for each in given] if isinstance(given, list) else given

        tables = {name: frames(given) for name, given in tables.items()}
        return api.estimate(spark, RUN, frames(responses), overrides=["estimate.bootstrap=20", *overrides], **tables)

    return run


@slow
def test_tables_are_joined_by_member_as_if_they_were_one(read_out, members, tmp_path):
    likes = pd.read_parquet(RUN / "edges")[["producer", "consumer"]].sample(frac=1.5, replace=True, random_state=0)
    events = members.melt("user_id", ["visits"], "event", "value").iloc[::2]
    whole = members.assign(visits=members.visits.where(members.index % 2 == 0, 0))
    settings = ['estimate.covariates=["before", "age"]', 'estimate.ratios={rate = ["posts", "visits"]}']
    ours = read_out(
        [whole[["member", "posts", "visits"]]],
        *settings,
        traits=[members[["member", "before", "age"]]],
        feedback=write_table(likes.value_counts().reset_index(name="feedback"), tmp_path / "feedback.parquet"),
    )
    theirs = read_out(
        [members[["user_id", "posts"]][:30], events, members[["member", "posts"]][30:].rename(columns=str.upper)],
        *(*settings, *OWN, "responses.names=event", "responses.values=value"),
        *("feedback.producer=Author", "feedback.consumer=liker", "feedback.values=[]"),
        traits=[members[["user_id", "before"]], members[["user_id", "age", "before"]]],
        feedback=write_table(likes.set_axis(["author", "liker"], axis=1), tmp_path / "likes.csv"),
    )
    pd.testing.assert_frame_equal(by_estimator(theirs), by_estimator(ours), rtol=1e-9)
    assert codes(theirs.diagnostics) == codes(ours.diagnostics)


def test_a_refusal_names_the_setting_and_the_likely_column(read_out, members, spark):
    likes = spark.createDataFrame([(1, 2, 3)], "post_id long, author_id long, viewer_id long")
    with pytest.raises(api.InputError) as refusal:
        read_out([members[["posts", "user_id"]]], feedback=likes)
    for cure in (
        'responses.member, most likely as "user_id"',
        'feedback.producer, most likely as "author_id"',
        'feedback.consumer, most likely as "viewer_id"',
        "feedback.values, or set it to []",
    ):
        assert cure in str(refusal.value)
    with pytest.raises(api.InputError, match=r'traits\.member, most likely as "user_id"'):
        read_out([members[["member", "posts"]]], traits=[members[["user_id", "age"]]])
    with pytest.raises(api.InputError, match=r'members\.member, most likely as "user_id"'):
        api.assign(spark, spark.createDataFrame(members[["user_id"]]), api.load_config(ARMS))


ARMS = {"name": "test", "arms": [{"name": "a"}, {"name": "b"}]}


def test_a_table_of_members_may_name_its_own_column(spark, members):
    frame = spark.createDataFrame(members[["user_id"]])
    theirs = api.assign(spark, frame, api.load_config(ARMS, ["members.member=user_id"]))
    assert sorted(theirs.collect()) == sorted(api.assign(spark, frame.toDF("member"), ARMS).collect())


@slow
def test_a_readout_warns_when_the_treatment_gives_its_feedback_to_pairs_that_the_log_lacks(read_out, members, spark):
    edges = pd.read_parquet(RUN / "edges").query("producer_cell >= 0")[["producer", "consumer"]]
    treated = members.member[members.arm == "a1"]
    unlogged = members[["member"]].merge(treated, how="cross").set_axis(["producer", "consumer"], axis=1)
    for feedback, is_warned in ((edges, False), (pd.concat([edges, unlogged.iloc[::7]]), True)):
        found = read_out([members[["member", "posts"]]], "feedback.values=[]", feedback=spark.createDataFrame(feedback))
        assert ("log_lacks_treatment" in codes(found.diagnostics)) == is_warned


def test_what_two_tables_both_say_of_a_member_is_refused(read_out, members):
    posts = members[["user_id", "posts"]]
    with pytest.raises(api.InputError, match=r'responses 1, responses 2: more than one has "posts" .*\(5 times'):
        read_out([posts, posts.head()], *OWN)
    traits = [members[["user_id", "age"]], members[["user_id", "age"]].head(3).assign(age=0.0)]
    with pytest.raises(api.InputError, match=r'disagree about the traits of 3 members \(first: "age"'):
        read_out([posts], *OWN, 'estimate.covariates=["age"]', traits=traits)


@slow
def test_each_table_must_cover_the_groups_by_itself(read_out, members):
    posts, visits = members[["user_id", "posts"]], members[["user_id", "visits"]]
    with pytest.raises(api.InputError, match="responses 2: shares no id"):
        read_out([posts, visits.assign(user_id="x" + visits.user_id)], *OWN)
    with pytest.raises(api.InputError, match='in responses 2 have no row for the measured group of arm "a1"'):
        read_out([posts, visits[(members.arm == "a0") | (members.group == "shadow")]], *OWN)
    found = read_out([posts, visits[members.group == "measured"]], *OWN)
    assert "shadow_responses_missing" in codes(found.diagnostics)


@slow
def test_a_table_that_ends_early_holds_back_the_look_and_other_days_are_added(read_out, members):
    daily = members.merge(pd.Series(pd.date_range("2026-03-02", periods=6).date, name="day"), how="cross")
    is_early = daily.day < daily.day.max()
    posts, visits = (daily[["user_id", "day", name]] for name in ("posts", "visits"))
    plan = [
        'decision.goals=["posts"]',
        'decision.looks=["2026-03-07"]',
        "estimate.timeline=false",
        'accept=["no_feedback"]',
    ]
    found = read_out([visits[is_early], posts[is_early], posts[~is_early]], *OWN, "responses.time=day", *plan)
    shadow = members.query("group == 'shadow' and arm == 'a0'")
    assert by_estimator(found).control_mean["posts", "a1", "classic"] == pytest.approx(6 * shadow.posts.mean())
    assert "last_days_incomplete" in codes(found.diagnostics)
    assert (found.decision["arms"][0]["verdict"], found.decision["look"]) == ("wait", None)


@pytest.mark.parametrize(
    ("listed", "graph", "sides"),
    [
        ((0, 0, 300), (0, 4_700, 300), ["producer"]),  # every producer, where all their numbers are consumers' too
        ((0, 2_000, 120), (0, 4_700, 300), ["consumer"]),
        ((280, 3, 0), (300, 5_000, 0), ["producer"]),  # a few unknown producers have consumers' numbers
        ((300, 5_000, 0), (300, 5_000, 0), []),
        ((0, 0, 300), (0, 5, 300), ["producer", "consumer"]),
        ((0, 66, 4_934), (0, 7_066, 4_934), ["producer"]),  # 66 of 5,000 producers are not in the log
        ((0, 1_500, 3_500), (0, 8_500, 3_500), []),  # 1,500 are not, and they must not pass for consumers
        ((0, 80, 5_000), (0, 100, 5_000), ["producer", "consumer"]),
    ],
)
def test_a_tables_side_shows_in_the_ids_that_only_one_side_has(listed, graph, sides):
    listed, graph = (Overlap({"producer": p, "consumer": c}, both) for p, c, both in (listed, graph))
    assert fitting_sides(listed, graph) == sides


@pytest.mark.parametrize("creators", [300, 5_000])
@pytest.mark.parametrize("viewers_for_each", [0.5, 1.5, 3, 50])
@pytest.mark.parametrize("exported", [1, 0.4])
def test_members_whom_the_log_lacks_do_not_put_a_table_on_the_wrong_side(creators, viewers_for_each, exported):
    """Both sides are numbered from 0. A table may be refused, unless nearly all of its members are in the log."""
    rng, sizes = np.random.default_rng(0), {"producer": creators, "consumer": round(creators * viewers_for_each)}

    def some(side, share):
        return set(np.flatnonzero(rng.random(sizes[side]) < share))

    def overlap(ids, producers, consumers):
        only = {"producer": len(ids & producers - consumers), "consumer": len(ids & consumers - producers)}
        return Overlap(only, len(ids & producers & consumers))

    for in_the_log in (1, 0.98, 0.9, 0.7, 0.4):
        logged = some("producer", in_the_log), some("consumer", 0.97)
        graph = overlap(set.union(*logged), *logged)
        for side, other in (("producer", "consumer"), ("consumer", "producer")):
            found = fitting_sides(overlap(some(side, exported), *logged), graph)
            assert found != [other]
            if in_the_log >= 0.98 and exported == 1:
                assert found == [side]


def test_ids_that_contradict_their_columns_name_are_refused(monkeypatch):
    everyone = Overlap({"producer": 0, "consumer": 2_500}, 2_500)  # or as many creators, of whom half are inactive
    monkeypatch.setattr(member_ids, "_overlaps", lambda *_: (everyone, everyone))
    table = SimpleNamespace(label="posts.csv", section="responses")
    assert member_ids.find_side(table, "viewer_id", None, None, named_like="consumer") == "consumer"
    with pytest.raises(api.InputError, match=r"responses\.sides"):
        member_ids.find_side(table, "author_id", None, None, named_like="producer")


def test_tables_in_another_order_than_their_sides_are_refused(spark):
    members = spark.createDataFrame(
        [(f"{side}:{k}",) for side, n in (("p", 300), ("c", 900)) for k in range(n)], ["member"]
    )
    spelling = IdSpelling(api.load_config(ARMS, ["edges.bipartite=true"]), members)
    settings = MemberIds(member="id", sides=["producer", "consumer"])
    creators, viewers = (read_table(spark, spark.range(n), Expect("responses", ("id",), settings)) for n in (300, 900))
    with pytest.raises(api.InputError, match="about producers, but its ids are those of consumers"):
        members_of([viewers, creators], spelling, settings)
    for first in (creators, viewers):  # one table may overrule its ids, as one of mostly inactive creators must
        columns = members_of([first, viewers], spelling, settings)
        assert first.frame.select(columns[0].member).first()[0] == "p:0"


@slow
def test_where_the_ids_cannot_show_a_tables_side_a_setting_does(spark):
    rng = np.random.default_rng(0)
    edges = pd.DataFrame(rng.integers(300, size=(4_000, 2)), columns=["producer", "consumer"])
    design = api.design(
        spark,
        spark.createDataFrame(edges),
        api.load_config(ARMS, ["edges.bipartite=true", 'accept=["arms_identical"]']),
    )
    rows = pd.DataFrame({"user_id": range(300), "y": rng.random(300)})
    tables = [spark.createDataFrame(rows.rename(columns={"y": name})) for name in ("sales", "visits")]
    with pytest.raises(api.InputError, match=r"300 could be either.*responses\.sides"):
        api.estimate(spark, design, tables, overrides=OWN)
    found = by_estimator(
        api.estimate(spark, design, tables, overrides=[*OWN, 'responses.sides=["producer", "consumer"]'])
    )
    shadow = design.members.where("group = 'shadow' and arm = 'a'").toPandas().member
    for metric, side in (("sales", "p:"), ("visits", "c:")):
        ids = shadow[shadow.str.startswith(side)].str[2:].astype(int)
        assert found.control_mean[metric, "b", "classic"] == pytest.approx(rows.y[ids].mean())
