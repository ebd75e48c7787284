"""Which files are the table, and what format they are in."""

import json
import re
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from urllib.parse import unquote

from oasis_spark.errors import InputError, some
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.runtime.files import Entry, Store
from oasis_spark.tables.text.encoding import encoding_of, gunzip

# ----------------------------------------------------------------------------------------------------------------------
# Which of a folder's files their writer committed. The others hold rows that were replaced, or written twice.
#
# Two writers leave such files beside the real ones, with a record that plain Spark does not always read:
#
#     a streaming sink   lists every committed file in `_spark_metadata/`, at the table's root
#     Databricks         marks each transaction in each folder with `_started_<id>`, and then with `_committed_<id>`,
#                        which names the files that it added and removed. A file has its transaction's id in its name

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


# ----------------------------------------------------------------------------------------------------------------------
# Which files are the table. One listing, for every format, tells data from sidecars and from a table format's own.

Partition = tuple[tuple[str, str], ...]  # the key=value folders above a file
SinkFiles = dict[str, list[str]]  # as `sink_files` gives them
Keep = Callable[[Partition], bool]

_MARKER = re.compile(
    r"_SUCCESS|\..*\.crc|_(common_)?metadata|_(committed|started)_.*|.*_\$folder\$"
)  # not worth a word
_SIDECAR = re.compile(
    r"(.*[-_.])?manifest(\.(json|csv|txt))?|(readme|license|success|done)(\.txt|\.rst)?|(_?schema|_?metadata|dataset_info)\.json"
    r"|.*\.(crc|md5|sha\d*|metadata|avsc|done|ok|md|html|toml|ya?ml|sql)|thumbs\.db|desktop\.ini|\.ds_store|\._.*|~\$.*",
    re.IGNORECASE,
)
_UNFINISHED = re.compile(r".*\.(tmp|partial|inprogress|crdownload|_COPYING_|bak)|.*~|.*\.(partial|old)-[0-9a-f]{32}")
_HIVE_TRANSACTION = re.compile(r"(delete_)?delta_\d{7,}_\d{7,}.*|base_\d{7,}.*")


@dataclass(frozen=True)
class DataFile:
    entry: Entry
    partition: Partition = ()
    base: str | None = None  # the folder above the last unbroken run of key=value folders
    above_base: Partition = ()  # the part of `partition` that lies above that


@dataclass
class Listing:
    files: list[DataFile] = field(default_factory=list)
    sidecars: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # what may hold rows, each with the reason
    uncommitted: list[str] = field(default_factory=list)  # what the folder's own markers say is no part of it
    ruled_out: int = 0  # partitions that the caller did not want

    def warnings(self, source: str) -> list[Notice]:
        return [
            warn("files_left_out", f"{source}: left out {some(files)}.", action=action)
            for files, action in ((self.left_out, None), (self.uncommitted, Action.CORRECT))
            if files
        ]


def _key_and_value(folder: str) -> tuple[str, str]:
    key, _, value = folder.partition("=")
    return unquote(key), unquote(value)


def list_table(store: Store, source: str, keep: Keep | None = None) -> Listing:
    """List a table's files.

    `source` is a file, a folder or a glob. Nothing below a partition that `keep` rules out is looked at.
    """
    named, listing = store.entry(source) if source else None, Listing()
    if named and named.hidden and not named.folder:
        raise InputError(f"{source}: Spark skips files whose names start with a dot or an underscore. Rename it.")
    roots = [named] if named else store.matching(source or " ")
    if not roots:
        raise InputError(f"{source}: no such file or folder. Check the path.")
    walk = _Walk(store, source, keep, listing)
    by_parent = defaultdict(list)
    for root in roots:
        by_parent[root.path.rpartition("/")[0]].append(root)
    for parent, inside in by_parent.items():
        committed = walk.look_above(parent)
        if named and not named.folder:
            listing.files += [DataFile(named)] if named.size else []
            continue
        if not named:  # a glob, which may have picked files that their folder's markers rule out
            siblings = [] if all(root.folder for root in inside) else store.children(parent)
            inside = walk.data_among(inside, siblings)
        for root in inside:
            walk.enter(DataFile(root), committed)
    return listing


