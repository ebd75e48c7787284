"""`check` on the logs of rankers with planted mistakes. The ranker here shares no code with the product."""

import datetime as dt
import json
import re
import shutil
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xxhash

from oasis_spark import api
from oasis_spark.boosts.check import Example, Group, explain_groups
from oasis_spark.checking.mistakes import Seen, likely_slip
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import utc_minute
from tests.support import FORMAT_1, config, edge_frame, repeat_run, spark_conf, uneven_graph, uniform_hash, write_table

DAYS = ["2026-01-05", "2026-01-08"]
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def folder(spark, tmp_path_factory):
    """Two runs, each from its own part of a graph whose id columns are not named as ours."""
    folder = tmp_path_factory.mktemp("experiment")
    own = ["edges.producer=author", "edges.consumer=viewer", "compensation.new_edges=true", "solver.method=projection"]
    for day, rows in zip(DAYS, [pairs().iloc[::2], pairs().iloc[::3]], strict=True):
        api.design(spark, spark.createDataFrame(rows), config(*own), as_of=day, out=folder)
    return folder


def pairs():
    return edge_frame(uneven_graph(500, 0, arms=2)).rename(columns={"producer": "author", "consumer": "viewer"})


@dataclass
class Ranker:
    run: str = DAYS[1]
    salt: str = "test"
    pool: float = 0.7
    pick: object = lambda pair, producer: pair.fillna(producer)

    def log(self, folder, time="2026-01-09 12:00"):
        rows = pairs()[["author", "viewer"]].astype(str)
        u = uniform_hash(self.salt, rows.viewer)
        pair = pd.read_parquet(folder / self.run / "boosts").set_index(["producer", "consumer"]).boost
        producer = pd.read_parquet(folder / self.run / "producer_boosts").set_index("producer").boost
        factor = self.pick(pd.Series(pd.MultiIndex.from_frame(rows).map(pair)), rows.author.map(producer)).fillna(1)
        arm = np.where((u >= 0.2) & (u < 0.4), "a1", "a0")
        return rows.assign(arm=arm, boost=factor.where(u >= self.pool, 1).astype("float32"), at=pd.Timestamp(time))


def checked(spark, design, log, **options):
    return api.check(spark, design, spark.createDataFrame(log), **options).findings


def test_a_right_ranker_passes_through_a_redesign_and_a_late_one_does_not(oasis, folder, tmp_path):
    early = Ranker(DAYS[0])
    logs = [early.log(folder, time) for time in ("2026-01-04 23:59", "2026-01-07 23:59", "2026-01-08 05:59")]
    served = write_table(pd.concat([*logs, Ranker().log(folder, "2026-01-08 04:30")]), tmp_path / "served.csv")
    status, out, err = oasis("check", "--design", folder, "--served", served, "--out", tmp_path)
    counts, size = json.loads((tmp_path / "check.json").read_text())["counts"], len(pairs())
    differ = int((logs[0].boost != Ranker().log(folder).boost).sum())
    assert status == 0, err
    assert f"All {3 * size:,} rows agree" in out
    assert (counts["rows_left_out"], counts["rows_in_grace"]) == (size, differ)

    status, _, err = oasis("check", "--design", folder, "--served", served, "--set", "served.grace_hours=5")
    assert status == 2
    assert f"{differ:,} rows, from 2026-01-08 05:59 to 2026-01-08 05:59 UTC (stale_run)" in err
    assert "the run of 2026-01-05" in err


MISTAKES = [
    ("wrong_assignment", Ranker(salt="another")),
    ("producer_boosts_ignored", Ranker(pick=lambda pair, producer: pair)),
    pytest.param("boosts_outside_pool", Ranker(pool=0.0), marks=slow),
    pytest.param("factor_applied_twice", Ranker(pick=lambda pair, producer: pair.fillna(producer) ** 2), marks=slow),
    pytest.param("factor_applied_twice", Ranker(pick=lambda pair, producer: pair.fillna(1) * producer), marks=slow),
    pytest.param("pair_boosts_ignored", Ranker(pick=lambda pair, producer: producer), marks=slow),
    pytest.param("boosts_not_applied", Ranker(pool=1.0), marks=slow),
    pytest.param("factor_rounded", Ranker(pick=lambda pair, producer: pair.fillna(producer).round(2)), marks=slow),
    pytest.param("wrong_factor", Ranker(pick=lambda pair, producer: pair.fillna(producer) * 1.37), marks=slow),
]


