"""Who an id is, and the warnings when that is in doubt."""

import uuid

import pandas as pd
import pytest

from oasis_spark import api
from tests.support import codes, config, write_table

NUMBERS = range(400)
TEXTS = [str(uuid.uuid5(uuid.NAMESPACE_URL, str(k))) for k in NUMBERS]


def ring(producers, consumers=None):
    """Each member is shown the next three."""
    consumers = consumers or producers
    pairs = [(producers[(k + step) % 400], consumers[k]) for k in NUMBERS for step in (1, 2, 3)]
    return pd.DataFrame(pairs, columns=["producer", "consumer"]).assign(s0=0.5, s1=1.5)


@pytest.mark.parametrize(
    ("ids", "name", "message"),
    [
        ([uuid.UUID(text).bytes for text in TEXTS], "e.parquet", "is bytes and not text.*ranker hashes"),
        ([f"{10**18 + k * 10**12:.5E}" for k in NUMBERS], "e.csv", r"rounded number.*1\.0\d+E\+18"),
        ([f"{10**18 + k * 10**3 + 128}.0" for k in NUMBERS], "e.csv", "rounded number"),
        (["-1E+18", *TEXTS[1:]], "e.parquet", "rounded number"),
        (["\\N", *TEXTS[1:]], "e.json", "is empty"),
    ],
    ids=["bytes", "scientific", "long floats", "negative", "null marker"],
)
def test_ids_that_cannot_be_the_rankers_are_refused(spark, tmp_path, ids, name, message):
    with pytest.raises(api.InputError, match=message):
        api.dry_run(spark, write_table(ring(ids), tmp_path / name), config())


def test_text_stored_as_bytes_and_a_frame_of_nothing_but_text_read_as_their_clean_twin(spark, tmp_path):
    settings = config("arms.1.score_sql=if(paid, s1 * 2, s0)")
    clean = ring(TEXTS).assign(paid=[True, False] * 600)
    expected = api.dry_run(spark, spark.createDataFrame(clean), settings)
    as_bytes = write_table(clean.assign(producer=clean.producer.str.encode("utf-8")), tmp_path / "e.parquet")
    as_text = spark.createDataFrame(clean.astype(str).replace({"True": "t", "False": "f"}))
    assert not codes(expected)
    assert all(api.dry_run(spark, edges, settings) == expected for edges in (as_bytes, as_text))


def test_two_sides_that_spell_ids_differently_are_refused(oasis, tmp_path):
    edges = write_table(ring(TEXTS, [text.upper() for text in TEXTS]), tmp_path / "e.csv")
    (tmp_path / "e.toml").write_text('name = "x"\n[[arms]]\nname = "a"\n[[arms]]\nname = "b"\n')
    status, _, err = oasis("design", "--config", tmp_path / "e.toml", "--edges", edges, "--dry-run")
    assert status == 2
    assert "the ids on both sides number 0" in err
    assert "400 of its ids differ from another" in err


def test_members_that_match_no_edge_and_a_cluster_named_like_a_member_are_warned_of(spark, tmp_path):
    members = pd.DataFrame({"member": [f"u{k}" for k in NUMBERS], "cluster": ["7", *TEXTS[1:]]})
    found = api.dry_run(
        spark,
        spark.createDataFrame(ring(NUMBERS)),
        config('accept=["ids_barely_shared", "arms_identical"]'),
        members=write_table(members, tmp_path / "m.csv"),
    )
    assert codes(found) == ["ids_barely_shared", "arms_identical", "cluster_named_like_member"]
    assert "to 1 member whose id is also a cluster's name (first: 7)" in found["warnings"][2]["message"]
