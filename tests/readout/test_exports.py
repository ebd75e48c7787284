"""Responses as warehouses and notebooks export them, against tea-tasting on the same members worked out in pandas."""

import datetime as dt
import json
import shutil

import numpy as np
import pandas as pd
import pytest
import tea_tasting as tt
from hypothesis import given, settings
from hypothesis import strategies as st

from oasis_spark import api
from tests.support import FORMAT_1, by_estimator, codes, config, write_table

EXPERIMENT = FORMAT_1 / "experiment"  # with runs on 2 and 5 March 2026
RUN = EXPERIMENT / "2026-03-02"
GROUPS = pd.read_parquet(RUN / "members").dropna(subset="arm").astype({"member": int}).sort_values("member")
MEMBERS, COUNT = GROUPS.member.to_numpy(), len(GROUPS)
TREATED = (GROUPS.arm == "a1").to_numpy()
RNG = np.random.default_rng(0)
BEFORE = RNG.normal(50, 5, COUNT).round(1)
SPEND = (BEFORE + 2 * TREATED + RNG.normal(size=COUNT)).round(2)
ROWS = pd.DataFrame({"member": MEMBERS, "spend": SPEND})


def read_out(spark, responses, *overrides, design=RUN, **options):
    responses = spark.createDataFrame(responses) if isinstance(responses, pd.DataFrame) else responses
    return api.estimate(spark, design, responses, overrides=["estimate.bootstrap=20", *overrides], **options)


def assert_classic(result, metric, y, covariate=None):
    """`y` and `covariate` have an entry for each of MEMBERS."""
    data = pd.DataFrame(
        {"variant": TREATED, "y": np.asarray(y, float), "x": covariate if covariate is not None else 0.0}
    )
    shadows = data[(GROUPS.group == "shadow").to_numpy()]
    theirs = tt.Experiment(y=tt.Mean("y", None if covariate is None else "x")).analyze(shadows)["y"]
    row = by_estimator(result).loc[metric, "a1", "classic"]
    assert (row.control_mean, row.effect, row.ci_low) == pytest.approx(
        (theirs.control, theirs.effect_size, theirs.effect_size_ci_lower)
    )


def metrics(result):
    return list(dict.fromkeys(row.metric for row in result.effects.collect()))


def message(result, code):
    [found] = [warning["message"] for warning in result.diagnostics["warnings"] if warning["code"] == code]
    return found


def test_a_covariate_on_every_daily_row_is_taken_once_and_one_that_varies_is_not_used(spark):
    days = 1 + RNG.integers(3, size=COUNT) + TREATED
    daily = ROWS.assign(before=BEFORE).loc[np.repeat(np.arange(COUNT), days)]
    result = read_out(spark, daily, 'estimate.covariates=["before"]')
    assert_classic(result, "spend", SPEND * days, BEFORE)
    assert not [code for code in codes(result.diagnostics) if "covariate" in code]

    varying = daily.assign(before=daily.before + daily.groupby("member").cumcount())
    result = read_out(spark, varying, 'estimate.covariates=["before"]', "estimate.aggregate.spend=mean")
    assert_classic(result, "spend", SPEND)
    assert f"{(days > 1).sum()} members" in message(result, "covariate_varies")


def test_a_covariate_of_active_members_only_is_not_used_but_one_from_the_traits_is(spark, tmp_path):
    active = np.arange(COUNT) % 4 > 0
    responses = ROWS.assign(before=BEFORE)[active]
    result = read_out(spark, responses, 'estimate.covariates=["before"]')
    assert_classic(result, "spend", SPEND * active)
    assert "--traits" in message(result, "covariate_not_used")
    assert metrics(result) == ["spend"]

    traits = write_table(pd.DataFrame({"member": MEMBERS, "Before": BEFORE, "country": "NZ"}), tmp_path / "t.csv")
    result = read_out(spark, responses, 'estimate.covariates=["before"]', traits=traits)
    assert_classic(result, "spend", SPEND * active, BEFORE)
    assert metrics(result) == ["spend"]
    assert "Covariates: before" in " ".join(result._summary.details)

    for rows, problem in (([(1, 2.0), (1, 3.0)], "rows disagree"), ([("x", 2.0)], "shares no id")):
        with pytest.raises(api.InputError, match=problem):
            read_out(
                spark, ROWS, 'estimate.covariates=["before"]', traits=spark.createDataFrame(rows, ["member", "before"])
            )


