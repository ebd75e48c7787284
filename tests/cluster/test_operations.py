import json
import os
import re
import shutil
import signal
import subprocess
import sys

import pytest

from oasis_spark.api import load_config
from tests.support import ROOT, SIX_INPUTS, need

KILLED_BEFORE_THE_AUDIT = """
import os, runpy, signal
from oasis_spark.boosts.design import job

job.require_as_audited = lambda *_: os.killpg(0, signal.SIGKILL)
runpy.run_module("oasis_spark", run_name="__main__")
"""

AIRFLOW = """
import datetime as dt, json, runpy, sys, types
scripts = []
for attempt in (1, 2):
    dag = runpy.run_path(sys.argv[1])["dag"]
    dag.validate()
    task = dag.get_task("design")
    run = types.SimpleNamespace(run_after=dt.datetime(2026, 3, 5, 4, tzinfo=dt.UTC))
    task.render_template_fields({"dag_run": run, "ti": types.SimpleNamespace(try_number=attempt)})
    scripts.append(task.bash_command)
print(json.dumps([dag.schedule, list(task.skip_on_exit_code), *scripts]))
"""


@pytest.mark.slow
def test_a_job_killed_while_writing_publishes_nothing_and_can_be_run_again(oasis, tmp_path):
    arguments = ["design", *SIX_INPUTS, "--as-of", "2026-03-02", "--out", tmp_path]
    command = [sys.executable, "-c", KILLED_BEFORE_THE_AUDIT, *arguments]
    killed = subprocess.run(command, capture_output=True, text=True, start_new_session=True)
    assert killed.returncode == -signal.SIGKILL, killed.stderr[-4000:]
    assert list(tmp_path.glob("_staging/*/*/boosts"))
    assert not (tmp_path / "2026-03-02").exists()
    assert oasis(*arguments)[0] == 0
    assert (tmp_path / "2026-03-02" / "manifest.json").exists()
    assert not list(tmp_path.glob("_staging/*"))


def scheduled(script, folder, now, status=0):
    """Runs a scheduler's script at that time, in Tokyo. Returns its status and the jobs that it submitted."""
    need(sys.platform == "linux", "setting the time needs GNU date")
    commands = {
        "date": f'exec {shutil.which("date")} -d {now} "$@"',
        "spark-submit": f'echo "$@" >> {folder}/submitted; case "$*" in *status.py*) exit {status};; esac',
    }
    for name, text in commands.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "submitted").write_text("")
    script = script.replace("/opt/oasis-spark/", "").replace("/opt/oasis-spark", ".").replace("/var/log/", "")
    environment = os.environ | {"PATH": f"{folder}:{os.environ['PATH']}", "TZ": "Asia/Tokyo"}
    done = subprocess.run(["sh", "-c", script], cwd=folder, env=environment)
    return done.returncode, [line.split() for line in (folder / "submitted").read_text().splitlines()]


def cron_script():
    *fields, command = (ROOT / "conf" / "crontab").read_text().splitlines()[-1].split(" ", 5)
    assert fields == ["0", "*", "*", "*", "*"]
    assert not re.search(r"(?<!\\)%", command), "cron ends a command at a bare %"
    return command.replace("\\%", "%")


def test_cron_designs_at_four_in_utc_on_mondays_and_thursdays(tmp_path):
    hours = [f"2026-03-0{day}T{hour:02}:00Z" for day in range(2, 9) for hour in (3, 4, 19)]
    ran = {now: jobs for now in hours if (jobs := scheduled(cron_script(), tmp_path, now)[1])}
    assert list(ran) == ["2026-03-02T04:00Z", "2026-03-05T04:00Z"]
    design, status = ran["2026-03-05T04:00Z"]
    assert design[-3:] == ["--skip-existing", "--as-of", "2026-03-05"]
    assert status[-2:] == ["--expect", "2026-03-05"]
    assert (ROOT / design[2]).is_file()
    assert load_config(ROOT / design[4]).edges.time


def test_the_dag_designs_only_for_today_and_goes_by_the_manifest(tmp_path):
    python = os.environ.get("AIRFLOW_PYTHON")
    need(python, "set AIRFLOW_PYTHON to a Python that has Airflow 3")
    done = subprocess.run(
        [python, "-c", AIRFLOW, ROOT / "conf" / "airflow_dag.py"],
        env=os.environ | {"AIRFLOW_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-4000:]
    schedule, [skipped], first, retry = json.loads(done.stdout.splitlines()[-1])
    thursday, saturday = "2026-03-05T04:00Z", "2026-03-07T10:00Z"
    design, confirm = scheduled(cron_script(), tmp_path, thursday)[1]
    assert schedule == "0 4 * * 1,4"
    assert "--overwrite" not in first
    assert scheduled(first, tmp_path, thursday) == scheduled(retry, tmp_path, thursday) == (0, [design, confirm])
    assert scheduled(first, tmp_path, thursday, status=2)[0] == 2  # though the design's spark-submit gave 0
    assert scheduled(first, tmp_path, saturday) == (skipped, [])
    assert scheduled(retry, tmp_path, saturday, status=2) == (2, [confirm])
