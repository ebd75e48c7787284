"""Rankers with a planted mistake, each of which `check` must name."""

import json

import numpy as np
import pytest

from oasis_spark import api
from oasis_spark.errors import InputError
from oasis_spark.placement import check as job
from oasis_spark.serving import Run
from oasis_spark.serving.merge import place
from tests.placement import market
from tests.placement.market import DAY, NAMES, right
from tests.serving.slow_merge import group_of, slow_merge

SETTINGS = market.settings().recorded()


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    api.design(
        spark, None, market.settings(), members=spark.createDataFrame(market.members(500, 500)), as_of=DAY, out=folder
    )
    return folder


def log_of(folder, ranker, count=2500):
    return market.log_of(Run.current(folder, DAY), market.requests(500, 500, count), ranker)


def checked(spark, folder, log, tmp_path):
    log.to_parquet(tmp_path / "log.parquet")
    return api.check(spark, folder, tmp_path / "log.parquet")


def measured_in(seller, side="p:", arms=(0, 1)):
    group, arm = group_of(SETTINGS, f"{side}{seller}")
    return arm if group == "measured" and arm in arms else None


def in_the_pool(merge):
    """Make a ranker that is right outside the pool."""

    def ranker(run, number, buyer, lists):
        return (lists, merge(run, number, buyer, lists)) if run.in_pool(buyer) else right(run, number, buyer, lists)

    return ranker


def merging(arm_of):
    return lambda run, number, buyer, lists: slow_merge(SETTINGS, buyer, list(lists.values()), arm_of, f"r{number}")


def tossing(treatment_wins):
    def merge(run, number, buyer, lists):
        own = [(k, arm, item) for arm, name in enumerate(NAMES) for k, item in enumerate(lists[name])]
        claims = sorted(claim for claim in own if measured_in(claim[2]) == claim[1])
        others = [item for item in lists["control"] if measured_in(item) is None]
        return place(claims, others, [[treatment_wins] * 2] * 2, np.random.default_rng(number).random((20, 2, 2)))

    return in_the_pool(merge)


def allowed(items):
    return [item for item in items if item % 7]


def filters_last(logs_filtered):
    def ranker(run, number, buyer, lists):
        lists, shown = right(run, number, buyer, lists)
        return {name: allowed(each) if logs_filtered else each for name, each in lists.items()}, allowed(shown)

    return ranker


def with_another_salt(run, number, buyer, lists):
    group, arm = group_of(SETTINGS | {"name": "other"}, f"c:{buyer}")
    if group == "pool":
        return lists, merging(measured_in)(run, number, buyer, lists)
    return {NAMES[arm]: lists[NAMES[arm]]}, lists[NAMES[arm]]


MISTAKES = {
    "control unprotected": ("control_not_protected", in_the_pool(merging(lambda item: measured_in(item, arms=[1])))),
    "everyone merged": ("merged_outside_pool", lambda *request: (request[-1], merging(measured_in)(*request))),
    "filters last": ("merged_before_filters", filters_last(False)),
    "filters last, and on the logged lists": ("merged_before_filters", filters_last(True)),
    "treatment always wins": ("unfair_coin", tossing(1.0)),
    "never merged": ("not_merged", in_the_pool(lambda run, number, buyer, lists: lists["control"])),
    "another salt": ("wrong_assignment", with_another_salt),
    "producers hashed as consumers": ("wrong_list", in_the_pool(merging(lambda item: measured_in(item, "c:")))),
    "an ad is logged": ("unlisted_items", lambda *request: (right(*request)[0], [999, *right(*request)[1]])),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MISTAKES)
def test_each_mistake_is_named(spark, folder, tmp_path, name):
    code, ranker = MISTAKES[name]
    result = checked(spark, folder, log_of(folder, ranker), tmp_path)
    assert (result.agrees, [each["code"] for each in result.findings["mistakes"]]) == (False, [code])


def times_out(logs_late_list):
    def ranker(run, number, buyer, lists):
        if not run.in_pool(buyer) or number // 500 != 2:
            return right(run, number, buyer, lists)
        in_time = {"control": lists["control"]}
        return lists if logs_late_list else in_time, run.merge(buyer, in_time)

    return ranker


@pytest.mark.parametrize(
    ("ranker", "share", "error"),
    [(tossing(0.5), 0, 0), (times_out(False), 0.2, 1e-9), (times_out(True), 0.2, 0.05)],
)
def test_a_right_ranker_agrees_and_its_fallbacks_are_measured(spark, folder, tmp_path, ranker, share, error):
    """A fifth of each buyer's requests time out. Where the late list is logged, about 600 requests can show that."""
    found = checked(spark, folder, log_of(folder, ranker), tmp_path).findings
    assert (found["mistakes"], found["warnings"], found["counts"]["rows_disagreeing"]) == ([], [], 0)
    assert found["counts"]["fallback_share"] == pytest.approx(share, abs=error)


def test_the_command_reads_a_spreadsheets_file_with_repeats_and_later_pages(oasis, folder, tmp_path, monkeypatch):
    def second_page(run, number, buyer, lists):
        lists, shown = right(run, number, buyer, lists)
        return lists, shown[5:]

    log = log_of(folder, second_page, 400).rename(columns=str.upper)
    log["POSITION"] += 5
    log.iloc[[*range(len(log)), *range(100)]].to_csv(tmp_path / "log.csv", sep=";", index=False, encoding="utf-8-sig")
    monkeypatch.setattr(job, "MOST_ROWS", len(log) / 2)
    status, out, err = oasis("check", "--design", folder, "--served", tmp_path / "log.csv", "--out", tmp_path)
    counts = json.loads((tmp_path / "check.json").read_text())["counts"]
    assert (status, "a random sample" in out) == (0, True), err
    assert counts["rows_checked"] + counts["rows_not_sampled"] == len(log) + 100
    assert counts["rows_checked"] == pytest.approx(len(log) / 2, rel=0.15)

    twice = log_of(folder, right, 1000).assign(request="one")
    twice.to_csv(tmp_path / "log.csv", index=False)
    status, _, err = oasis("check", "--design", folder, "--served", tmp_path / "log.csv")
    assert (status, "partial_requests" in err) == (2, True)


def test_positions_from_0_and_a_missing_column_are_refused(spark, folder, tmp_path):
    log = log_of(folder, right, 50)
    with pytest.raises(InputError, match=r'"position" is no position.*The top is 1'):
        checked(spark, folder, log.assign(position=log.position - 1), tmp_path)
    with pytest.raises(InputError, match="position_treatment"):
        checked(spark, folder, log.drop(columns="position_treatment"), tmp_path)
