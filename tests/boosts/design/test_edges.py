import datetime as dt

import pandas as pd
import pytest
from chispa import assert_approx_df_equality

from oasis_spark import api
from oasis_spark.boosts.design.graph import read_graph
from oasis_spark.boosts.design.targets import exposure_targets
from oasis_spark.design.plan import Request
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.session import with_settings
from tests.support import SIX, SIX_INPUTS, config, spark_conf, write_table

AS_OF = dt.date(2026, 3, 9)


@pytest.fixture
def graph(spark):
    with Cache() as cache:
        yield lambda edges, settings, members=None: read_graph(
            Request(spark, edges, members, settings, AS_OF), cache, everything=True
        )


def test_scores_become_probabilities(spark, graph, tmp_path):
    (tmp_path / "e.csv").write_text(
        "producer,consumer,s0,Paid,alpha\na,b,1,true,1\nb,a,2,false,3\na,c,3,true,5\nc,c,9,true,1\n"
    )
    sql = "arms.1.score_sql=if(paid, s0, 0) * producer_degree / consumer_degree"
    found = graph(str(tmp_path / "e.csv"), config(sql, "edges.undirected=true", "edges.strength=alpha"))
    rows = [
        ("a", "b", 2.0, 1.0, 1.0),
        ("b", "a", 2.0, 0.5, 0.25),
        ("c", "a", 5.0, 0.5, 0.75),
        ("a", "c", 5.0, 1.0, 1.0),
    ]
    expected = spark.createDataFrame(rows, "producer string, consumer string, strength double, p_0 double, p_1 double")
    ours = found.edges.select(expected.columns)
    assert_approx_df_equality(ours, expected, 1e-12, ignore_row_order=True, ignore_nullable=True)
    assert [getattr(found.counts, key) for key in ("rows_read", "self_loops", "rows_merged", "edges")] == [4, 1, 2, 4]


def test_a_bipartite_graph_keeps_its_sides_apart(spark, graph):
    found = graph(
        spark.createDataFrame([(7, 7, 1, 1), (7, 8, 1, 1)], ["producer", "consumer", "s0", "s1"]),
        config("edges.bipartite=true"),
    )
    assert sorted(row.member for row in found.members.collect()) == ["c:7", "c:8", "p:7"]
    assert sorted(found.edges.select("producer", "consumer", "consumer_degree").collect()) == [(7, 7, 1), (7, 8, 1)]


def test_pilot_targets_scale_up_the_arms_own_consumers(spark, graph):
    rows = pd.read_csv(SIX / "edges.csv")
    treated = rows.consumer.isin([2, 6])
    rows = rows.assign(s0=rows.control_score.mask(treated), s1=rows.treatment_score.where(treated))
    found = graph(
        spark.createDataFrame(rows),
        config("compensation.targets=pilot", "arms.0.name=control", "arms.1.name=treatment"),
        str(SIX / "members.csv"),
    )
    [producers] = exposure_targets(found, Cache()).producers.collect(lambda shard: shard["producers"])
    targets = {row["producer"]: row["target"] for row in producers.to_pylist()}
    # Each arm has a third of the members. Producer 1 has all of consumer 5, and producer 5 a quarter of consumer 1.
    assert targets == pytest.approx({1: 3.0, 5: 0.75, 2: 0.0, 6: 0.0})


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_only_the_windows_partitions_are_read(graph, tmp_path, kind):
    for day in (1, 2, 8, 9):
        file = tmp_path / f"day=2026-03-0{day}" / f"part.{kind}"
        file.parent.mkdir()
        getattr(pd.DataFrame({"producer": [day], "consumer": [0], "s0": 1, "s1": 1}), f"to_{kind}")(file, index=False)
        if day in (1, 9):
            file.write_bytes(b"\0\0damaged")
    assert {row.member for row in graph(str(tmp_path), config("edges.time=day")).members.collect()} == {"0", "2", "8"}


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/Los_Angeles"])
def test_folders_named_by_a_time_are_in_utc_whatever_the_sessions_zone(spark, graph, tmp_path, zone):
    for k, time in enumerate(["01 23%3A00", "02 00%3A00", "08 23%3A00", "09 00%3A00"], 1):
        rows = pd.DataFrame({"producer": [k], "consumer": 0, "s0": 1, "s1": 1})
        write_table(rows, tmp_path / f"t=2026-03-{time}%3A00" / "part.parquet")
    with spark_conf(spark, session_timeZone=zone):
        for source in (str(tmp_path), spark.read.parquet(str(tmp_path))):
            assert {row.member for row in graph(source, config("edges.time=t")).members.collect()} == {"0", "2", "3"}


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_folders_named_in_local_time_are_read_a_day_beyond_the_window(graph, tmp_path, kind):
    # The window is 2 to 8 March in UTC. West of Greenwich its first hours are filed under 1 March.
    logged = {
        "02-28": [],
        "03-01": [(1, "03-01 23:00"), (2, "03-02 01:00")],
        "03-05": [(5, "03-05 12:00")],
        "03-09": [(8, "03-08 23:00"), (9, "03-09 01:00")],
        "03-10": [],
    }
    for day, rows in logged.items():
        file = tmp_path / f"day=2026-{day}" / f"part.{kind}"
        file.parent.mkdir()
        frame = pd.DataFrame(rows, columns=["producer", "t"]).assign(consumer=0, s0=1, s1=1)
        if rows:
            getattr(frame.assign(t="2026-" + frame.t), f"to_{kind}")(file, index=False)
        else:
            file.write_bytes(b"\0\0damaged")
    found = graph(str(tmp_path), config("edges.time=t", "edges.partition=day"))
    assert {row.member for row in found.members.collect()} == {"0", "2", "5", "8"}


