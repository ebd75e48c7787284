"""Hadoop's patterns for paths, which `Store.matching` expands."""

import re

_TOKEN = re.compile(r"\\.|\[\^?[^\]]+\]|.", re.DOTALL)
_MOST_ALTERNATIVES = 10_000


def alternatives(pattern: str) -> list[str]:
    """With each {a,b} spelt out. The innermost is taken first, and an escaped brace is left alone."""
    waiting, found = [pattern], list[str]()
    while waiting and len(waiting) + len(found) <= _MOST_ALTERNATIVES:
        each = waiting.pop()
        if braces := re.search(r"(?<!\\)\{([^{}]*)(?<!\\)\}", each):
            waiting += [each[: braces.start()] + choice + each[braces.end() :] for choice in braces[1].split(",")]
        else:
            found.append(each)
    if waiting:
        raise ValueError(f"it spells over {_MOST_ALTERNATIVES:,} paths")
    return found


def as_regex(name: str) -> re.Pattern[str] | None:
    """For one name in a path. None if it has no wildcard."""
    tokens = _TOKEN.findall(name)
    if not any(token in "*?" or (token[0] == "[" and len(token) > 1) for token in tokens):
        return None
    wildcards = {"*": ".*", "?": "."}
    parts = [
        wildcards.get(token)
        or (token.replace("[!", "[^", 1) if token[0] == "[" and token[1:] else re.escape(token[-1]))
        for token in tokens
    ]
    return re.compile(re.sub(r"(\.\*)+", ".*", "".join(parts)), re.DOTALL)


def unescaped(name: str) -> str:
    return re.sub(r"\\(.)", r"\1", name)
