"""A total effect and a verdict only where the data support them. The tables are made here, so their truth is known."""

import json
import uuid

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from tests.support import codes, config, uniform_hash

N, START = 3000, "2026-01-05"
EVERYONE = np.array([str(uuid.uuid5(uuid.NAMESPACE_OID, str(k))) for k in range(N + 400)])
IDS, NEW = EVERYONE[:N], EVERYONE[N:]
CELL = (uniform_hash("test", EVERYONE) / 0.2).astype(int)  # 4 is the pool
TREATED, IN_ARM = np.isin(CELL[:N], (2, 3)), CELL[:N] < 4
WEEK = pd.date_range(START, periods=7).strftime("%Y-%m-%d").to_numpy()
SETTINGS = ("compensation.rate=1", "solver.method=projection", "estimate.bootstrap=20")


def edges():
    rng, consumer = np.random.default_rng(0), np.repeat(np.arange(N), 8)
    producer = (consumer + rng.integers(1, N, len(consumer))) % N
    scores = {f"s{k}": rng.uniform(0.1, 1, len(consumer)) for k in (0, 1)}
    return pd.DataFrame({"producer": IDS[producer], "consumer": IDS[consumer], **scores})


@pytest.fixture(scope="module")
def design(spark):
    return api.design(spark, spark.createDataFrame(edges()), config(*SETTINGS, share=0.2), as_of=START)


@pytest.fixture
def read_out(spark, design, tmp_path):
    def run(rows, *settings, goal=None, accept=("no_feedback",), feedback=None, design=design):
        rows.to_csv(tmp_path / "r.csv", index=False)
        overrides = [f"accept={json.dumps(list(accept))}", *settings] + ([f'decision.goals=["{goal}"]'] if goal else [])
        feedback = None if feedback is None else spark.createDataFrame(feedback)
        return api.estimate(
            spark, design, tmp_path / "r.csv", feedback=feedback, overrides=overrides, out=tmp_path / "o"
        )

    return run


def verdict(result):
    return result.decision["arms"][0]["verdict"]


def totals(result):
    return {row.metric for row in result.effects.where("headline").collect()}


def classic(result):
    return result.effects.where("estimator = 'classic'").first()


def message(result, code):
    return next(each["message"] for each in result.diagnostics["warnings"] if each["code"] == code)


def plain(effect=1.0):
    return pd.DataFrame({"member": IDS, "posts": np.random.default_rng(1).normal(10, 2, N).round(2) + effect * TREATED})


def events(rate=12, seed=2):
    """Return each event's member by number, and the events."""
    rng = np.random.default_rng(seed)
    member = np.repeat(np.arange(N), rng.poisson(rate, N))
    time = pd.Timestamp(START) + pd.to_timedelta(rng.integers(0, 7 * 86400, len(member)), unit="s")
    rows = {
        "member": IDS[member],
        "sent_at": time.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "spend": rng.uniform(1, 20, len(member)),
    }
    return member, pd.DataFrame(rows)


def chance(member, treated, control):
    return np.random.default_rng(3).random(len(member)) < np.where(TREATED[member], treated, control)


def test_without_feedback_no_estimator_gives_a_total_effect_unless_that_is_accepted(read_out, tmp_path):
    withheld = read_out(plain(), "estimate.estimator=unadjusted", goal="posts", accept=())
    assert (verdict(withheld), totals(withheld)) == ("invalid", set())
    assert withheld.diagnostics["withheld"] == {"posts": ["no_feedback"]}
    assert not pd.read_csv(tmp_path / "o" / "effects.csv").headline.any()
    assert "Total effect:" not in (tmp_path / "o" / "report.html").read_text()

    accepted = read_out(plain(), goal="posts")
    assert (verdict(accepted), totals(accepted), accepted.decision["accepted"]) == (
        "launch",
        {"posts"},
        ["no_feedback"],
    )
    assert accepted.diagnostics["warnings"][0]["action"] == "accepted"
    assert (
        "accept these findings, and the result rests on that: no_feedback"
        in (tmp_path / "o" / "report.html").read_text()
    )


