"""The public API: one function for each command, on the caller's SparkSession.

A table is a DataFrame, a path or `table:NAME`. Edges may also be a GraphFrame. Bad input raises `InputError`.
Each function returns its result, and also writes what the command writes if it is given `out`.
Only the names here are public: the modules below may change.
"""

from oasis_spark.api.arguments import Path as Path
from oasis_spark.api.arguments import Settings as Settings
from oasis_spark.api.arguments import Table as Table
from oasis_spark.api.commands import assign, check, design, dry_run, estimate, init, profile, simulate, status, stop
from oasis_spark.api.results import Check, Design, Draft, Estimate, Profile, Simulation
from oasis_spark.config import Config
from oasis_spark.errors import AuditError, InputError
from oasis_spark.tables.settings_file import load_config

__all__ = [
    "AuditError",
    "Check",
    "Config",
    "Design",
    "Draft",
    "Estimate",
    "InputError",
    "Profile",
    "Simulation",
    "assign",
    "check",
    "design",
    "dry_run",
    "estimate",
    "init",
    "load_config",
    "profile",
    "simulate",
    "status",
    "stop",
]
