"""Which of a table's columns is likely to hold which ids, going by their names alone."""

import re
from collections.abc import Sequence

# A log with both `author_id` and `post_id` has the author as its producer.
_MAKERS = ("producer", "author", "creator", "seller", "poster", "publisher", "artist", "host", "owner", "merchant")
_SUPPLIERS = ("vendor", "shop", "store", "channel", "advertiser", "provider", "supplier", "followee", "uploader")
_THINGS = (
    "item",
    "product",
    "listing",
    "film",
    "movie",
    "video",
    "track",
    "song",
    "article",
    "job",
    "ad",
    "post",
    "sku",
)
_AUDIENCE = (
    "consumer",
    "viewer",
    "buyer",
    "reader",
    "listener",
    "follower",
    "shopper",
    "guest",
    "visitor",
    "liker",
    "recipient",
    "subscriber",
    "searcher",
    "watcher",
)
_ANYONE = ("member", "user", "uid", "account", "customer", "person", "profile")
# For each role, the kinds of name from the best down.
_WORDS: dict[str, list[tuple[str, ...]]] = {
    "producer": [(*_MAKERS, *_SUPPLIERS), _THINGS, ("src", "source", "from")],
    "consumer": [(*_AUDIENCE, *_ANYONE), ("dst", "dest", "target", "to")],
    "member": [(*_ANYONE, *_MAKERS, *_AUDIENCE, *_SUPPLIERS, *_THINGS)],
}
_ID_WORDS = ("id", "ids", "uuid", "guid", "key", "urn", "sk", "uid", "hash")


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[ -]+", "_", name).lower()


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", snake_case(name))


def named_like_id(name: str) -> bool:
    return any(word in _ID_WORDS for word in words_of(name)[-1:])


def names_an_id_of(name: str, word: str) -> bool:
    """Say whether a name is that of the word's id.

    For "author", these are: `author`, `authorid`, `post_author_key`, `author_user_id`, `authors.id` and
    `author_ids_shown`. These are not: `author_score` and `author_country_id`.
    """
    if words_of(name.rpartition(".")[2]) in ([word], [f"{word}id"]):
        return True
    return bool(re.search(rf"\b{word}s?( ({'|'.join(_ANYONE)}))? ({'|'.join(_ID_WORDS)})\b", " ".join(words_of(name))))


def names_a_thing(name: str) -> bool:
    """Say whether a name is that of a thing's id. `item_id` is, and `item_owner_id` is not."""
    is_person = any(word in words_of(name) for word in (*_MAKERS, *_ANYONE, *_AUDIENCE))
    return any(names_an_id_of(name, word) for word in _THINGS) and not is_person


def closeness(role: str, name: str) -> int | None:
    """Say how well a name suits the ids of a "producer", a "consumer" or a "member": 0 is best, and None not at all."""
    if role == "consumer" and any(names_an_id_of(name, word) for word in (*_MAKERS, *_SUPPLIERS)):
        return None  # as in author_user_id
    return next((k for k, words in enumerate(_WORDS[role]) if any(names_an_id_of(name, each) for each in words)), None)


def likely_id(role: str, names: Sequence[str]) -> str | None:
    """Return the column that is named most like the ids of a role."""
    ranks = {name: rank for name in names if (rank := closeness(role, name)) is not None}
    found = min(ranks, key=ranks.__getitem__, default=None)
    return found or (next(filter(named_like_id, names), None) if role == "member" else None)


def id_cure(section: str, role: str, names: Sequence[str]) -> str:
    """Say what to do about a table that lacks a column of ids."""
    likely = likely_id(role, names)
    return f"Name the column of ids in {section}.{role}" + (f', most likely as "{likely}".' if likely else ".")
