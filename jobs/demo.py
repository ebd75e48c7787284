"""spark-submit jobs/demo.py takes the same arguments as `oasis demo`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("demo")