def test_a_little_dirt_spread_evenly_is_accounted_for_row_by_row(read_out):
    member, clean = events(12 + TREATED * 3)
    clean["event_id"] = np.arange(len(clean))
    fate = np.random.default_rng(4).choice(
        ["kept", "unset", "empty", "early", "visitor"], len(clean), p=[0.92, *[0.02] * 4]
    )
    times = {"unset": "0001-01-01T00:00:00Z", "empty": "", "early": "2025-12-30T10:00:00Z"}
    rows = clean.assign(
        sent_at=pd.Series(fate).map(times).fillna(clean.sent_at),
        member=clean.member.mask(fate == "visitor", "anon-" + clean.event_id.astype(str)),
    )
    copies = rows[fate == "kept"][::40]
    result = read_out(pd.concat([rows, copies]), goal="spend")

    ledger, used = result.diagnostics["rows"]["responses"], (fate == "kept") & IN_ARM[member]
    assert (ledger["time"], ledger["read"], ledger["used"]) == ("sent_at", len(rows) + len(copies), used.sum())
    assert ledger["left_out"] == {
        "outside_period": np.sum(fate == "early"),
        "no_time": np.isin(fate, ["unset", "empty"]).sum(),
        "copy": len(copies),
        "unknown_id": np.sum(fate == "visitor"),
        "outside_arms": np.sum((fate == "kept") & ~IN_ARM[member]),
    }
    assert sum(group["read"] for group in ledger["groups"].values()) == ledger["read"]
    on_a_day = used & (CELL[member] == 3) & clean.sent_at.str.startswith(WEEK[2])
    assert ledger["days"][WEEK[2]]["a1, shadow"]["used"] == on_a_day.sum()
    spend = np.bincount(member, clean.spend * used, N)
    assert classic(result).effect == pytest.approx(spend[CELL[:N] == 3].mean() - spend[CELL[:N] == 1].mean())
    assert (verdict(result), result.diagnostics["withheld"]) == ("launch", {})


def ids_in_capitals():
    member, rows = events()
    return rows.assign(member=rows.member.mask(chance(member, 0.04, 0.04), rows.member.str.upper()))


def visitors_with_ids_like_members():
    member, rows = events()
    return rows.assign(member=rows.member.mask(chance(member, 0.2, 0.3), "f" + rows.member))


def times_left_unset():
    member, rows = events()
    return rows.assign(sent_at=rows.sent_at.mask(chance(member, 0.02, 0.08), "1970-01-01T00:00:00Z"))


def retries_without_an_event_id():
    member, rows = events()
    return pd.concat([rows, rows[chance(member, 0.12, 0.007)]])


def two_currencies():
    member, rows = events()
    return rows.assign(unit=np.where(member % 5, "USD", "JPY"), spend=rows.spend * np.where(member % 5, 1, 150))


def running_totals():
    daily = np.random.default_rng(5).poisson(3, (N, 7))
    return pd.DataFrame({"member": IDS.repeat(7), "day": np.tile(WEEK, N), "spend": daily.cumsum(axis=1).ravel()})


def empty_more_often_in_one_arm():
    return pd.DataFrame({"member": IDS, "spend": plain(0).posts.mask(chance(np.arange(N), 0.03, 0.15))})


@pytest.mark.parametrize(
    ("rows", "code", "said"),
    [
        (ids_in_capitals, "unknown_ids", "only in letter case"),
        (times_left_unset, "rows_left_out_unequally", "have no time"),
        (two_currencies, "mixed_scales", '"unit" is "JPY" as where it is "USD"'),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (visitors_with_ids_like_members, "unknown_ids", "do not know. Examples"),
                (retries_without_an_event_id, "group_rows_repeated", "identical twin"),
                (running_totals, "running_total", "hardly ever falls"),
                (empty_more_often_in_one_arm, "empty_cells", "empty more often"),
            ]
        ),
    ],
)
def test_dirt_that_could_fake_an_effect_withholds_it(read_out, rows, code, said):
    result = read_out(rows(), goal="spend")
    assert (verdict(result), totals(result)) == ("invalid", set())
    assert code in result.diagnostics["withheld"]["spend"]
    assert said in message(result, code)