def test_an_empty_covariate_gets_the_mean_and_an_indicator(spark):
    empty = np.arange(COUNT) % 7 == 0
    result = read_out(spark, ROWS.assign(before=np.where(empty, np.nan, BEFORE)), 'estimate.covariates=["before"]')
    shadow = (GROUPS.group == "shadow").to_numpy()
    x = np.c_[np.where(empty, BEFORE[~empty].mean(), BEFORE), empty]
    slopes = np.linalg.lstsq(np.c_[x, np.ones(COUNT)][shadow], SPEND[shadow])[0][:2]
    assert_classic(result, "spend", SPEND - (x - x[shadow].mean(axis=0)) @ slopes)
    assert f'"before" for {empty.sum()} members' in message(result, "covariate_filled")


def test_daily_true_and_false_are_refused_until_the_settings_say_how_they_combine(spark, tmp_path):
    hits = RNG.random((COUNT, 3)) < 0.3
    flags = np.where(hits.ravel(), "t", "f")
    path = write_table(pd.DataFrame({"member": MEMBERS.repeat(3), "bought": flags, "came": flags}), tmp_path / "r.csv")
    with pytest.raises(api.InputError, match=r"true and false in came\."):
        read_out(spark, path, 'estimate.aggregate={ bought = "max" }')
    result = read_out(spark, path, 'estimate.aggregate={ bought = "max", came = "sum" }')
    assert_classic(result, "bought", hits.any(axis=1))
    assert_classic(result, "came", hits.sum(axis=1))


def test_rows_of_other_days_are_left_out_whether_or_not_the_time_is_named(spark, tmp_path):
    edges = pd.read_parquet(RUN / "edges").assign(feedback=lambda edges: edges.p)[["producer", "consumer", "feedback"]]
    for day, factor in (("2026-03-01", 5), ("2026-03-02", 1), ("2026-03-04", 2), ("2026-03-05", 9)):
        write_table(ROWS.assign(spend=SPEND * factor), tmp_path / "r" / f"dt={day}" / "part.parquet")
    at = {"2026-03-01T23:59:00Z": 7, "2026-03-02T00:00:00Z": 1, "2026-03-05T01:00:00+02:00": 0}
    feedback = pd.concat(edges.assign(at=time, feedback=edges.feedback**power) for time, power in at.items())
    tables = {"feedback": write_table(feedback, tmp_path / "f.csv")}
    result = read_out(spark, tmp_path / "r", "estimate.last_day=2026-03-04", **tables)
    assert_classic(result, "spend", SPEND * 3)
    warned = [each["message"] for each in result.diagnostics["warnings"] if each["code"] == "rows_outside_period"]
    assert f"so {2 * COUNT} of its rows" in warned[0]
    assert f"so {len(edges):,} of its rows" in warned[1]

    result = read_out(
        spark, tmp_path / "r", "estimate.last_day=2026-03-04", "responses.time=dt", "feedback.time=at", **tables
    )
    clean = read_out(
        spark, ROWS.assign(spend=SPEND * 3), feedback=spark.createDataFrame(edges.assign(feedback=edges.feedback + 1))
    )
    # A day in the middle has no rows, which withholds the total effect.
    pd.testing.assert_frame_equal(*(by_estimator(each).drop(columns="headline") for each in (result, clean)), rtol=1e-6)
    assert "rows_outside_period" not in codes(result.diagnostics)
    assert "from 2026-03-02 through 2026-03-04" in " ".join(result._summary.details)


def test_a_run_after_the_responses_is_left_out_or_warned_of_and_the_clock_changes_no_number(spark, tmp_path):
    def days(result):
        return [run["days"] for run in result.diagnostics["runs"]]

    dated = ROWS.assign(day=dt.date(2026, 3, 3))
    result = read_out(spark, dated, "responses.time=day", design=EXPERIMENT)
    assert days(result) == [2]
    assert "2026-03-05 comes after" in message(result, "run_after_responses")

    folder = shutil.copytree(EXPERIMENT, tmp_path / "experiment")
    manifest = (folder / "2026-03-05").rename(folder / "2999-03-05") / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"as_of": "2999-03-05"}))
    result = read_out(spark, ROWS, design=folder)
    assert len(days(result)) == 2
    assert "after today, and was averaged" in message(result, "run_after_responses")


