"""Stopping an experiment. This needs no Spark, so that it is quick in an incident.

The stop itself is one file, `stopped.json`, which no design ever writes or moves.

A ranker from before that file existed would pass over it. So the stop also *covers* the runs: whichever manifest such a
ranker would find from that day on is one that puts nobody in any group. That goes in a new folder for the day. Where a
run already has the date or a later one, its own manifest is kept beside the cover, under another name.

A stop writes its file and then covers the runs. A design publishes its run, and then looks for the file and covers the
runs too. So in whatever order the two happen, the run ends up covered.
"""

import datetime as dt
import json
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from oasis_spark.common.folders import LOCKS, MANIFEST, RUN_NAME, STOPPED
from oasis_spark.common.records import to_json
from oasis_spark.errors import InputError, StoreError
from oasis_spark.runtime.files import Store

_LONGEST_REASON = 2_000
Document = dict[str, Any]


@dataclass(frozen=True)
class Stop:
    time: dt.datetime  # in UTC
    reason: str

    @property
    def day(self) -> dt.date:
        return self.time.date()

    def to_dict(self) -> dict[str, str]:
        return {"stopped_at": self.time.isoformat(), "reason": self.reason}

    def __str__(self) -> str:
        return f"stopped on {self.time:%Y-%m-%d at %H:%M} UTC" + (f" ({self.reason})" if self.reason else "")


def dated_folders(store: Store, folder: str) -> list[str]:
    return [entry.name for entry in store.children_if_any(folder) if RUN_NAME.fullmatch(entry.name)]


def _manifest(store: Store, run: str) -> Document | None:
    """Return a run's manifest, or None if it has none that a ranker could use."""
    if store.exists(f"{run}/{MANIFEST}"):
        with suppress(ValueError, KeyError, TypeError):
            document: Document = json.loads(store.read(f"{run}/{MANIFEST}"))
            return document if document["settings"]["arms"] else None
    return None


def _latest_manifest(store: Store, folder: str) -> Document | None:
    manifests = (_manifest(store, f"{folder}/{date}") for date in reversed(dated_folders(store, folder)))
    return next(filter(None, manifests), None)


def read_stop(store: Store, folder: str) -> Stop | None:
    """Return the experiment's stop, if it has one. A cover shows it too, so removing the file resumes nothing."""
    path = f"{folder}/{STOPPED}"
    try:
        if store.exists(path):
            document = json.loads(store.read(path))
        elif (document := (_latest_manifest(store, folder) or {}).get("stopped")) is None:
            return None
        return Stop(dt.datetime.fromisoformat(document["stopped_at"]).astimezone(dt.UTC), str(document["reason"]))
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error!r}). Remove it, and run oasis stop again.") from None


def _cover(manifest: Document, date: str, stop: Stop) -> Document:
    """Return a manifest of the same experiment that has nobody in an arm or in the pool."""
    settings = manifest["settings"]
    method = settings["compensation"].get("method", "boosts")
    return {
        "format_version": 1 if method == "boosts" else manifest["format_version"],
        "as_of": date,
        "run_id": uuid.uuid4().hex,
        "stopped": stop.to_dict(),
        "settings": settings
        | {
            "arms": [arm | {"measured": 0.0, "shadow": 0.0} for arm in settings["arms"]],
            "compensation": {"method": method, "share": 0.0, "new_edges": False},
        },
        "assignment": {"table": False, "clusters": False},
        "counts": {"members": 0, "boosts": 0},
    }


def _put(store: Store, path: str, data: bytes, kept_as: str | None = None) -> None:
    """Write a file that no reader sees half-written. Any that is there already is renamed to `kept_as`."""
    folder, _, name = path.rpartition("/")
    partial = f"{folder}/.{name}.{uuid.uuid4().hex}"
    store.write(partial, data)
    try:
        if kept_as:
            store.rename(path, f"{folder}/{kept_as}")
        if not store.exists(path):
            store.rename(partial, path)
    finally:
        store.delete(partial)


def _no_boosts() -> bytes:
    file = pa.BufferOutputStream()
    pq.write_table(
        pa.schema({"producer": pa.string(), "consumer": pa.string(), "boost": pa.float64()}).empty_table(), file
    )
    return bytes(file.getvalue())


def cover_runs(store: Store, folder: str, stop: Stop) -> None:
    """Make a ranker that knows nothing of stops give everyone the control. It is safe to do this again."""
    latest, day = _latest_manifest(store, folder), stop.day.isoformat()
    if latest is None:
        return
    for date in sorted({day, *(each for each in dated_folders(store, folder) if each > day)}):
        run = f"{folder}/{date}"
        own, cover = _manifest(store, run), _cover(latest, date, stop)
        if own and "stopped" not in own:
            # A ranker holds the run's tables against these counts.
            cover |= {"counts": own["counts"], "covers": f"manifest-{uuid.uuid4().hex}.json"}
            _put(store, f"{run}/{MANIFEST}", to_json(cover), kept_as=cover["covers"])
        elif date == day and not store.exists(f"{run}/{MANIFEST}"):
            if cover["format_version"] == 1 and not store.exists(f"{run}/boosts"):
                _put(store, f"{run}/boosts/part-0.parquet", _no_boosts())
            _put(store, f"{run}/{MANIFEST}", to_json(cover))


def _stop_time(as_of: dt.date | str | None) -> dt.datetime:
    now = dt.datetime.now(dt.UTC)
    try:
        day = now.date() if as_of is None else dt.date.fromisoformat(str(as_of))
    except ValueError:
        raise InputError(f'--as-of is "{as_of}". Write a real day, as YYYY-MM-DD.') from None
    if day > now.date():
        raise InputError(f"--as-of is {day}, but a stop takes effect at once. To end on a later day, set ends.")
    return now if day == now.date() else dt.datetime.combine(day, dt.time(), dt.UTC)


def stop_experiment(store: Store, path: str, reason: str, as_of: dt.date | str | None) -> Stop:
    """Stop the experiment, and return its stop. One that was stopped before keeps its first time and reason."""
    stop = Stop(_stop_time(as_of), reason.encode(errors="replace").decode()[:_LONGEST_REASON])
    folder = store.for_spark(path.rstrip("/"))
    parent, _, name = folder.rpartition("/")
    if RUN_NAME.fullmatch(name) and store.exists(f"{folder}/{MANIFEST}"):
        folder = parent or "."
    # The first design may be publishing just now, and then it has only its lock.
    if not folder or not (store.exists(f"{folder}/{LOCKS}") or _latest_manifest(store, folder)):
        raise InputError(f"{path}: holds no experiment, so nothing was stopped. Give the --out of oasis design.")
    stop = read_stop(store, folder) or stop
    _put(store, f"{folder}/{STOPPED}", to_json(stop.to_dict()))
    try:
        cover_runs(store, folder, stop)
    except StoreError as error:
        raise StoreError(
            f"{error} The experiment is stopped, but a ranker from an earlier release may not see that. Run oasis stop"
            " again."
        ) from error
    return stop
