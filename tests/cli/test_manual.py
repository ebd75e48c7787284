"""The manual's commands and examples, run as they are written."""

import ast
import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tomllib

import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.boosts.check import MEANINGS
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.cli.demo import set_aside_another_demo
from oasis_spark.cli.main import app, main
from oasis_spark.kinds import known_codes
from oasis_spark.placement import check_tasks
from oasis_spark.runtime.files import ArrowStore
from oasis_spark.settings import known_keys
from scripts import write_warnings
from tests.serving.runs import CASES, write_run
from tests.support import (
    FORMAT_1,
    ROOT,
    SIX,
    assert_prints,
    assert_same_design,
    blocks,
    inside,
    need,
    read_run,
    serving_example,
    steps,
)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The README's demo, run outside the checkout from a wheel. Returns its folder and its output."""
    folder = tmp_path_factory.mktemp("manual")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-index",
        "--target",
        folder / "site",
        *folder.glob("*.whl"),
    ]
    subprocess.run(install, check=True, capture_output=True)
    first = shlex.split(blocks("README.md", "sh")[0].splitlines()[0], comments=True)
    assert first[0] == "scripts/oasis"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(folder / "site"), sysconfig.get_path("purelib")])}
    done = subprocess.run(
        [folder / "site" / "bin" / "oasis", *first[1:]], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-4000:]
    assert not re.search("WARN|INFO", done.stderr)
    return folder, done.stdout


@pytest.mark.slow
def test_the_readme_shows_what_the_demo_prints(demo):
    assert blocks("README.md", "text")[0].split() == demo[1].split()
    truth = float(re.search(r"The truth +(\S+)", demo[1])[1])
    classic, ours = (
        [float(end) for end in re.search(rf"{name} +\S+ +(\S+) to (\S+)", demo[1]).groups()]
        for name in ("A/B test", "Total effect")
    )
    assert classic[1] < truth
    assert ours[0] < truth < ours[1]
    for who, sign in (("Small", 1), ("Large", -1)):
        found = re.search(rf"{who} creators.*?The truth +(\S+).*?Total effect +\S+ +(\S+) to (\S+)", demo[1], re.DOTALL)
        truth, low, high = map(float, found.groups())
        assert low < truth < high
        assert sign * truth > 0


@pytest.mark.slow
def test_a_demo_with_other_settings_is_moved_whole_and_one_with_the_same_stays(demo, tmp_path):
    def files(folder):
        return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}

    out = shutil.copytree(demo[0] / "oasis-demo", tmp_path / "demo")
    before, settings = files(out), out / "experiment.toml"
    set_aside_another_demo(ArrowStore(), str(out), api.load_config(settings))
    assert files(out) == before
    (out / "earlier-1").write_text("mine")
    set_aside_another_demo(ArrowStore(), str(out), api.load_config(settings, ["compensation.jitter=0.2"]))
    assert files(out / "earlier-2") == before
    assert sorted(path.name for path in out.iterdir()) == ["earlier-1", "earlier-2"]


TUTORIAL = """
import json, sys
from pyspark.sql import SparkSession
from oasis_spark.cli.main import main

commands, example = json.loads(sys.argv[1])
statuses = {command[0] + " --dry-run" * ("--dry-run" in command): main(command, local=True) for command in commands}
spark = SparkSession.builder.getOrCreate()
exec(example)
print(json.dumps([statuses, result.diagnostics["headline"], result.decision["arms"][0]["verdict"]]))
"""


@pytest.mark.slow
def test_the_tutorial_runs_over_spark_connect_and_gives_the_demos_design_and_effects(demo, over_connect):
    folder, tutorial = demo[0], steps("docs/tutorial.md")
    work = [[command for command, _ in tutorial], blocks("docs/tutorial.md", "python")[0]]
    printed = over_connect(TUTORIAL, folder, json.dumps(work))
    statuses, headline, verdict = json.loads(printed.splitlines()[-1])
    for command, shown in tutorial:
        if command[0] != "profile":
            assert_prints(shown, printed)
    assert statuses.pop("profile") == 2  # this server lacks GraphFrames' plugin
    assert statuses == dict.fromkeys(["design --dry-run", "simulate", "design", "status", "estimate"], 0)
    assert (headline, verdict) == ("dose", "launch")
    assert len(list(folder.glob("tutorial/*/summary.csv"))) == 2
    places = [folder / "tutorial", folder / "oasis-demo"]
    assert_same_design(*(read_run(place / "experiment" / "2026-01-05") for place in places))
    pd.testing.assert_frame_equal(*(pd.read_csv(place / "results" / "effects.csv") for place in places), rtol=1e-6)


