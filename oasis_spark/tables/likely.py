"""Which of a table's columns is likely to hold which ids, going by their names alone."""

import re
from collections.abc import Iterable, Sequence

# Each list goes from the likeliest word down. A log with both `author_id` and `post_id` has the author as its producer.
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
_AUDIENCE = ("consumer", "viewer", "buyer", "reader", "listener", "follower", "shopper", "guest", "visitor", "liker")
_ANYONE = ("member", "user", "uid", "account", "customer", "person", "profile")
_WORDS = {
    "producer": (*_MAKERS, *_SUPPLIERS, *_THINGS, "src", "source", "from"),
    "consumer": (*_AUDIENCE, *_ANYONE, "dst", "dest", "target", "to"),
    "member": (*_ANYONE, *_MAKERS, *_AUDIENCE, *_SUPPLIERS, *_THINGS),
}
_ID_WORDS = ("id", "uuid", "guid", "key", "urn", "sk", "uid", "hash")


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[ -]+", "_", name).lower()


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", snake_case(name))


def named_like_id(name: str) -> bool:
    return any(word in _ID_WORDS for word in words_of(name)[-1:])


def names_an_id_of(name: str, word: str) -> bool:
    """Say whether a name is that of the word's id.

    `author`, `authorid`, `author_id` and `post_author_key` are, and `author_score` is not.
    """
    words = words_of(name)
    return words in ([word], [f"{word}id"]) or (word in words and named_like_id(name))


def names_a_thing(name: str) -> bool:
    """Say whether a name is that of a thing's id. `item_id` is, and `item_owner_id` is not."""
    is_person = any(word in words_of(name) for word in (*_MAKERS, *_ANYONE, *_AUDIENCE))
    return any(names_an_id_of(name, word) for word in _THINGS) and not is_person


def likely_id(role: str, names: Sequence[str], taken: Iterable[str | None] = ()) -> str | None:
    """Return the column that is named most like the ids of a "producer", a "consumer" or a "member"."""
    free = [name for name in names if name not in set(taken)]
    if role == "consumer":  # as in author_user_id
        free = [name for name in free if not any(names_an_id_of(name, word) for word in _MAKERS)]
    found = next((name for word in _WORDS[role] for name in free if names_an_id_of(name, word)), None)
    return found or (next(filter(named_like_id, free), None) if role == "member" else None)


def id_cure(section: str, role: str, names: Sequence[str]) -> str:
    """Say what to do about a table that lacks a column of ids."""
    likely = likely_id(role, names)
    return f"Name the column of ids in {section}.{role}" + (f', most likely as "{likely}".' if likely else ".")
