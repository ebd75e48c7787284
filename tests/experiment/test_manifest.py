import json

import pytest

from oasis_spark.common.records import to_json
from oasis_spark.errors import InputError
from oasis_spark.experiment.runs import list_runs
from oasis_spark.runtime.files import ArrowStore
from tests.support import FORMAT_1, RELEASED

DAY = "2026-03-05"


def reopened(folder, edit):
    document = json.loads((FORMAT_1 / "experiment" / DAY / "manifest.json").read_text())
    edit(document)
    ArrowStore().write(f"{folder}/{DAY}/manifest.json", json.dumps(document).encode())
    return list_runs(ArrowStore(), str(folder))[0].manifest


@pytest.mark.parametrize("folder", RELEASED)
def test_a_format_1_manifest_is_written_back_byte_for_byte(folder):
    runs = list_runs(ArrowStore(), str(FORMAT_1 / folder))
    assert runs
    for run in runs:
        assert to_json(run.manifest.to_dict()) == ArrowStore().read(f"{run.path}/manifest.json")


def test_keys_that_a_later_release_adds_are_kept(tmp_path):
    def extend(document):
        document["counts"]["later"] = document["settings"]["later"] = 1

    document = reopened(tmp_path, extend).to_dict()
    assert document["counts"]["later"] == document["settings"]["later"] == 1


def test_a_missing_key_is_named(tmp_path):
    with pytest.raises(InputError, match=r"manifest\.json: is damaged \(counts\.edges: Field required\)"):
        reopened(tmp_path, lambda document: document["counts"].pop("edges"))


def test_a_newer_format_is_refused(tmp_path):
    ArrowStore().write(f"{tmp_path}/{DAY}/manifest.json", b'{"format_version": 3}')
    with pytest.raises(InputError, match=r"format_version 3.*Upgrade"):
        list_runs(ArrowStore(), str(tmp_path))
