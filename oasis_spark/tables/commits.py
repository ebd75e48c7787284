"""Which of a folder's files their writer committed. The others hold rows that were replaced, or written twice.

Two writers leave such files beside the real ones, with a record that plain Spark does not always read:

    a streaming sink   lists every committed file in `_spark_metadata/`, at the table's root
    Databricks         marks each transaction in each folder with `_started_<id>`, and then with `_committed_<id>`,
                       which names the files that it added and removed. A file has its transaction's id in its name
"""

import json
import re
from itertools import takewhile
from urllib.parse import unquote

from oasis_spark.errors import InputError, some
from oasis_spark.runtime.store import Entry, Store

SINK_LOG = "_spark_metadata"
_TRANSACTION = re.compile(r"_(started|committed)_(.*)")
_WRITTEN_BY = re.compile(r"tid-(\d+)-")


def sink_files(store: Store, log: str) -> dict[str, list[str]]:
    """Return the files that a sink's log lists, each with the key=value folders above it.

    They go by their names, which a sink makes unique, so that the table may have been moved.
    """
    files = {}
    for batch in store.children(log):
        if re.fullmatch(r"\d+(\.compact)?", batch.name):
            try:
                for line in filter(None, store.read(batch.path).splitlines()[1:]):
                    *folders, name = unquote(json.loads(line)["path"]).split("/")
                    files[name] = list(takewhile(lambda folder: "=" in folder, reversed(folders)))
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{batch.path}: is not a streaming sink's log. Restore it, or remove {log}.") from None
    return files


def _added_and_removed(store: Store, marker: Entry) -> tuple[set[str], set[str]]:
    try:
        record = json.loads(store.read(marker.path))
        return set(record.get("added", ())), set(record.get("removed", ()))
    except (ValueError, AttributeError, TypeError):
        raise InputError(
            f"{marker.path}: is not a record of committed files, so we cannot tell which files are the table. Export"
            " the table again."
        ) from None


def uncommitted(store: Store, children: list[Entry], data: list[Entry]) -> dict[str, str]:
    """Return, by name, why Databricks would not read some of the `data` files among one folder's children."""
    begun, ended, added, removed = set(), set(), set[str](), set[str]()
    for child in children:
        if marker := _TRANSACTION.fullmatch(child.name):
            begun.add(marker[2])
            if marker[1] == "committed" and child.size:
                ended.add(marker[2])
                its_added, its_removed = _added_and_removed(store, child)
                added, removed = added | its_added, removed | its_removed
    if not begun:
        return {}
    folder = children[0].path.rpartition("/")[0]
    cure = "Export the table again, or remove the _started_ and _committed_ files if the others are exactly the table."
    if lost := sorted(added - removed - {child.name for child in children}):
        raise InputError(f"{folder}: lacks committed files ({some(lost, 3)}). {cure}")
    reasons = {}
    for name in (file.name for file in data):
        writer = _WRITTEN_BY.search(name)
        if name in removed:
            reasons[name] = "replaced by a later write"
        elif name in added:
            continue
        elif writer and writer[1] in begun:  # with no marker at all, it was committed long ago and then tidied up
            reasons[name] = "never committed"
        elif not writer and begun - ended:
            raise InputError(f"{folder}: a write there never finished, and {name} may be part of it. {cure}")
    return reasons