@pytest.mark.parametrize(("code", "ranker"), MISTAKES)
def test_each_mistake_is_named_with_its_count_and_an_example(spark, folder, code, ranker):
    log, right = ranker.log(folder), Ranker().log(folder)
    wrong = log[(log.arm != right.arm) | ~np.isclose(log.boost, right.boost, rtol=1e-5, atol=1e-6)]
    mistakes = checked(spark, folder, log)["mistakes"]
    assert mistakes[0]["code"] == code
    assert sum(each["rows"] for each in mistakes) == len(wrong)
    assert mistakes[0]["rows"] >= (0.9 if code == "wrong_factor" else 1) * len(wrong)
    example = mistakes[0]["examples"][0]
    [row] = wrong.index[(wrong.viewer == example["consumer"]) & (wrong.author == example["producer"])]
    assert (example["designed_arm"], example["designed_boost"]) == (right.arm[row], pytest.approx(right.boost[row]))


def respelt(log, change):
    """The log of a ranker that spells a third of the consumers' ids otherwise, and then does all else right."""
    ids = log.viewer.where(log.viewer.astype(int) % 3 > 0, log.viewer.map(change))
    u = uniform_hash("test", ids)
    arm = np.where((u >= 0.2) & (u < 0.4), "a1", "a0")
    is_same = ids == log.viewer
    return log.assign(viewer=ids, arm=arm, boost=log.boost.where(is_same, 1))[is_same | (u < 0.7)]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ("user:{}".format, "with another prefix"),
        pytest.param(lambda own: own.zfill(8), "with other leading zeros", marks=slow),
        pytest.param("-".join, "with other separators", marks=slow),
        pytest.param(lambda own: f"{int(own) * 7919:x}-ffff", "none of the design's", marks=slow),
    ],
)
def test_ids_that_are_not_the_designs_fail_though_every_row_agrees(spark, folder, change, named):
    [mistake] = checked(spark, folder, respelt(Ranker().log(folder), change))["mistakes"]
    assert named in mistake["message"]


@slow
def test_newcomers_are_no_mistake(spark, folder):
    assert checked(spark, folder, respelt(Ranker().log(folder), lambda own: str(int(own) + 500)))["mistakes"] == []


@slow
def test_a_sample_that_tests_too_little_does_not_pass(oasis, folder, tmp_path):
    log = Ranker().log(folder)
    samples = {
        "boost": log[log.boost == 1],
        "a1": log[log.arm == "a0"],
        DAYS[1]: Ranker(DAYS[0]).log(folder, "2026-01-06"),
    }
    for untested, rows in samples.items():
        status, out, err = oasis("check", "--design", folder, "--served", write_table(rows, tmp_path / "served.csv"))
        assert status == 2
        assert re.search(f"no row that tests [^.]*{untested}", " ".join((out + err).split())), out + err


@slow
def test_one_runs_folder_needs_no_time_and_still_shows_a_stale_or_early_run(spark, folder):
    for given, served, code in ((DAYS[1], DAYS[0], "stale_run"), (DAYS[0], DAYS[1], "run_served_early")):
        log = Ranker(served).log(folder).drop(columns="at")
        assert [each["code"] for each in checked(spark, folder / given, log)["mistakes"]] == [code]


@slow
def test_two_mistakes_are_both_named_and_since_leaves_earlier_rows_out(spark, folder):
    twice = Ranker(pick=lambda pair, producer: pair.fillna(producer) ** 2).log(folder, "2026-01-09 10:00")
    log = pd.concat([Ranker(salt="x").log(folder, "2026-01-09 09:59"), twice, twice.head(3).assign(arm="B")])
    found = checked(spark, folder, log, since="2026-01-09T11:00+01:00")
    assert [each["code"] for each in found["mistakes"]] == ["factor_applied_twice", "unknown_arm"]


def test_a_sample_that_could_show_no_mistake_says_so(spark):
    members = pd.read_parquet(next((FORMAT_1 / "experiment").glob("2*/members")))
    log = pd.DataFrame({"consumer": members.member[members.group == "rest"], "producer": "1", "arm": "A0", "boost": 1})
    found = checked(spark, max((FORMAT_1 / "experiment").glob("2*")), log)
    assert found["mistakes"] == []
    assert 'arm "a1", or a factor from boosts/' in found["warnings"][0]["message"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda log: log.drop(columns="at"), "served.time"),
        (lambda log: log.rename(columns={"author": "creator_id"}), 'served.producer, most likely as "creator_id"'),
        (lambda log: log.assign(boost=-1.0), '"boost" is negative'),
        (lambda log: log.assign(at=pd.Timestamp("2025-12-01")), "has no row to check"),
    ],
)
def test_a_log_that_cannot_be_checked_is_refused(spark, folder, change, words):
    with pytest.raises(api.InputError, match=words):
        checked(spark, folder, change(Ranker().log(folder).head(20)))


