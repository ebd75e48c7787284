"""The one reader of the settings that a manifest holds. They keep the meaning that they had when it was written."""

from oasis_spark.settings import Settings, merge
from oasis_spark.stats.checks.registry import known_codes

# What a key meant when a manifest of format 1 left it out. The others that it may lack were off, or are a readout's.
_FORMAT_1_UNSET: Settings = {
    "accept": [],
    "compensation": {"jitter": 0.0, "new_edges": False},
    "risk": {"new_edge_cap": 10.0},
    "estimate": {"timeline": True},
}


def read_stored(stored: Settings) -> Settings:
    """Return the settings in today's terms. A code that today's release does not raise needs no accepting."""
    settings = merge(_FORMAT_1_UNSET, stored)
    return settings | {"accept": [code for code in settings["accept"] if code in known_codes()]}
