"""spark-submit jobs/assign.py takes the same arguments as `oasis assign`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("assign")
