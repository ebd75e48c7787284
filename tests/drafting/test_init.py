"""`init` on logs of several shapes. What it writes must pass a dry run."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.config import Edges
from oasis_spark.drafting import survey
from oasis_spark.drafting.arms import intervals, takes_whole_consumers
from oasis_spark.drafting.draft import Draft, to_text
from oasis_spark.tables.likely import likely_id
from oasis_spark.tables.text.sniff import Expect, sniff
from tests.support import codes, edge_frame, uneven_graph, uniform_hash, write_table
from tests.warehouse import Warehouse

slow = pytest.mark.slow


def impressions():
    return Warehouse(200, 600).impressions()


def drafted(spark, rows, path, **options):
    """The draft, and its dry run from the file that was written."""
    edges, out = (rows if path is None else write_table(rows, path)), (path or rows).with_name("feed.toml")
    draft = api.init(spark, edges, out=out, **options)
    assert api.load_config(out) == draft.config
    return draft, api.dry_run(spark, edges, out, as_of=draft.as_of)


def test_candidates_that_differ_and_logits_among_other_columns(spark, tmp_path):
    rows = impressions().query("shown_at >= '2026-02-26'").reset_index(drop=True)
    rows = rows.assign(post_id=rows.index, position=rows.index % 9, dwell_seconds=1.5, author_signup_date="2020-01-01")
    rows["cand_score"] = np.log(rows.cand_score).where(rows.index % 4 > 0)
    draft, dry = drafted(spark, rows.rename(columns={"cand_score": 'new "`logit`"'}), tmp_path / "log.parquet")
    edges = draft.config.edges
    assert (edges.producer, edges.consumer, edges.time, edges.window_days) == ("author_id", "viewer_id", "shown_at", 4)
    assert (edges.bipartite, edges.missing_score, draft.config.compensation.targets) == (True, "zero", "full")
    assert [arm.score or arm.score_sql for arm in draft.config.arms] == ["prod_score", 'exp(`new "``logit``"`)']
    assert f"{dry['new_edges']['share']:.0%} of the last days' exposure" in draft.text
    assert "left out: position, dwell_seconds" in " ".join(draft.questions)
    assert codes(dry) == []


@slow
def test_a_pilot_by_our_hash_gets_its_shares_back_from_a_sample(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 12_000)
    rows = impressions()
    u = uniform_hash("pilot", "c:" + rows.viewer_id.astype(str))
    is_treated = (u >= 0.3) & (u < 0.5) & (rows.shown_at >= "2026-02-25")
    rows = rows.assign(
        prod_score=rows.prod_score.where(~is_treated, 0), cand_score=rows.cand_score.where(is_treated, 0)
    )
    draft, dry = drafted(spark, rows, tmp_path / "log.parquet", overrides=["name=pilot"])
    assert [(arm.measured, arm.shadow) for arm in draft.config.arms] == [(0.15, 0.15), (0.1, 0.1)]
    assert (draft.config.compensation.targets, draft.config.edges.window_days, draft.members) == ("pooled", 5, None)
    assert codes(dry) == []


@slow
def test_a_pilot_with_one_score_and_its_own_assignment_gets_a_table_of_groups(spark, tmp_path):
    rows = edge_frame(uneven_graph(900, 0, arms=2))
    is_treated = rows.consumer % 4 == 0
    rows = rows.assign(variant=np.where(is_treated, "two-tower", "prod"), score=rows.s1.where(is_treated, rows.s0))
    rows = rows[["producer", "consumer", "variant", "score"]].rename(columns={"producer": "src", "consumer": "dst"})
    draft, dry = drafted(spark, rows, tmp_path / "log.csv")
    assert (draft.config.arm_names, draft.config.edges.bipartite) == (["prod", "two-tower"], False)
    members = pd.read_parquet(draft.config.members.table).astype({"member": int})
    consumers = members[members.member.isin(rows.dst)]
    assert ((consumers.arm == "two-tower") == (consumers.member % 4 == 0)).all()
    for sizes in dry["groups"]["arms"].values():
        assert list(sizes.values()) == pytest.approx([900 / 8] * 2, rel=0.25)


@slow
def test_a_file_with_no_header_and_no_treatment_says_what_it_cannot_tell(spark, tmp_path):
    rows, path = impressions(), tmp_path / "ratings.dat"
    lines = rows.author_id.map("{:05}".format) + "::" + rows.viewer_id.astype(str) + "::" + rows.prod_score.astype(str)
    path.write_text("\n".join(lines))
    with pytest.raises(api.InputError, match=r'"column 1".*"column 2".*--set edges.producer=COLUMN'):
        api.init(spark, path)
    draft = api.init(spark, path, overrides=["edges.producer=column 1", "edges.consumer=column 2"])
    for question in ("When was each row logged?", "Where are the new ranker's scores?"):
        assert question in " ".join(draft.questions)
    with pytest.raises(api.InputError, match="arms_identical"):
        api.dry_run(spark, path, draft.config)


def test_init_replaces_no_file_and_writes_none_for_a_table_that_it_cannot_use(oasis, tmp_path):
    edges, mine = write_table(pd.DataFrame({"viewer_id": [1], "score": [0.5]}), tmp_path / "e.parquet"), tmp_path / "a"
    mine.write_text("mine")
    assert oasis("init", "--edges", edges, "--out", mine)[0] == 2
    assert mine.read_text() == "mine"
    status, _, err = oasis("init", "--edges", edges, "--out", tmp_path / "new.toml")
    assert (status, (tmp_path / "new.toml").exists()) == (2, False)
    assert "--set edges.producer=COLUMN" in err


def test_a_header_is_found_by_names_that_are_likely_to_be_ids():
    text = b"Details,,\nviewer_id, author_id, score\n1, ann, 0.5\n2, bo, 0.25\n"
    dialect = sniff(text, True, Expect("edges", ("producer", "consumer"), Edges(), guessing=True))
    assert dialect.names == ("viewer_id", "author_id", "score")


def test_a_columns_name_stays_text_in_the_file():
    name, draft = 'a"\nname = "x\x7f\\', Draft(questions=["b\nname = 'y'"])
    draft.set("edges.producer", name, f"Since {name}")
    draft.set("name", "n")
    draft.set("estimate.aggregate", {name: "max"})
    assert tomllib.loads(to_text(draft, "Opening", "oasis \n[edges]")) == draft.settings


@pytest.mark.parametrize(
    ("names", "producer", "consumer"),
    [
        (["post_id", "user_id", "author_id", "author_score"], "author_id", "user_id"),
        (["authorUserId", "userId"], "authorUserId", "userId"),
        (["Buyer ID", "listing_id"], "listing_id", "Buyer ID"),
        (["src", "dst"], "src", "dst"),
        (["a", "user_age", "user_country_id", "seller_region_id"], None, None),
        (["article_ids_inview", "user.id"], "article_ids_inview", "user.id"),
    ],
)
def test_columns_of_ids_are_guessed_from_their_names(names, producer, consumer):
    assert (likely_id("producer", names), likely_id("consumer", names)) == (producer, consumer)


@pytest.mark.parametrize("mean_rows", [2, 30])
def test_a_pilots_gaps_are_told_from_scattered_ones(mean_rows):
    rng = np.random.default_rng(0)
    rows = 1 + rng.poisson(mean_rows, 2_000)
    assert not any(takes_whole_consumers(rows, rng.binomial(rows, share)) for share in (0.05, 0.3, 0.9, 1))
    assert all(takes_whole_consumers(rows, rows * (rng.random(2_000) < share)) for share in (0.2, 0.5))


def test_intervals_are_found_only_if_the_arms_fill_them():
    rng = np.random.default_rng(0)
    u = rng.random(5_000)
    arm = np.select([u < 0.14, u < 0.21, u < 0.3], [0, 1, 2], 0)
    assert intervals(u, arm, 3) == [0.14, 0.07, 0.09]
    assert intervals(u, rng.permutation(arm), 3) is None
