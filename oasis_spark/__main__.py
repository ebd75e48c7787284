from oasis_spark.cli.main import run_locally

run_locally()
