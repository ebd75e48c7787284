"""Bytes to text, for tables and the settings file alike."""

import codecs
import gzip
import io
import re
import zlib

import chardet

from oasis_spark.errors import InputError

GZIP = b"\x1f\x8b"
# Among more code pages than these, a lone accented name cannot be told from a letter of another script.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# Hive separates fields with a control character, and chardet takes those for a sign of binary data.
_CONTROLS_AS_SPACES = bytes.maketrans(bytes(range(1, 32)), b" " * 31)
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3,}|[\x80-\xbf][\x80-\xff]|[\xc0-\xff][\x80-\xbf]")
_CURE = "Save it as UTF-8, or name its encoding in the settings."


def gunzip(data: bytes, limit: int) -> bytes:
    """Return at most `limit` bytes of the content. Data that is not gzipped is returned as it is."""
    if not data.startswith(GZIP):
        return data
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit)
    except EOFError:
        raise InputError("the gzip data is cut short. Export the file again.") from None
    except (gzip.BadGzipFile, zlib.error) as error:
        raise InputError(f"the gzip data is damaged ({error}). Export the file again.") from None


def encoding_of(data: bytes) -> str:
    """Return the encoding of a file that starts with these bytes. "ascii" leaves it open for later bytes to settle."""
    text = data.translate(_CONTROLS_AS_SPACES) or b" "
    found = chardet.detect(text, max_bytes=len(text), include_encodings=_ENCODINGS, no_match_encoding=None)["encoding"]
    if found is None and b"\0" in data:
        raise InputError("is not text, Parquet, ORC or gzip. Export it as one of those.")
    name = found and codecs.lookup(found).name.removesuffix("-sig")
    # Nearly any bytes are valid in Windows-1252, but Western text has its accented letters only here and there.
    if not name or (
        name == "cp1252" and 3 * len(b"".join(_NOT_WESTERN.findall(data))) > len(re.findall(rb"[\x80-\xff]", data))
    ):
        raise InputError(f"is neither UTF-8 nor Western text. {_CURE}")
    return name


def decode(data: bytes, encoding: str, whole: bool = True) -> str:
    """Return the text. Unless the bytes are `whole`, they may end in the middle of a character."""
    encoding = encoding_of(data) if encoding == "ascii" else encoding
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, whole).removeprefix("\ufeff")
    except UnicodeError as error:
        at = getattr(error, "start", 0)
        raise InputError(f"is not valid {encoding} near {data[max(at - 20, 0) : at + 10]!r}. {_CURE}") from None
