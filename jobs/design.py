"""spark-submit jobs/design.py takes the same arguments as `oasis design`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("design")
