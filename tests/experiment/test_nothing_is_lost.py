"""Only what we wrote is replaced, the last copy is never deleted, and a failing store is not blamed on the user."""

import shutil

import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.api.results import PROFILE
from oasis_spark.errors import StoreError
from oasis_spark.experiment.results import ResultsFolder
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.runtime.store import replace_table
from tests.support import FORMAT_1, SIX, SIX_INPUTS, config, forbidden, write_table

THEIRS = pd.DataFrame({"member": ["1"], "cluster": ["mine"]})


@pytest.mark.parametrize("beside_a_profile", [False, True])
def test_profile_leaves_a_folder_of_clusters_that_it_did_not_write(spark, tmp_path, beside_a_profile):
    file = write_table(THEIRS, tmp_path / "clusters" / ("mine.parquet" if beside_a_profile else "part-0.parquet"))
    if beside_a_profile:
        ResultsFolder.open(ArrowStore(), str(tmp_path), PROFILE).publish({"report.html": b"", "profile.json": b"{}"})
    with pytest.raises(api.InputError, match="is not an earlier profile's"):
        api.profile(spark, SIX / "edges.csv", SIX / "experiment.toml", out=tmp_path)
    assert file.exists()


def test_assign_leaves_a_table_that_has_more_than_an_assignment(spark, tmp_path):
    members = spark.range(20).toDF("member")
    file = write_table(
        api.assign(spark, members, config()).toPandas().assign(note="x"), tmp_path / "members/part-0.parquet"
    )
    with pytest.raises(api.InputError, match="is not an earlier assignment"):
        api.assign(spark, members, config(), out=tmp_path)
    assert file.exists()


class Failing(ArrowStore):
    def __init__(self, renames):
        self.renames = iter(renames)

    def rename(self, source, target):
        if not next(self.renames, True):
            raise OSError("the store is down")
        super().rename(source, target)


@pytest.mark.parametrize("renames", [[False], [True, False], [True, False, False]])
def test_a_rename_that_fails_keeps_both_tables(spark, tmp_path, renames):
    write_table(THEIRS, tmp_path / "t" / "part-0.parquet")
    with pytest.raises(StoreError, match="the store is down") as caught:
        replace_table(Failing(renames), spark.createDataFrame(THEIRS.assign(cluster="new")), str(tmp_path / "t"))
    assert sorted(pd.read_parquet(folder).cluster[0] for folder in tmp_path.iterdir()) == ["mine", "new"]
    assert all(str(folder) in str(caught.value) for folder in tmp_path.iterdir())
    assert (tmp_path / "t").exists() == (len(renames) < 3)


def test_a_manifest_that_cannot_be_read_is_not_called_damaged(oasis, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")
    manifest = folder / "2026-03-05" / "manifest.json"
    manifest.unlink()
    manifest.mkdir()  # it exists, and reading it fails in the file system
    status, _, err = oasis("status", folder)
    assert status == 1
    assert "could not be read" in err
    assert "Is a directory" in err
    assert "damaged" not in err
    assert "Traceback" not in err


@pytest.mark.parametrize("mode", [0o000, 0o600])
@pytest.mark.parametrize("command", ["status", "estimate", "design"])
def test_a_run_that_cannot_be_entered_is_not_taken_for_absent(oasis, tmp_path, command, mode):
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")
    arguments = {
        "status": [folder],
        "estimate": ["--design", folder, "--responses", FORMAT_1 / "responses.csv", "--out", tmp_path / "out"],
        "design": [*SIX_INPUTS, "--out", folder],
    }
    with forbidden(folder / "2026-03-05", mode):
        status, _, err = oasis(command, *arguments[command])
    assert status == 2
    assert "2026-03-05/manifest.json: cannot be opened" in err
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("table", ["2026-03-02/members", "2026-03-05/edges"])
@pytest.mark.parametrize("fault", ["lost", "doubled", "all lost"])
def test_a_readout_notices_a_file_that_a_run_has_lost_or_doubled(oasis, tmp_path, table, fault):
    folder = shutil.copytree(FORMAT_1 / "experiment", tmp_path / "experiment")
    file = min((folder / table).glob("*.parquet"))
    if fault == "doubled":
        shutil.copy(file, file.with_name("copy.parquet"))
    else:
        file.unlink() if fault == "lost" else shutil.rmtree(file.parent)
    out = tmp_path / "out"
    status, _, err = oasis("estimate", "--design", folder, "--responses", FORMAT_1 / "responses.csv", "--out", out)
    assert status != 0
    assert table[:10] in err
    assert "Traceback" not in err
    assert not out.exists()