def test_times_from_pandas_are_read_and_a_damaged_file_is_named(spark, graph, tmp_path):
    times = pd.to_datetime(["2026-03-01 23:59:59", "2026-03-02 00:00:00", "2026-03-09 00:00:00"])
    pd.DataFrame({"producer": [1, 2, 3], "consumer": 0, "s0": 1, "s1": 1, "t": times}).to_parquet(
        tmp_path / "1.parquet"
    )
    with with_settings(spark, {"spark.sql.legacy.parquet.nanosAsLong": "true"}):  # as the oasis command has it
        counts = graph(str(tmp_path), config("edges.time=t")).counts
    assert (counts.edges, counts.rows_outside_window) == (1, 2)
    (tmp_path / "2.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(api.InputError, match=r"2\.parquet: cannot be read"):
        api.dry_run(spark, tmp_path, config())


@pytest.mark.slow
def test_a_producer_and_a_consumer_with_a_million_edges_each(spark, graph):
    ends = "if(id % 2 = 0, -1, id) producer", "if(id % 2 = 0, id, -2) consumer"
    found = graph(spark.range(2 * 10**6).selectExpr(*ends, "1 s0", "0 s1"), config())
    into_hub = "consumer = -2 and consumer_degree = 1e6 and p_0 = 1e-6 and p_1 = 1e-6"
    counts = found.edges.selectExpr(f"count_if({into_hub})", "count_if(producer = -1 and p_0 = 1)").first()
    assert (*counts, found.size) == (10**6, 10**6, 2 * 10**6 + 2)


def test_every_fault_is_reported_at_once_and_nothing_is_published(oasis, tmp_path):
    lines = [
        "producer,consumer,control_score,treatment_score",
        "17,4,-2,1",
        "18,4,-3,1",
        ",4,1,1",
        "1,2,1,",
        "1,3,many,1",
        "1,5,1e999,1",
        "1,6",
        *["1,7,1,1"] * 5,
    ]
    (tmp_path / "e.csv").write_text("\n".join(lines))
    (tmp_path / "m.csv").write_text("member,group,arm\n1,measured,nope\n2,odd,\n3,rest,\n3,pool,\n")
    status, out, err = oasis(
        "design",
        "--config",
        SIX / "experiment.toml",
        "--edges",
        tmp_path / "e.csv",
        "--members",
        tmp_path / "m.csv",
        "--out",
        tmp_path / "x",
    )
    assert (status, out) == (2, "")
    assert "Traceback" not in err
    assert not (tmp_path / "x").exists()
    for message in [
        'column "control_score" is negative in 2 rows (first: producer 17, consumer 4',
        *(
            '"producer" is empty in 1 row',
            '"treatment_score" has no value in 1 row',
            "not a finite number in 1 row",
            "NaN or infinite in 1 row",
        ),
        *("has 2 fields where 4", "is not an arm", "is not a group", "rows disagree"),
    ]:
        assert message in err
    assert err.count("Error:") == 9


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["arms.1.score=s11", "edges.strength=w"], 'no column "w"(.|\n)*no column "s11".*Did you mean "s1"'),
        (["arms.1.score_sql=nope + 1"], "is not valid.*nope"),
        (["arms.1.score_sql=1; drop table x"], "is not valid"),
        (["arms.1.score_sql=sum(s0)"], "is not valid"),
        (["arms.1.score_sql=rand()"], "from one run to the next"),
        (["edges.time=t"], "no edges in the window from 2026-03-02"),
        (["arms.1.measured=1e-9"], 'arm "a1" has no measured members'),
        (["compensation.share=1e-9", 'accept=["arms_identical"]'], "Nobody is compensating"),
    ],
)
def test_impossible_settings_are_refused(spark, overrides, message):
    edges = spark.range(100).selectExpr("id producer", "id + 1 consumer", "1 s0", "2 s1", "date'2026-03-09' t")
    with pytest.raises(api.InputError, match=message):
        api.dry_run(spark, edges, config(*overrides), as_of=AS_OF)


@pytest.mark.smoke
@pytest.mark.parametrize("ansi", ["true", "false"])
def test_dividing_by_zero_in_score_sql_is_bad_input_in_either_sql_mode(spark, graph, ansi):
    edges = spark.range(3).selectExpr("id producer", "id + 1 consumer", "id s0")
    with spark_conf(spark, ansi_enabled=ansi), pytest.raises(api.InputError, match='score_sql of arm "a1"'):
        graph(edges, config("arms.1.score_sql=1 / s0"))


def test_a_dry_run_sizes_the_problem_and_writes_nothing(oasis, tmp_path):
    status, out, _ = oasis("design", *SIX_INPUTS, "--dry-run", "--out", tmp_path / "x")
    assert status == 0
    assert "2 variables for 2 producers" in out
    assert not (tmp_path / "x").exists()
