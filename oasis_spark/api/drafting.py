"""`init`."""

import datetime as dt
import os
import posixpath
import shlex
from collections.abc import Iterable

from pyspark.sql import SparkSession

from oasis_spark.api.arguments import Path, Table, as_date, as_source
from oasis_spark.api.command import command
from oasis_spark.api.results import Draft
from oasis_spark.drafting.draft import to_text
from oasis_spark.drafting.job import draft_settings
from oasis_spark.errors import InputError
from oasis_spark.report.draft import draft_summary
from oasis_spark.runtime.batch_limit import bounded_batches
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.store import Store, require_shared, store_for
from oasis_spark.settings import build_config


def _require_free(store: Store, path: str) -> None:
    if not posixpath.basename(path):
        raise InputError(f'--out is "{path}". Name the file to write, such as experiment.toml.')
    if store.exists(path):
        raise InputError(f"{path}: exists, and init replaces nothing. Move it, or choose another --out.")


@command
def init(
    spark: SparkSession,
    edges: Table,
    *,
    as_of: dt.date | str | None = None,
    overrides: Iterable[str] = (),
    out: Path | None = None,
) -> Draft:
    """Look at an edge table, and draft commented settings for it. `overrides` correct its guesses."""
    store, source, path = store_for(spark), as_source(edges), None if out is None else os.fspath(out)
    stem, folder = "experiment", None
    if path is not None:
        _require_free(store, path)
        stem, folder = posixpath.splitext(path)[0], store.folder_for_output(posixpath.dirname(path) or ".")
    with Cache() as cache, bounded_batches(spark):
        day = None if as_of is None else as_date(as_of)
        found = draft_settings(spark, source, posixpath.basename(stem), day, list(overrides), cache)
        if folder and found.members is not None:
            _require_free(store, groups := f"{stem}-members")
            require_shared(spark, store, folder)
            found.members.write.parquet(store.for_spark(groups))
            whole = store.entry(groups)
            assert whole is not None
            reason = "The groups, for every design. The ranker must look them up in each run's members/."
            found.draft.set("members.table", whole.path.removeprefix("file:"), reason)

    words = ["oasis", "design", "--config", path or "FILE", "--edges", source if isinstance(source, str) else "TABLE"]
    words += ["--as-of", found.as_of.isoformat()] if found.as_of else []
    dry_run = shlex.join([*words, "--dry-run"])
    text = to_text(
        found.draft, "Written by oasis init. Check each guess, since the comments say what it rests on.", dry_run
    )
    if path:
        _require_free(store, path)  # again, since reading the table takes a while
        store.publish(f"{folder}/{posixpath.basename(path)}", text.encode())
    summary = draft_summary(found.draft, found.share, found.warnings, dry_run)
    config = build_config(found.draft.settings, (), "settings")
    return Draft(config, text, found.as_of, found.draft.questions, found.members, summary)
