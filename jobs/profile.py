"""spark-submit jobs/profile.py takes the same arguments as `oasis profile`."""

from oasis_spark.cli.main import run_submitted

if __name__ == "__main__":
    run_submitted("profile")
