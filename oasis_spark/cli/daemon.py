"""Starts a local session's Python workers from the installed PySpark.

Spark puts zipped copies first on their path. Those are compiled afresh in every worker and listed again for every task.
"""

import importlib
import runpy
import sys

from oasis_spark.runtime.shards.packing import settle_imports

if __name__ == "__main__":
    sys.path[:] = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()
    # Every worker wants these, and Arrow imports pandas. Forked from here, they have them already.
    for name in ("pandas", "pyspark.worker", "oasis_spark.runtime.shards.packing"):
        importlib.import_module(name)
    settle_imports()
    runpy.run_module("pyspark.daemon", run_name="__main__", alter_sys=True)