def test_crawlers_withhold_only_the_metrics_that_they_decide(read_out):
    is_bot = np.arange(N) % 100 == 0
    rows = plain().assign(views=np.where(is_bot, 5000, 30 + np.arange(N) % 11))
    result = read_out(rows, 'estimate.ratios={rate=["posts","views"]}', goal="posts")
    assert (verdict(result), totals(result)) == ("launch", {"posts"})
    assert set(result.diagnostics["withheld"]) == {"views", "rate"}
    named = message(result, "one_member_decides").split("include ")[1].split(".")[0].split(", ")
    assert set(named) <= set(IDS[is_bot])


@pytest.mark.slow
def test_a_population_that_was_filtered_afterwards_shows_even_among_members_with_no_row(read_out, tmp_path):
    kept = ~(TREATED & (np.arange(N) % 12 == 0))
    pd.DataFrame({"member": IDS[kept]}).to_csv(tmp_path / "kept.csv", index=False)
    result = read_out(plain()[kept], f"estimate.population='{tmp_path}/kept.csv'")
    assert "rows_left_out_unequally" in result.diagnostics["withheld"]["posts"]
    assert result.diagnostics["rows"]["population"]["left_out"]["outside_population"] == np.sum(~kept)


def test_a_column_of_dates_that_may_not_be_the_time_is_refused(read_out):
    joined = (pd.Timestamp("2025-06-01") + pd.to_timedelta(np.arange(N) % 222, unit="D")).strftime("%Y-%m-%d")
    with pytest.raises(api.InputError, match='several columns of dates: "day", "joined"'):
        read_out(plain().assign(day=START, joined=joined))
    with pytest.raises(api.InputError, match=r'"joined".*may be a fact about the member'):
        read_out(plain().assign(joined=joined))
    ledger = read_out(plain().assign(joined=joined), 'responses.time=""').diagnostics["rows"]["responses"]
    assert (ledger["time"], ledger["used"]) == (None, IN_ARM.sum())


@pytest.mark.slow
def test_newcomers_are_counted_and_visitors_are_not(read_out):
    others = pd.DataFrame({"member": [*NEW, *(f"anon-{k}" for k in range(60))], "posts": 5.0})
    result = read_out(pd.concat([plain(), others]))
    assert result.diagnostics["newcomers"] == np.sum(CELL[N:] < 4)
    assert result.diagnostics["rows"]["responses"]["left_out"]["unknown_id"] == 60
    assert "newcomers_counted" in codes(result.diagnostics)
    assert totals(result) == {"posts"}


@pytest.mark.slow
def test_another_kind_of_feedback_and_a_bot_among_the_consumers_are_not_passed_over(read_out, design):
    served = design.edges.toPandas()
    feedback = served[["producer", "consumer"]].assign(feedback=served.p, views=1)
    feedback.loc[feedback.consumer == IDS[7], "feedback"] = 500.0
    result = read_out(plain(), feedback=feedback, accept=())
    assert {"feedback_ignored", "few_consumers_decide"} <= set(result.diagnostics["withheld"]["posts"])
    assert '"views"' in message(result, "feedback_ignored")
    assert IDS[7] in message(result, "few_consumers_decide")


def test_what_a_design_accepted_carries_over_to_its_readout(spark, read_out):
    log, settings = spark.createDataFrame(edges().rename(columns={"s1": "logit"})), (*SETTINGS, "arms.1.score=logit")
    with pytest.raises(api.InputError, match="scores_look_like_logits"):
        api.design(spark, log, config(*settings, share=0.2), as_of=START)
    design = api.design(spark, log, config(*settings, 'accept=["scores_look_like_logits"]', share=0.2), as_of=START)
    assert design.manifest["warnings"][0]["action"] == "accepted"
    assert read_out(plain(), design=design).diagnostics["withheld"] == {"posts": ["scores_look_like_logits"]}