def test_an_index_a_time_and_an_id_are_no_metrics(spark, tmp_path):
    extras = {
        "seen": pd.Timestamp("2026-03-03"),
        "stamp": 1_772_500_000,
        "week": 10,
        "accountId": MEMBERS,
        "country": "NZ",
    }
    frame = ROWS.assign(**extras, watch_time=SPEND + 1e9, paid=1.0 * TREATED).sample(frac=1, random_state=0)
    frame.to_parquet(tmp_path / "r.parquet")
    frame.to_csv(tmp_path / "r.csv")
    for name, index in (("r.parquet", "__index_level_0__"), ("r.csv", "column 1")):
        result = read_out(spark, tmp_path / name, 'responses.time=""')
        assert metrics(result) == ["spend", "watch_time", "paid"]
        reasons = dict.fromkeys(("seen", "stamp", "week"), "a time") | {"accountId": "an id", "country": "not numeric"}
        assert result.diagnostics["columns"]["left_out"] == reasons | {index: "an index"}
        assert f"{index} (an index)" in " ".join(result._summary.details)


@pytest.mark.parametrize("name", ["r.json", "r.csv", "r.parquet"])
def test_quoted_numbers_null_markers_and_ids_with_a_point_read_as_meant(spark, tmp_path, name):
    orders = pd.Series(np.arange(COUNT) % 5).astype(str).replace({"3": "\\N", "4": "NULL"})
    rows = pd.DataFrame({"member": MEMBERS.astype(str), "orders": orders})
    result = read_out(spark, write_table(pd.concat([rows, rows.assign(member=rows.member + ".0")]), tmp_path / name))
    assert_classic(result, "orders", 2 * pd.to_numeric(orders, errors="coerce").fillna(0))
    assert f'{2 * (np.arange(COUNT) % 5 > 2).sum()} empty cells in "orders"' in message(result, "empty_cells")


def test_a_member_who_decides_a_metric_is_named_even_where_a_cap_could_not_apply(spark):
    first = np.arange(COUNT) == 0
    result = read_out(spark, ROWS.assign(rare=1e5 * first, wild=SPEND + 1e5 * first), "estimate.winsorize=0.95")
    assert '"rare"' in message(result, "one_member_decides")
    assert "did not apply" in message(result, "one_member_decides")


def test_responses_whose_ids_barely_match_are_refused(spark):
    kept = GROUPS.groupby(["group", "arm"]).head(2).member
    misspelt = ROWS.assign(member=[str(member) if member in set(kept) else f"u{member}" for member in MEMBERS])
    with pytest.raises(api.InputError, match=f"only 8 of its {COUNT} rows.*ids_barely_shared"):
        read_out(spark, misspelt)
    assert "ids_barely_shared" not in codes(read_out(spark, ROWS[ROWS.member.isin(kept)]).diagnostics)


def test_a_population_that_was_assigned_under_another_name_is_refused(spark, tmp_path):
    api.assign(spark, spark.createDataFrame(ROWS), config("name=earlier", share=0.15), out=tmp_path)
    with pytest.raises(api.InputError, match="in another group or arm than the design does"):
        read_out(spark, ROWS, f"estimate.population={tmp_path}/members")


@pytest.fixture(scope="module")
def whole(spark):
    return by_estimator(read_out(spark, ROWS.assign(before=BEFORE, came=TREATED), 'estimate.covariates=["before"]'))


@pytest.mark.parametrize(
    "kind", ["parquet", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("orc", "json", "csv"))]
)
@settings(max_examples=3)
@given(
    places=st.lists(
        st.sampled_from(["", "late", "2026/03", "region=north", "day={}", "x/day={}/y"]), min_size=2, max_size=4
    ),
    seed=st.integers(0, 1000),
)
def test_however_responses_are_split_the_readout_is_the_same(spark, whole, tmp_path_factory, kind, places, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("split")
    days = [f"2026-03-0{1 + k}" for k in range(1 + len(places))]  # the first is before the experiment
    cents = rng.multinomial((100 * SPEND).round().astype(int), [1 / len(places)] * len(places))
    for k, (day, place) in enumerate(zip(days, ["", *places], strict=True)):
        rows = pd.DataFrame({"member": MEMBERS, "day": day, "spend": cents[:, k - 1] / 100, "before": BEFORE})
        rows = rows.assign(came=TREATED & ((k == 1) | (rng.random(COUNT) < 0.5))).sample(frac=1, random_state=rng)
        rows = rows.astype({"member": rng.choice(["int", "float", "str"])})
        rows = rows[rng.permutation([name for name in rows if f"{name}=" not in place])]
        cut = rng.integers(1, COUNT)
        for part, piece in enumerate((rows[:cut], rows[cut:])):
            write_table(piece, folder / place.format(day) / f"{k}-{part}.{kind}")
    (folder / "manifest.json").write_text("[]")
    overrides = 'estimate.covariates=["before"]', "responses.time=day", "estimate.aggregate.came=max"
    found = by_estimator(read_out(spark, folder, *overrides))
    pd.testing.assert_frame_equal(found.sort_index(), whole.sort_index(), rtol=1e-6, atol=1e-9)
