"""PyArrow's file systems, as a Spark Connect client and a ranker use them, where they would hide a file."""

import datetime as dt
import json
import threading
from urllib.parse import unquote

import boto3
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app
from pyarrow import fs
from werkzeug.serving import make_server

from oasis_spark.api.results import CHECK
from oasis_spark.cli.main import main
from oasis_spark.common.folders import find
from oasis_spark.errors import InputError, without_secrets
from oasis_spark.experiment.results import ResultsFolder
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.serving import Reloader, Run, RunError
from oasis_spark.tables.listing import list_table
from tests.serving.runs import CASES, write_run

MINE = "s3a://lake/teams/mine"
DENIED = b"<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"


@pytest.fixture(scope="module")
def port():
    """An S3 on loopback. Once its bucket exists, it allows only what lies under teams/mine."""
    backend, is_guarded = DomainDispatcherApplication(create_backend_app), threading.Event()

    def guarded(request, respond):
        path, query = request["PATH_INFO"], unquote(request["QUERY_STRING"])
        # A deletion of many keys is sent to the bucket, and has the keys in its body.
        is_mine = path.startswith("/lake/teams/mine") or "prefix=teams/mine" in query or query.startswith("delete")
        if is_guarded.is_set() and not is_mine:
            respond("403 Forbidden", [("Content-Length", str(len(DENIED)))])
            return [b"" if request["REQUEST_METHOD"] == "HEAD" else DENIED]
        return backend(request, respond)

    server = make_server("127.0.0.1", 0, guarded, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
    boto3.client("s3", endpoint_url=f"http://127.0.0.1:{server.port}", **keys).create_bucket(Bucket="lake")
    is_guarded.set()
    yield server.port
    server.shutdown()


@pytest.fixture
def store(port, monkeypatch):
    """PyArrow still parses each URI itself. The query gives the region too, which it would otherwise ask AWS for."""
    dummies = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_EC2_METADATA_DISABLED": "true"}
    for key, value in dummies.items():
        monkeypatch.setenv(key, value)
    query, from_uri = f"?region=us-east-1&scheme=http&endpoint_override=127.0.0.1:{port}", fs.FileSystem.from_uri
    monkeypatch.setattr(fs, "FileSystem", type("OnLoopback", (), {"from_uri": lambda uri: from_uri(uri + query)}))
    return ArrowStore()


@pytest.mark.parametrize("pattern", ["", "/src=*/*.csv"])
def test_every_partition_is_listed_with_rights_to_only_one_prefix(store, pattern):
    names = ["a b", "feed", "search%2Fweb", "what?#"]
    for name in names:
        store.write(f"{MINE}/edges/src={name}/part.csv", name.encode())
    files = list_table(store, f"{MINE}/edges{pattern}").files
    assert [store.read(file.entry.path).decode() for file in files] == names
    with pytest.raises(InputError, match=r"theirs: cannot be opened.*ACCESS_DENIED"):
        list_table(store, "s3a://lake/teams/theirs")


def test_results_are_replaced_and_a_folder_is_moved_within_that_prefix(store):
    for data in (b"old", b"new"):
        ResultsFolder.open(store, f"{MINE}/checked", CHECK).publish({"check.json": data})
    store.rename(f"{MINE}/checked", f"{MINE}/moved")
    assert store.read(f"{MINE}/moved/check.json") == b"new"
    assert not store.exists(f"{MINE}/checked")


def test_an_experiment_is_stopped_within_that_prefix(store, tmp_path):
    today = dt.datetime.now(dt.UTC).date()
    for file in (each for each in write_run(tmp_path, str(today), CASES["runs"][0]).rglob("*") if each.is_file()):
        store.write(f"{MINE}/stopped/{file.relative_to(tmp_path)}", file.read_bytes())
    live = Reloader(f"{MINE}/stopped")
    assert main(["stop", "--design", f"{MINE}/stopped"], local=True) == 0
    assert (live.run.arm(6), live.reload(), live.run.arm(6)) == ("treatment", True, "control")
    assert "covers" in json.loads(store.read(f"{MINE}/stopped/{today}/manifest.json"))


def test_a_ranker_shows_no_secret_of_its_uri(store):
    with pytest.raises(RunError, match=r"s3://\*\*\*:\*\*\*@lake/teams/mine/none: holds no run"):
        Run.current("s3://dummy:HUSH@lake/teams/mine/none")


@pytest.mark.parametrize(
    "text", ["hdfs://name:8020/user/a@b", "abfss://box@account.example/x", "s3a://b/t=1:2@x?/key=1"]
)
def test_an_ordinary_uri_is_not_taken_to_hold_a_secret(text):
    assert without_secrets(text) == text


class LikeHdfs:
    """Any error in a look-up comes back as "not found", while a listing raises it."""

    type_name = "hdfs"

    def __init__(self, failing):
        self.failing, self.local = failing, fs.LocalFileSystem()

    def get_file_info(self, wanted):
        if not isinstance(wanted, fs.FileSelector):
            return (
                fs.FileInfo(wanted, fs.FileType.NotFound) if self.failing(wanted) else self.local.get_file_info(wanted)
            )
        if self.failing(wanted.base_dir):
            raise OSError("HDFS list directory failed")
        return self.local.get_file_info(wanted)


def test_on_hdfs_only_a_listing_proves_that_a_file_is_absent(tmp_path):
    (tmp_path / "run").mkdir()
    manifest = tmp_path / "run" / "manifest.json"
    manifest.touch()
    assert find(LikeHdfs(lambda path: False), f"{tmp_path}/none/manifest.json") is None
    assert find(LikeHdfs(lambda path: path.endswith(".json")), str(manifest)).is_file
    for failing in (lambda path: "/run" in path.removeprefix(str(tmp_path)), lambda path: True):
        with pytest.raises(OSError, match=r"failed|does not answer"):
            find(LikeHdfs(failing), str(manifest))
