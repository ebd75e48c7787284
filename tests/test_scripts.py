"""Every benchmark and study, run once at a toy size so that it cannot rot. No figure is judged here."""

import argparse
import re
import shlex
import shutil
import subprocess
import sys

import pytest

from scripts.studies.page import MANUAL, Page, parse
from tests.support import ROOT

HELPERS = {
    "benchmarks/baselines.py",
    "benchmarks/harness.py",
    "studies/named_graphs.py",
    "studies/page.py",
    "studies/traffic.py",
}
# Each command, with something that only its last results print.
RUNS = {
    "benchmarks/design.py small --scale 0.1 --repeats 1": "300,000 edges",
    "benchmarks/estimate.py observed_large --scale 0.001 --runs 1 --repeats 1": "with a moderator",
    "benchmarks/loop.py projection --edges 50000 --partitions 2 --tolerance 0.01 --repeats 1": "| projection | 2 |",
    "benchmarks/merge.py --requests 20": "| Java |",
    "benchmarks/serving.py --boosts 2000": "| dicts |",
    "benchmarks/shards.py --rows 5000 --repeats 1": "| 25,000 | 675,000,000 |",
    "benchmarks/solver.py --scale 0.05": "| 2,500 |",
    "studies/candidates.py --case 'Sorted, 5' --repeats 2 --scale 0.3": "| Sorted, 5 |",
    "studies/checks.py --repeats 2 --fault-repeats 1": "| Half of the last day has arrived |",
    "studies/decisions.py looks sparse --repeats 1": "| Rare events |",
    "studies/decisions.py lifts sparse --repeats 1 --plan-repeats 3": "| Yes or no |",
    "studies/decisions.py plans sparse --repeats 1 --plan-repeats 2": "| (all goals) by",
    "studies/feeds.py dense --case third --repeats 2": "| interleaving |",
    "studies/few_clusters.py --repeats 2": "hybrid, mixing",
    "studies/drafts.py --repeats 2": "| Usual names |",
    "studies/graphs.py dense --repeats 2": "| oracle_adjusted |",
    "studies/life.py ramps percentiles changes --repeats 2": "| Switched off |",
    "studies/living.py dense --case keen --repeats 2": "keen took",
    "studies/paper.py 21 --repeats 2 --set simulate.paper_members=5000": "degree=21,delta=1 ",
    "studies/placement.py --world keen --repeats 2 --scale 0.03": "| Uneven | 10% |",
    "studies/pilot.py --repeats 1": "| hidden_quality |",
    "studies/pilot_rehearsal.py --repeats 1": "| 0.5 | made up |",
    "studies/replay.py --case '5 candidates' --scale 0.05": "| without a replay |",
    "studies/segments.py dense --repeats 2": "| kind | by kind |",
    "studies/withheld.py sparse --case Resentful --repeats 1": "| Resentful |",
    "studies/shown.py dense unearthing --repeats 1": "| pilot | shown |",
}


def test_every_script_is_listed():
    found = {f"{path.parent.name}/{path.name}" for path in (ROOT / "scripts").glob("*/*.py")}
    assert found - HELPERS == {command.split()[0] for command in RUNS}


def run(script, *arguments, folder):
    command = [sys.executable, ROOT / "scripts" / script, *arguments]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True)


@pytest.mark.slow
@pytest.mark.parametrize("command", RUNS)
def test_it_runs_to_its_end_and_a_study_writes_only_figures(command, tmp_path):
    script, *arguments = shlex.split(command)
    copy = shutil.copy(MANUAL, tmp_path / "page.md")
    writes = f"`{script.removeprefix('studies/')}" in MANUAL.read_text()
    done = run(script, *arguments, *(["--write", copy] if writes else []), folder=tmp_path)
    assert done.returncode == 0, done.stderr[-4000:]
    assert RUNS[command] in done.stdout
    lines = zip(MANUAL.read_text().splitlines(), copy.read_text().splitlines(), strict=True)
    changed = [(before.split("|"), after.split("|")) for before, after in lines if before != after]
    assert bool(changed) == writes
    for before, after in changed:
        assert (after[1], len(after)) == (before[1], len(before))


def test_a_figure_goes_to_its_own_table_row_and_column(tmp_path):
    table = "<!-- table: {} -->\n| Case | Graph | A | B |\n|---|---|---|---|\n| x | p | 1 | 2 |\n| x | q | 3 | {} |\n\n"
    path = tmp_path / "page.md"
    path.write_text(table.format("one", 4) + table.format("two", 4) + "The end.\n")
    Page(path).put("two", ["x", "q"], {"B": "9"})
    Page(path).put("one", ["y"], {"B": "7"})
    assert path.read_text() == table.format("one", 4) + table.format("two", 9) + "The end.\n"
    with pytest.raises(ValueError, match="'C'"):
        Page(path).put("two", ["x", "q"], {"C": "9"})


def test_a_toy_run_may_not_write_the_manual(monkeypatch, capsys):
    parser = argparse.ArgumentParser()
    parser.add_argument("--repeats", type=int, default=200)
    monkeypatch.setattr(sys, "argv", ["study", "--repeats", "2", "--write"])
    with pytest.raises(SystemExit):
        parse(parser)
    assert "are for the default --repeats" in capsys.readouterr().err


def test_every_named_table_has_a_study_that_writes_it():
    studies = "".join(path.read_text() for path in (ROOT / "scripts" / "studies").glob("*.py"))
    named = re.findall(r"<!-- table: (\S+) -->", MANUAL.read_text())
    assert set(named) == set(re.findall(r'page\.put\(\s*"([\w-]+)"', studies))