def arm_by(hashed):
    return int(0.2 <= (hashed >> 11) / 2**53 < 0.4)


@pytest.mark.parametrize(
    ("words", "hash_of"),
    [
        ("seed 0", lambda text: xxhash.xxh64_intdigest(text)),
        ("XXH3", lambda text: xxhash.xxh3_64_intdigest(text, 42)),
        ("colon", lambda text: xxhash.xxh64_intdigest(text.replace(b":", b""), 42)),
        ("UTF-8", lambda text: xxhash.xxh64_intdigest(text.decode().encode("latin-1"), 42)),
        ("were not running", lambda text: 0),
        ("the salt or the hash", lambda text: xxhash.xxh64_intdigest(b"other" + text, 42)),
    ],
)
def test_a_wrong_hash_is_told_from_the_arms_that_it_gave(words, hash_of):
    manifest = Manifest.model_validate_json(next((FORMAT_1 / "experiment").glob("2*/manifest.json")).read_text())
    manifest = manifest.model_copy(update={"settings": config().recorded()})
    wrong, right = [], []
    for consumer in (f"{'zoë' if k % 4 else 'ann'}{k}" for k in range(400)):
        text = f"test:{consumer}".encode()
        designed, logged = arm_by(xxhash.xxh64_intdigest(text, 42)), arm_by(hash_of(text))
        (right if designed == logged else wrong).append(Seen(consumer, 2 * designed, logged))
    assert words in likely_slip(wrong, right, manifest)


def test_a_few_rows_in_the_wrong_arm_do_not_take_the_blame_for_another_mistake():
    example = Example(consumer="1", producer="2", time=None, arm="a", boost=1, designed_arm="a", designed_boost=2)
    ignored = Group(
        frozenset({"other_group", "producer_boosts_ignored", "boosts_not_applied"}),
        None,
        None,
        500,
        None,
        None,
        example,
    )
    stray = replace(ignored, suspects=frozenset({"wrong_assignment"}), rows=40)
    assert explain_groups([stray, ignored]) == {"producer_boosts_ignored": [ignored], "wrong_assignment": [stray]}


def test_times_in_any_spelling_are_read_to_the_minute(spark):
    moment = dt.datetime(2026, 3, 24, 17, 5, 30, tzinfo=dt.UTC)
    seconds, minute = int(moment.timestamp()), int(moment.timestamp()) // 60
    texts = ["2026-03-24T17:05:30Z", "2026-03-24 17:05:30.25", "2026-03-25T02:35+09:30", "3/24/2026 5:05 PM"]
    texts += [
        "2026-03-24 10:05:00 America/Los_Angeles",
        "20260324170530",
        "202603241705",
        f"{seconds}",
        f"{seconds}123",
    ]
    expected = dict.fromkeys(texts, minute) | {"2026032417": minute - 5, "2026-03-24 12:05 AM": minute - 17 * 60}
    expected |= dict.fromkeys(["2026-03-24", "20260324"], minute - 17 * 60 - 5)
    typed = f"timestamp_seconds({seconds}) as instant, timestamp_ntz'2026-03-24 17:05:30' as wall, {seconds}000L as ms"
    with spark_conf(spark, session_timeZone="Asia/Tokyo"):
        frame = spark.sql(f"select explode(array({', '.join(map(repr, expected))})) as text, {typed}")
        table = InputTable.of(frame, "served", "served")
        rows = table.frame.select("text", *(utc_minute(table, name, "mdy").column for name in frame.columns)).collect()
    assert {row[0]: row[1] for row in rows} == expected
    assert rows[0][2:] == (minute, minute, minute)


@slow
def test_a_year_of_runs_is_checked(spark, folder, tmp_path):
    dates = repeat_run(shutil.copytree(folder / DAYS[1], tmp_path / DAYS[1]), 104)
    found = checked(spark, tmp_path, Ranker().log(tmp_path, time=f"{dates[-1]} 12:00"))
    assert (found["runs"], found["mistakes"]) == ([str(dates[-1])], [])