@dataclass
class _Walk:
    """A walk through a table's folders. `committed` are the files that a streaming sink's log lists, if any."""

    store: Store
    source: str
    keep: Keep | None
    listing: Listing
    _seen_above: dict[str, SinkFiles | None] = field(default_factory=dict)
    _seen_files: set[str] = field(default_factory=set)

    def look_above(self, folder: str) -> SinkFiles | None:
        """Look for a streaming sink's record above the folder.

        A path may point inside a table whose own record lies further up.
        """
        if folder not in self._seen_above:
            present = []
            for name in ("_delta_log", ".hoodie", "metadata", SINK_LOG):
                with suppress(InputError):  # we may have no right to look there
                    if (found := self.store.entry(f"{folder}/{name}")) and found.folder:
                        present.append(name)
            committed = self._read_markers(folder, present)
            if committed is None and re.search(r"[^:/]/", folder.partition(":")[2] or folder):
                committed = self.look_above(folder.rpartition("/")[0])
            self._seen_above[folder] = committed
        return self._seen_above[folder]

    def _read_markers(self, folder: str, names: list[str]) -> SinkFiles | None:
        kind = None
        if "_delta_log" in names:
            kind = "a Delta"
        elif ".hoodie" in names:
            kind = "a Hudi"
        elif "metadata" in names and any(
            ".metadata.json" in child.name for child in self.store.children(f"{folder}/metadata")
        ):
            kind = "an Iceberg"
        elif any(_HIVE_TRANSACTION.fullmatch(name) for name in names):
            kind = "a transactional Hive"
        if kind:
            cure = "Export it from Hive" if "Hive" in kind else "Read it through its catalog as table:NAME"
            raise InputError(
                f"{self.source}: {folder} is {kind} table, whose files include deleted and replaced rows. {cure}, or"
                " pass it as a DataFrame."
            )
        return sink_files(self.store, f"{folder}/{SINK_LOG}") if SINK_LOG in names else None

    def _passes_over(self, entry: Entry) -> bool:
        """Say whether an entry's name alone shows that it is not data."""
        name = entry.name
        if _MARKER.fullmatch(name) or name == SINK_LOG:
            return True
        if not entry.folder and _SIDECAR.fullmatch(name):
            self.listing.sidecars.append(name)
            return True
        if entry.hidden or _UNFINISHED.fullmatch(name):
            if entry.folder or entry.size:
                self.listing.left_out.append(f"{entry.path} ({'hidden' if entry.hidden else 'unfinished or a backup'})")
            return True
        return False

    def data_among(self, entries: list[Entry], siblings: list[Entry]) -> list[Entry]:
        """Return the entries that may hold rows. `siblings` are all that is in their folder."""
        kept = [entry for entry in entries if not self._passes_over(entry)]
        reasons = uncommitted(self.store, siblings, [entry for entry in kept if not entry.folder])
        self.listing.uncommitted += [f"{entry.path} ({reasons[entry.name]})" for entry in kept if entry.name in reasons]
        return [entry for entry in kept if entry.name not in reasons]

    def enter(self, at: DataFile, committed: SinkFiles | None, in_run: bool = False) -> None:
        """List a folder and those below it. `in_run` says that this is itself a key=value folder."""
        entry = at.entry
        if not entry.folder:
            self._seen_files.add(entry.name)
            if entry.size and committed is not None and entry.name not in committed:
                self.listing.left_out.append(f"{entry.path} (not in the streaming sink's log)")
            elif entry.size:
                self.listing.files.append(at)
            return
        children = self.store.children(entry.path)
        own_log = self._read_markers(entry.path, [child.name for child in children if child.folder])
        for child in self.data_among(children, children):
            below, is_partition = (
                DataFile(child, at.partition, at.base, at.above_base),
                "=" in child.name and child.folder,
            )
            if is_partition:
                base, above = (at.base, at.above_base) if in_run else (entry.path, at.partition)
                below = DataFile(child, (*at.partition, _key_and_value(child.name)), base, above)
                if self.keep and not self.keep(below.partition):
                    self.listing.ruled_out += 1
                    continue
            self.enter(below, committed if own_log is None else own_log, is_partition)
        if own_log:
            self._require_found(own_log, entry.path)

    def _require_found(self, committed: SinkFiles, folder: str) -> None:
        """Refuse a sink that has lost a file, unless its partition is not wanted."""
        lost = [
            name
            for name in sorted(committed.keys() - self._seen_files)
            if not self.keep or self.keep(tuple(map(_key_and_value, committed[name])))
        ]
        if lost:
            raise InputError(
                f"{folder}: lacks files that its {SINK_LOG} lists ({some(lost, 3)}). Restore them, or pick the files"
                " that remain with a glob."
            )


# ----------------------------------------------------------------------------------------------------------------------
# What format a table's files are in, going by their first bytes.

_GZIP_OVERHEAD = 262_144  # with so many more bytes, gzipped data unzips to at least the size that is wanted
_TELLING_SUFFIX = re.compile(r"\.(parquet|orc|jsonl?|ndjson)(\.gz)?$")


def head_of(store: Store, file: Entry, size: int) -> tuple[bytes, bool]:
    """Return the start of a file's content, and whether that is all of it."""
    data = store.read(file.path, size + _GZIP_OVERHEAD)
    head = gunzip(data, size)[:size]
    return head, len(head) < size


def _format(store: Store, file: Entry) -> str:
    head, _ = head_of(store, file, 4096)
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"ORC") and b"\0" in head:
        return "orc"
    if head.startswith(b"Obj\1"):
        raise InputError("is Avro. Pass it as a DataFrame or as table:NAME, or export it as Parquet.")
    if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("is a spreadsheet or a zip archive. Save the table as CSV.")
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb'\[\s*\{|\{\s*\n\s*"', start):
        raise InputError("is one JSON document. Write JSON Lines: one object on each line.")
    if re.match(rb'\{\s*"', start):
        encoding = encoding_of(head.rstrip(bytes(range(128, 256))))
        if encoding not in ("ascii", "utf-8"):
            raise InputError(f"is JSON in {encoding}, but JSON Lines is UTF-8. Save it as UTF-8.")
        return "json"
    return "text"


def table_format(store: Store, files: list[DataFile], source: str) -> str:
    """Find the format of a table's files.

    Files with a telling suffix are taken to be like the first that has it. Every other file is looked at.
    """
    looked_at: dict[str, Entry] = {}
    for file in files:
        suffix = _TELLING_SUFFIX.search(file.entry.name)
        looked_at.setdefault(suffix[0] if suffix else file.entry.path, file.entry)
    examples: dict[str, str] = {}
    for entry in looked_at.values():
        try:
            examples.setdefault(_format(store, entry), entry.path)
        except InputError as error:
            raise InputError(f"{source if len(files) == 1 else entry.path}: {error}") from None
    if len(examples) > 1:
        found = " and ".join(f"{kind} ({path})" for kind, path in examples.items())
        raise InputError(f"{source}: mixes {found}. Move what is not part of the table, or pick its files with a glob.")
    return next(iter(examples))
