"""A/B tests of rankers that measure producers too. The public functions are in `oasis_spark.api`.

This module imports nothing, so that an executor loads only the numerical code that it runs.
"""

__version__ = "0.1.0"
