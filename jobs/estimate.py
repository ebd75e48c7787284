"""spark-submit jobs/estimate.py takes the same arguments as `oasis estimate`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("estimate")
