"""What can go wrong, in forms that the command line turns into messages."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

_PASSWORD = re.compile(r"(?<=://)[^\s/:@]*:(?!\d+/)[^\s@]*@")  # a secret key may hold slashes, and a port is none
_SIGNED = re.compile(r"([?&][\w.-]*(?:sig|signature|token|secret|password|key|credential)=)[^\s&]+", re.IGNORECASE)


def without_secrets(text: str) -> str:
    """Hide the password or the signature of every URI in the text."""
    return _SIGNED.sub(r"\1***", _PASSWORD.sub("***:***@", text)) if "://" in text else text


class InputError(ValueError):
    """Bad input or settings. Each problem names its cause and its cure."""

    def __init__(self, *problems: str) -> None:
        self.problems = tuple(map(without_secrets, problems))
        super().__init__(*self.problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class SetupError(RuntimeError):
    """The machine cannot run Spark."""


class StoreError(OSError):
    """A file system failed, or a file changed while it was read. The input may be sound, and a retry may succeed."""


class AuditError(RuntimeError):
    """A design broke one of its own promises, and was not published."""


def suggestion(name: str, known: Iterable[str], closeness: float = 0.5) -> str:
    """Return a sentence that offers the nearest known name, or nothing if none is near."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    nearest = get_close_matches(name.lower(), list(by_lower), n=1, cutoff=closeness)
    return f' Did you mean "{by_lower[nearest[0]]}"?' if nearest else ""


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(names: Iterable[str], most: int = 10) -> str:
    return some([f'"{name}"' for name in names], most)


def some(names: list[str], most: int = 10) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")
