"""The manual's commands and examples, run as they are written."""

import json
import os
import re
import shlex
import subprocess
import sys
import sysconfig

import pytest

from oasis_spark.cli.main import app, main
from oasis_spark.settings import known_keys
from tests.support import ROOT, SIX, need


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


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


def test_the_readme_shows_what_the_demo_prints(demo):
    assert blocks("README.md", "text")[0].split() == demo[1].split()
    truth = float(re.search(r"The truth +(\S+)", demo[1])[1])
    classic, ours = (
        [float(end) for end in re.search(rf"{name} +\S+ +(\S+) to (\S+)", demo[1]).groups()]
        for name in ("A/B test", "OASIS")
    )
    assert classic[1] < truth and ours[0] < truth < ours[1]


def test_the_tutorial_runs(demo, oasis, spark, graphframes_jars, monkeypatch):
    need(isinstance(graphframes_jars, dict), str(graphframes_jars))
    monkeypatch.chdir(demo[0])
    commands = [
        shlex.split(line)
        for block in blocks("docs/tutorial.md", "sh")
        for line in block.replace("\\\n", "").splitlines()
    ]
    commands = [command[1:] for command in commands if command[0] == "oasis" and command[1] != "demo"]
    assert len(commands) >= 5

    def absolute(text):
        """The shared JVM has its own working folder."""
        return re.sub(r"(?<![\w/-])(oasis-demo|tutorial)/", lambda found: f"{demo[0]}/{found[0]}", text)

    for command in commands:
        status, _, err = oasis(*map(absolute, command))
        assert status == 0, err
    scope = {"spark": spark}
    exec(absolute(blocks("docs/tutorial.md", "python")[0]), scope)
    assert scope["result"].diagnostics["headline"] == "dose"


def test_the_serving_example_gives_the_published_hash_and_the_designs_probabilities():
    scope = {}
    exec(blocks("docs/operations.md", "python")[0], scope)
    assert scope["u"]("creator-boost", "zoë") == 0.08534298434781051
    boosted = scope["rerank"]("3", {"1": 2, "6": 3, "2": 5}, {("1", "3"): 2.5, ("6", "3"): 5})
    assert [score / sum(boosted.values()) for score in boosted.values()] == pytest.approx([0.2, 0.6, 0.2])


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
        listed |= {table + key[1:]: default for table in ("edges", "members", "responses", "feedback")}
    keys = known_keys()
    assert set(listed) == set(keys)
    for key, field in keys.items():
        if key not in ("compensation.rate", "simulate.worlds"):
            assert listed[key] == (
                "required"
                if field.is_required()
                else "unset"
                if field.default in (None, [], {})
                else f"`{json.dumps(field.default)}`"
            ), key


def test_links_between_pages_lead_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page, target)


def test_every_command_has_an_example_and_a_job(capsys):
    for name in (command.callback.__name__ for command in app.registered_commands):
        assert main([name, "--help"], local=True) == 0
        assert f"Example:\n    oasis {name} " in capsys.readouterr().out and (ROOT / "jobs" / f"{name}.py").exists()


def test_a_missing_java_gets_a_plain_message(tmp_path):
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
    assert done.returncode == 1 and "Spark needs Java" in done.stderr and "Traceback" not in done.stderr
