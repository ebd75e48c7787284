"""spark-submit jobs/status.py takes the same arguments as `oasis status`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("status")
