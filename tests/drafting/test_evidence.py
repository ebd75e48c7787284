"""`init` decides from the data, and asks where it cannot."""

import importlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from tests.support import write_table
from tests.warehouse import Warehouse

slow = pytest.mark.slow


@pytest.fixture
def drafts(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts" / "studies")
    return importlib.import_module("drafts")


def chosen(draft):
    edges = draft.config.edges
    return [edges.producer, edges.consumer, edges.time, *(arm.score for arm in draft.config.arms)]


def test_no_decoy_is_taken_for_a_member_a_time_or_a_score(drafts):
    rng = np.random.default_rng(5)
    found = {
        name: {drafts.outcome(*drafts.shaped(shape, rng)) for _ in range(5)} for name, shape in drafts.SHAPES.items()
    }
    assert set().union(*found.values()) == {"Right", "Asks"}
    assert (found["Usual names"], found["No column for the consumer"]) == ({"Right"}, {"Asks"})


def test_an_items_date_is_not_the_time_whatever_it_is_called(drafts):
    log, names = drafts.shaped(
        drafts.Shape(drafts.USUAL, (), (("published", "event_date"), ("time", "created_at"))), np.random.default_rng(0)
    )
    assert drafts.outcome(log, names) == "Right"


@slow
def test_a_search_log_with_no_consumer_gets_a_question_and_no_file(oasis, drafts, tmp_path):
    names = {"request": "srch_id", "item": "prop_id", "country": "visitor_location_country_id", "time": "date_time"}
    names |= {"destination": "srch_destination_id", "maker_country": "prop_country_id", "position": "position"}
    names |= {"price": "price_usd", "quality": "prop_review_score", "control": "prod_score", "treatment": "new_score"}
    log = drafts.make_log(np.random.default_rng(0))[list(names)].rename(columns=names)
    arguments = ["init", "--edges", write_table(log, tmp_path / "log.csv"), "--out", tmp_path / "feed.toml"]
    status, _, err = oasis(*arguments)
    said = " ".join(err.split())
    assert (status, (tmp_path / "feed.toml").exists()) == (2, False)
    assert "--set edges.consumer=COLUMN" in said
    assert "edges.producer" not in said
    assert f'"srch_id" ({log.srch_id.nunique():,} different in {len(log):,} rows, constant within a request' in said
    assert oasis(*arguments, "--set=edges.consumer=srch_id")[0] == 0
    config = api.load_config(tmp_path / "feed.toml")
    assert (config.edges.producer, [arm.score for arm in config.arms]) == ("prop_id", ["prod_score", "new_score"])


@slow
def test_a_news_log_has_the_articles_in_view_for_its_producers(spark, drafts, tmp_path):
    rows = drafts.make_log(np.random.default_rng(1))
    log = rows.groupby("request").agg(
        impression_time=("time", "first"),
        user_id=("consumer", "first"),
        session_id=("session", "first"),
        read_time=("intent", "first"),
        article_id=("item", "last"),
        article_ids_inview=("item", list),
        article_ids_clicked=("item", lambda items: list(items)[:1]),
    )
    log.rename_axis("impression_id").reset_index().to_parquet(tmp_path / "behaviors.parquet")
    draft = api.init(spark, tmp_path / "behaviors.parquet")
    assert chosen(draft) == ["article_ids_inview", "user_id", "impression_time", None, None]


LAYOUTS = {
    "structs": (
        lambda part: {"items": part[["author_id", "prod_score", "cand_score"]].to_dict("records"), "history": [1, 2]},
        ["items.author_id", "items.prod_score", "items.cand_score"],
    ),
    "parallel arrays": (
        lambda part: {
            "ids": list(part.author_id),
            "scores": {"prod": list(part.prod_score), "new": list(part.cand_score)},
        },
        ["ids", "scores.prod", "scores.new"],
    ),
    "maps": (
        lambda part: {
            f"{arm}_scores": dict(zip(part.author_id, part[f"{arm}_score"], strict=True)) for arm in ("cand", "prod")
        },
        ["cand_scores.key", "prod_scores.value", "cand_scores.value"],
    ),
}


@pytest.mark.parametrize("layout", ["structs", *(pytest.param(name, marks=slow) for name in list(LAYOUTS)[1:])])
def test_candidates_are_found_inside_each_request(spark, tmp_path, layout):
    nest, (producer, *scores) = LAYOUTS[layout]
    rows = Warehouse(200, 600).impressions().drop_duplicates(["viewer_id", "author_id"])
    lines = [
        json.dumps({"request_id": f"r{viewer}", "user": {"id": viewer, "country": "fr"}, **nest(part)})
        for viewer, part in rows.groupby("viewer_id")
    ]
    (tmp_path / "log.jsonl").write_text("\n".join(lines))
    assert chosen(api.init(spark, tmp_path / "log.jsonl")) == [producer, "user.id", None, *scores]


@slow
def test_the_other_tables_are_drafted_from_their_ids(spark, tmp_path):
    rows, rng = Warehouse(200, 600).impressions(), np.random.default_rng(0)
    rows = rows.assign(author_id="a" + rows.author_id.astype(str), viewer_id="v" + rows.viewer_id.astype(str))
    authors = rows.author_id.unique()
    tables = {
        "responses": pd.DataFrame({"who": authors, "posts": rng.poisson(3, len(authors)), "reply_rate": 0.5}),
        "traits": pd.DataFrame({"account": authors, "country": "fr", "posts_before": rng.poisson(3, len(authors))}),
        "feedback": pd.DataFrame(
            {"x": rows.viewer_id, "y": rows.author_id, "at": rows.shown_at, "likes": 1, "rank": 2}
        ),
        "served": rows[["viewer_id", "author_id"]].assign(variant="control", applied_factor=1.0),
    }
    paths = {name: write_table(table, tmp_path / f"{name}.csv") for name, table in tables.items()}
    edges = write_table(rows, tmp_path / "log.parquet")
    found = api.init(spark, edges, **paths).config.given()
    assert {name: found[name] for name in (*tables, "estimate")} == {
        "responses": {"member": "who"},
        "traits": {"member": "account"},
        "feedback": {"producer": "y", "consumer": "x", "time": "at", "values": ["likes"]},
        "served": {"arm": "variant", "boost": "applied_factor"},
        "estimate": {
            "metrics": ["posts", "reply_rate"],
            "aggregate": {"reply_rate": "mean"},
            "covariates": ["posts_before"],
        },
    }
    strangers = write_table(tables["responses"].assign(who="z" + authors), tmp_path / "others.csv")
    with pytest.raises(api.InputError, match=r"none has the ids of the edges.*--set responses.member=COLUMN"):
        api.init(spark, edges, responses=strangers)
