"""Starts a local session's Python workers from the installed PySpark.

Spark puts zipped copies first on their path. Those are compiled afresh in every worker and listed again for every task.
"""

import runpy
import sys

if __name__ == "__main__":
    sys.path[:] = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()
    runpy.run_module("pyspark.daemon", run_name="__main__", alter_sys=True)