@pytest.mark.slow
def test_the_tutorials_profile_runs_on_a_classic_session(demo, oasis, graphframes_jars):
    need(isinstance(graphframes_jars, dict), str(graphframes_jars))
    [(command, shown)] = [step for step in steps("docs/tutorial.md") if step[0][0] == "profile"]
    status, out, err = oasis(*inside(demo[0], command))
    assert status == 0, err
    assert_prints(shown, out)
    assert json.loads((demo[0] / "tutorial/profile/profile.json").read_text())["recommendation"] == "oasis"


def test_the_concepts_page_shows_the_design_of_the_six_members(oasis, tmp_path):
    [(command, shown)] = steps("docs/concepts.md")
    status, out, err = oasis(*inside(ROOT, command[:-1]), tmp_path)
    assert status == 0, err
    assert_prints(shown, out)
    [run] = tmp_path.glob("2*")
    assert pd.read_parquet(run / "producers").set_index("member").target.to_dict() == pytest.approx(
        {"1": 2.2, "6": 0.6}
    )


OUR_TERMS = [
    *("arm", "bipartite", "boost", "compensating", "dose", "exposure", "feedback", "jitter", "moderator", "pilot"),
    *("pool", "readout", "shadow", "shard", "total effect"),
]


@pytest.mark.parametrize("page", sorted({page.name for page in (ROOT / "docs").glob("*.md")} - {"glossary.md"}))
def test_our_terms_are_explained_or_linked_where_a_page_first_uses_them(page):
    """A page explains a term by setting it in bold or italics."""
    prose = re.sub(r"^```.*?^```|^#[^\n]*|`[^`\n]*`", "", (ROOT / "docs" / page).read_text(), flags=re.M | re.S)
    passages, bare = re.split(r"\n\n|\n(?=\| )", prose), []
    for term in OUR_TERMS:
        word = re.compile(
            rf"\b{term}(s|ed|'s)?\b(?![-.]md)".replace(" ", r"\s") if term != "pool" else r"\bpool\b", re.I
        )
        first = next((text for text in passages if word.search(re.sub(r"\]\(.*?\)", "]", text))), None)
        if first and not any(map(word.search, re.findall(r"\[[^]]*\]|\*+[^*]+\*", first))):
            bare.append((term, first[:120]))
    assert not bare


def test_the_serving_example_gives_the_published_hash_and_the_designs_probabilities():
    scope = serving_example()
    assert scope["u"]("creator-boost", "zoë") == 0.08534298434781051
    boosted = scope["rerank"]("3", {"1": 2, "6": 3, "2": 5}, {("1", "3"): 2.5, ("6", "3"): 5}, {})
    assert [score / sum(boosted.values()) for score in boosted.values()] == pytest.approx([0.2, 0.6, 0.2])


@pytest.mark.parametrize("case", [each for each in CASES["runs"] if not each["members"] and "today" not in each])
def test_the_serving_example_passes_the_cases(case):
    settings, serve = case["settings"], serving_example()["serve"]
    boosts = {(row["producer"], row["consumer"]): row["boost"] for row in case["boosts"]}
    others = {row["producer"]: row["boost"] for row in case["producer_boosts"]}
    score = {arm["name"]: 1000.0**k for k, arm in enumerate(settings["arms"])}
    for row in case["expected"]:
        producer = str(row["producer"])
        scores = {name: {producer: each} for name, each in score.items()}
        assert serve(settings, str(row["consumer"]), scores, boosts, others) == {
            producer: score[row["arm"]] * row["factor"]
        }


def test_the_python_ranker_of_the_serving_page_gives_the_designs_probabilities(monkeypatch):
    monkeypatch.chdir(FORMAT_1)
    scope = {}
    exec(blocks("docs/serving.md", "python")[0], scope)
    edges = pd.read_parquet(f"{scope['live'].run.path}/edges").query("consumer_cell == -1")
    rows = edges[edges.consumer == edges.consumer[(edges.p - edges.p_a0).abs().idxmax()]]
    scores = scope["final_scores"](rows.consumer.iloc[0], rows.producer, {"a0": lambda *_: rows.p_a0})
    assert [score / sum(scores) for score in scores] == pytest.approx(list(rows.p))


def test_the_serving_pages_list_every_mistake():
    assert all(f"`{code}`" in (ROOT / "docs" / "serving.md").read_text() for code in MEANINGS)
    assert all(f"`{code}`" in (ROOT / "docs" / "placement.md").read_text() for code in check_tasks.MEANINGS)


def test_the_placement_pages_ranker_gives_its_example(tmp_path, monkeypatch):
    case = CASES["placements"][0]
    write_run(tmp_path / "experiment", "2026-01-05", case)
    monkeypatch.chdir(tmp_path)
    scope, example = {}, case["merges"][0]
    exec(blocks("docs/placement.md", "python")[0], scope)
    rows = {name: letters for name, *letters in map(str.split, blocks("docs/placement.md", "text")[0].splitlines())}
    ids = dict(zip(rows["control"], example["lists"]["control"], strict=True))
    items = {name: [{"author": ids[letter]} for letter in letters] for name, letters in rows.items()}
    rankers = {name: lambda _, name=name: items[name] for name in items}
    assert scope["feed"](example["consumer"], "r1", rankers) == items["merged"]


