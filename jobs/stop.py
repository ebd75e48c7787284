"""spark-submit jobs/stop.py takes the same arguments as `oasis stop`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("stop")
