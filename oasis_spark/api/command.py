"""What every function of the API does around its own work."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from pyspark.sql import SparkSession

from oasis_spark.runtime.failures import explaining_failures
from oasis_spark.runtime.platforms import require_supported
from oasis_spark.runtime.session import prepared

Function = TypeVar("Function", bound=Callable[..., Any])


def command(function: Function) -> Function:
    """Check and prepare the session that the function is given, and turn Spark's failures into messages."""

    @wraps(function)
    def run(spark: SparkSession, *arguments: Any, **options: Any) -> Any:
        require_supported(spark)
        with prepared(spark), explaining_failures():
            return function(spark, *arguments, **options)

    return cast(Function, run)