def test_every_example_of_settings_is_valid():
    least = {"name": "example", "arms": [{"name": "control"}, {"name": "treatment"}]}
    examples = [tomllib.loads(block) for page in (ROOT / "docs").glob("*.md") for block in blocks(page, "toml")]
    assert len(examples) >= 5
    for example in examples:
        assert set(example) <= api.load_config(least | example).model_fields_set


def test_the_settings_page_matches_the_model():
    listed = dict(
        re.findall(
            r"^\| `([\w.*]+)` \| (.*?) \|",
            (ROOT / "docs" / "settings.md").read_text().split("\n## Tables")[0],
            re.MULTILINE,
        )
    )
    for key in [key for key in listed if key.startswith("*.")]:
        default = listed.pop(key)
        listed |= {
            table + key[1:]: default for table in ("edges", "members", "responses", "feedback", "traits", "served")
        }
    keys = known_keys()
    assert set(listed) == set(keys)
    least = api.load_config({"name": "example", "arms": [{"name": "control"}, {"name": "treatment"}]})
    assert listed["estimate.estimator"] == f'`"{least.estimate.estimator}"`'
    for key, field in keys.items():
        if key not in ("compensation.rate", "simulate.worlds", "estimate.estimator"):
            assert listed[key] == (
                "required"
                if field.is_required()
                else "unset"
                if field.default in (None, [], {})
                else f"`{json.dumps(field.default)}`"
            ), key


def test_every_code_that_is_raised_is_declared_once_and_on_the_warnings_page():
    raised = set()
    for module in (ROOT / "oasis_spark").rglob("*.py"):
        for node in ast.walk(ast.parse(module.read_text())):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "warn":
                assert isinstance(node.args[0], ast.Constant), f"{module}: spell the code out, so that it can be found"
                raised.add(node.args[0].value)
    assert sorted(raised) == sorted(known_codes())
    assert write_warnings.PAGE.read_text() == write_warnings.page(), "run scripts/write_warnings.py"


def test_the_api_page_has_every_public_name_and_parameter():
    functions, classes = (ROOT / "docs" / "api.md").read_text().split("\n## Classes")
    sections = dict(re.findall(r"^### `(.*?)`\n(.*?)(?=^###|\Z)", functions, re.MULTILINE | re.DOTALL))
    for name in api.__all__:
        public = getattr(api, name)
        if inspect.isclass(public):
            [row] = re.findall(rf"^\| `{name}` .*", classes, re.MULTILINE)
            fields = [field for field in getattr(public, "__dataclass_fields__", ()) if not field.startswith("_")]
            assert all(f"`{field}`" in row for field in fields), name
            continue
        parameters = inspect.signature(public).parameters
        bare = inspect.Signature([each.replace(annotation=each.empty) for each in parameters.values()])
        first_cells = " ".join(re.findall(r"^\| (`.*?) \|", sections.pop(f"{name}{bare}"), re.MULTILINE))
        assert set(re.findall(r"`(\w+)`", first_cells)) == set(parameters) - {"spark"}, name
    assert not sections


def test_every_estimator_has_its_equations_in_the_manual():
    sections = re.split(r"^### ", (ROOT / "docs" / "method.md").read_text(), flags=re.MULTILINE)
    for name in [*ESTIMATORS, "network"]:
        assert any(name in section.splitlines()[0].split() and "```text" in section for section in sections), name


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", prose):
            headings = re.findall(r"^#+ (.*)", (page.parent / (file or page.name)).read_text(), re.MULTILINE)
            anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
            if anchor:
                assert anchor in anchors, (page, file, anchor)


def test_every_command_has_an_example_and_a_job(capsys):
    for name in (command.callback.__name__ for command in app.registered_commands):
        assert main([name, "--help"], local=True) == 0
        assert f"Example:\n    oasis {name} " in capsys.readouterr().out
        assert (ROOT / "jobs" / f"{name}.py").exists()


@pytest.mark.parametrize(("java", "words"), [(None, "none was found"), ("echo Bad option >&2; exit 1", "Bad option")])
def test_a_missing_or_broken_java_gets_a_plain_message(tmp_path, java, words):
    if java:
        (tmp_path / "java").write_text(f"#!/bin/sh\n{java}\n")
        (tmp_path / "java").chmod(0o755)
    command = [
        sys.executable,
        "-m",
        "oasis_spark",
        "design",
        "--config",
        SIX / "experiment.toml",
        "--edges",
        "e",
        "--out",
        "o",
    ]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 1
    assert "Spark needs Java" in done.stderr
    assert words in done.stderr
    assert "Traceback" not in done.stderr
