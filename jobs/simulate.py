"""spark-submit jobs/simulate.py takes the same arguments as `oasis simulate`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("simulate")
