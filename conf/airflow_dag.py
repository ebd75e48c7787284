"""Redesign on Mondays and Thursdays. Set the paths below, and put this file in Airflow 3's DAG folder."""

import datetime as dt
import shlex

from airflow.providers.standard.operators.bash import BashOperator
from airflow.sdk import DAG

HOME = "/opt/oasis-spark"
COMMAND = [
    *("spark-submit", "--archives", f"{HOME}/dist/oasis-env.tar.gz#environment", f"{HOME}/jobs/design.py"),
    *("--config", f"{HOME}/conf/production.toml"),
    *("--edges", "table:feed.edges"),
    *("--out", "hdfs:///experiments/production"),
    "--overwrite",  # so that a retry succeeds even if the first try got as far as publishing
]

with DAG(
    "oasis_redesign",
    schedule="0 4 * * 1,4",
    start_date=dt.datetime(2026, 1, 1, tzinfo=dt.UTC),
    catchup=False,  # a design for a day that has passed was never served, and would mislead the readout
    max_active_runs=1,
) as dag:
    BashOperator(
        task_id="design",
        bash_command=shlex.join(COMMAND) + " --as-of {{ dag_run.run_after | ds }}",
        env={"PYSPARK_DRIVER_PYTHON": f"{HOME}/.venv/bin/python", "PYSPARK_PYTHON": "./environment/bin/python"},
        append_env=True,
        retries=2,
        retry_delay=dt.timedelta(minutes=10),
    )
