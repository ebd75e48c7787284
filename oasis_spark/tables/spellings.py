"""How exports spell numbers, true and false, and nothing."""

import re
from collections.abc import Sequence

NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
DOUBTFUL_DOT = "(a dot, among decimal commas)"  # added to a cell such as 1.000, so that it is refused
# Neither a number nor a code: that, 1 234,5 or a spreadsheet's #DIV/0!
BROKEN_NUMBER = rf"{re.escape(DOUBTFUL_DOT)}$|^[+-]?\d{{1,3}}(\s\d{{3}})+([.,]\d+)?$|^#[A-Z/0]+[!?]$"
# In lower case. A single letter counts only in a column that holds nothing but these.
TRUE, FALSE = ("true", "yes"), ("false", "no")
TRUE_LETTERS, FALSE_LETTERS = ("t", "y"), ("f", "n")
NULL_MARKERS = ("\\N", "\\\\N")  # in any column: from Hive, MySQL and Postgres, and from Snowflake
NULLS = ("", "null", *(marker.lower() for marker in NULL_MARKERS))  # where a number or a time is expected
NO_VALUE = {*NULLS, "na", "n/a", "#n/a", "nan", "none", "-", "inf", "-inf", "infinity"}  # no sign of a column's type

WHOLE_FLOAT = r"^(-?(?:\d{1,15}|[1-8]\d{15}))\.0+$"  # an id such as 42.0, short enough to have kept its digits
ROUNDED_ID = r"^-?(\d(\.\d+[eE]\+?|[eE]\+)\d+|(9\d{15}|\d{17,})\.0+)$"  # 1.29001E+18, or too long for a float


def are_booleans(values: Sequence[str]) -> bool:
    """Say whether these cells are from a column of true and false. A few stray ones will be refused later."""
    votes = [value.lower() for value in values if value.lower() not in NO_VALUE]
    words = sum(vote in TRUE + FALSE for vote in votes)
    return bool(votes) and (2 * words > len(votes) or set(votes) <= {*TRUE, *FALSE, *TRUE_LETTERS, *FALSE_LETTERS})


def are_whole_numbers(ids: Sequence[str]) -> bool:
    """Say whether the ids are whole numbers. If so, 42.0 among them is certainly 42."""
    return all(re.fullmatch(r"-?\d+(\.0+)?", text) for text in ids)


def lost_their_last_digits(ids: Sequence[str]) -> bool:
    """Say whether these ids seem to have been rounded.

    A spreadsheet keeps 15 digits of a number, and fills the rest with zeros.
    """
    long = {text for text in ids if re.fullmatch(r"\d{16,}", text)}
    return len(long) >= 20 and not any(text[15:].strip("0") for text in long)
