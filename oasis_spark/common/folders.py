"""An experiment's folder without Spark: the names in it, and its path or URI. The jobs and the rankers share these."""

import os
import posixpath
import re
from pathlib import Path
from typing import Any

from pyarrow import fs

# ----------------------------------------------------------------------------------------------------------------------
# The names in an experiment's folder. The jobs that write it and the rankers that read it share them.

FORMAT_VERSION = 2  # the newest. A run has it only if a ranker that knows format 1 alone would serve it wrongly
RUN_NAME = re.compile(r"\d{4}-\d\d-\d\d")
MANIFEST = "manifest.json"
PRODUCER_BOOSTS = "producer_boosts"
SCORES = "scores"
STOPPED = "stopped.json"
LOCKS = "_locks"
SWAPS = "_swaps"
REPLACED = "_replaced"  # has a folder for each run that --overwrite took down


# ----------------------------------------------------------------------------------------------------------------------
# Paths and URIs, for what reads files without Spark.
#
# Hadoop and PyArrow both report some files that they cannot reach as absent. The look-ups here raise an error instead,
# since a file that passes for absent loses rows, or sends a ranker back to an older run.

_OBJECT_STORES = ("s3", "gcs", "abfs")


def is_uri(path: str) -> bool:
    """Say whether the path has a scheme. A single letter before the colon is a Windows drive."""
    return bool(re.match(r"[A-Za-z][\w+.-]+:/", path))


def arrow_location(path: str) -> tuple[Any, str]:
    """Return PyArrow's file system for a path or a percent-encoded URI, and the path within it."""
    if is_uri(path) and not path.startswith("file:"):
        return fs.FileSystem.from_uri(re.sub(r"^s3[an]:", "s3:", path))
    return fs.LocalFileSystem(), os.path.abspath(re.sub(r"^file:(//)?", "", path))


def has_folders(system: Any) -> bool:
    """Say whether the file system has real folders.

    An object store has only keys, so it has no folder to create or to rename.
    """
    return system.type_name not in _OBJECT_STORES


def _local_info(path: str) -> Any:
    """Describe a local path.

    A link that leads nowhere is given as a file, so that whoever needs it fails to read it.
    """
    found = Path(path)
    status = found.stat() if found.exists() else found.lstat()
    kind = fs.FileType.Directory if found.is_dir() else fs.FileType.File
    return fs.FileInfo(path, kind, mtime_ns=status.st_mtime_ns, size=status.st_size)


def _find_local(path: str) -> Any | None:
    try:
        return _local_info(path)
    except (FileNotFoundError, NotADirectoryError):
        for above in Path(path).parents:
            if above.is_symlink() and not above.exists():
                raise OSError(f"the link {above} leads nowhere") from None
        return None


def find(system: Any, path: str) -> Any | None:
    """Return PyArrow's `FileInfo` for a path, or None if nothing is there for certain."""
    if system.type_name == "local":
        return _find_local(path)
    info = system.get_file_info(path)
    if info.type != fs.FileType.NotFound:
        return info
    parent, name = posixpath.split(path.rstrip("/"))
    if not has_folders(system):
        return None
    if not name:
        raise OSError("the file system does not answer")
    # On HDFS, PyArrow turns any error into "not found". Only the listing of the folder above can prove absence.
    above = find(system, parent)
    listed = list_folder(system, parent) if above and not above.is_file else []
    return next((each for each in listed if each.base_name == name), None)


def list_folder(system: Any, path: str) -> list[Any]:
    """Return the `FileInfo` of everything in a folder, sorted by name. The folder must exist."""
    if system.type_name == "local":
        found = [info for name in os.listdir(path) if (info := _find_local(os.path.join(path, name)))]
    else:
        found = system.get_file_info(fs.FileSelector(path))
    return sorted(found, key=lambda info: info.base_name)
