"""What a log's columns are for. A name proposes a column, and the evidence can overrule it.

Where no column fits, or two fit about equally, nothing is guessed: the user is asked.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from oasis_spark.boosts.design.log_checks import LOGIT_WORDS, POSITION_WORDS
from oasis_spark.common.arrays import Ints
from oasis_spark.common.words import fold
from oasis_spark.drafting.evidence import EMPTY, Evidence, Sampled
from oasis_spark.errors import InputError
from oasis_spark.tables.likely import closeness, named_like_id, names_a_thing, names_an_id_of, words_of


def has_word(name: str, words: Iterable[str]) -> bool:
    return not set(words_of(name)).isdisjoint(words)


# ----------------------------------------------------------------------------------------------------------------------
# The requests and the days, against which the other columns are held.

REQUEST_WORDS = ("request", "req", "search", "srch", "impression", "pageview", "slate", "auction", "load", "list")
_VISIT_WORDS = ("session", "visit")
_EVENT_WORDS = {"shown", "impression", "served", "request", "requested", "event", "viewed", "logged", "log"}
_TIME_WORDS = {"time", "ts", "timestamp", "datetime", "date", "day", "dt", "ds"}
_OTHER_TIMES = {"signup", "joined", "registered", "birth", "published", "publish", "posted", "followed", "since"}
_OTHER_TIMES |= {"updated", "expires", "checkin", "checkout", "click", "clicked", "liked", "last", "first", "next"}
_FEW_VALUES, _MANY_VALUES = 30, 100
_MOSTLY = 0.9


def _rank_as_time(evidence: Evidence, name: str) -> int:
    """Return 0 if the name says that it is when the row was logged, 1 if it is just a time, and otherwise 2."""
    if has_word(name, _EVENT_WORDS):
        return 0
    return 1 if name in evidence.folders or set(words_of(name.rpartition(".")[2])) <= _TIME_WORDS else 2


def _days(evidence: Evidence, name: str) -> Ints:
    return np.asarray(evidence.columns[name].days)


def _times(evidence: Evidence) -> list[str]:
    """Return the columns that may say when each row was logged, the likeliest first."""
    names = [
        name
        for name, own in evidence.columns.items()
        if own.days is not None and not has_word(name, _OTHER_TIMES) and (own.filled > _MOSTLY or evidence.is_tiny)
    ]
    requests = [own for name, own in evidence.columns.items() if _named_for(REQUEST_WORDS, name)]
    steady = [name for name in names if any(own.fixes(_days(evidence, name)) for own in requests)]
    return sorted(steady or names, key=lambda name: (_rank_as_time(evidence, name), name not in evidence.folders))


def _named_for(words: Sequence[str], name: str) -> bool:
    return any(names_an_id_of(name, word) for word in words)


def _could_be_request(evidence: Evidence, name: str) -> bool:
    own = evidence.columns[name]
    varying = (each for each in evidence.columns.values() if each.could_be_id and each.distinct >= _FEW_VALUES)
    return (
        own.could_be_id
        and own.distinct >= _FEW_VALUES
        and not evidence.recurs_across_days(name)
        and any(own.fixes(each.values) is False for each in varying)
    )


def with_requests(evidence: Evidence, time: str | None) -> Evidence:
    """Find what tells the requests apart, and the days. `time` is the column that the user named, if any."""
    columns, times = evidence.columns, _times(evidence)
    sure = [time] if time in columns else [name for name in times if _rank_as_time(evidence, name) < 2 or not times[1:]]
    days = columns[str(sure[0])].days if sure else None
    if days is not None and len(np.unique(days)) > 1:
        evidence = replace(evidence, days=days)

    named, visits = ([name for name in columns if _named_for(words, name)] for words in (REQUEST_WORDS, _VISIT_WORDS))
    if any(own.in_array for own in columns.values()):  # then each row of the table was a request
        outer = [own.values * (2 * k + 1) for k, own in enumerate(columns.values()) if not own.in_array]
        column = next((name for name in named if not columns[name].in_array), None)
        return replace(evidence, request=Sampled(np.sum(outer, axis=0)) if outer else None, request_column=column)
    # With no name to show it, a request is whatever has one moment for all its rows.
    moments = [columns[str(name)] for name in sure if columns[str(name)].distinct >= _MANY_VALUES]
    unnamed = [
        name
        for name, own in columns.items()
        if closeness("producer", name) is None and any(own.fixes(moment.values) for moment in moments)
    ]
    request = next((name for name in (*named, *visits, *unnamed) if _could_be_request(evidence, name)), None)
    column = request if request in named or request not in visits else None
    return replace(evidence, request=columns[request] if request else None, request_column=column)


def choose_time(evidence: Evidence, members: Iterable[str]) -> str | None:
    """Return the column that says when each row was logged, if there is one. `members` are the columns of ids."""

    def is_a_members_own(name: str) -> bool:
        values, request = evidence.columns[name].values, evidence.request
        lasting = (evidence.columns[each] for each in members)
        lasting = (own for own in lasting if not (request and own.fixes(request.values)))
        return evidence.columns[name].distinct > 1 and any(own.fixes(values) for own in lasting)

    fitting = [
        name
        for name in _times(evidence)
        if not (evidence.request and evidence.request.fixes(_days(evidence, name)) is False)
        if _rank_as_time(evidence, name) < 2 or not is_a_members_own(name)
    ]
    best = [name for name in fitting if _rank_as_time(evidence, name) == _rank_as_time(evidence, fitting[0])]
    if any(np.mean(np.abs(_days(evidence, name) - _days(evidence, best[0])) > 1) > 1 - _MOSTLY for name in best[1:]):
        raise InputError(evidence.question("the time at which a row was logged", f"{evidence.section}.time", best))
    return next(iter(best), None)


# ----------------------------------------------------------------------------------------------------------------------
# The producer and the consumer.

_ATTRIBUTE_WORDS = {
    *("country", "region", "city", "zip", "postcode", "geo", "location", "destination", "market", "site", "locale"),
    *("language", "device", "platform", "browser", "os", "ip", "app", "version", "category", "genre", "topic", "type"),
    *("tag", "price", "cents", "count", "age", "gender", "bucket", "segment", "experiment", "model", "query"),
    *("score", "seconds", "ms", "title", "url", "name", "text", "length", "likes", "clicks", "views", "followers"),
    *POSITION_WORDS,
}
_MOST_FOR_ONE = 0.3  # of the rows, that one member may have
_MOST_SHARED = 0.1  # how often two rows of one producer may have the same consumer, where no name vouches for that


def is_attribute(name: str) -> bool:
    """Say whether a name is that of a fact about a member or a request, such as `seller_country_id`."""
    own = name if not name.endswith(".key") else ""
    return has_word(own.rpartition(".")[2], _ATTRIBUTE_WORDS) or _named_for((*REQUEST_WORDS, *_VISIT_WORDS), name)


def _is_varied(own: Sampled) -> bool:
    return own.distinct >= _FEW_VALUES and own.top_share <= _MOST_FOR_ONE


def _could_be_producer(evidence: Evidence, name: str, consumer: str | None) -> bool:
    """Say whether a column has many values, of which a request has several."""
    own = evidence.columns[name]
    within = evidence.request or (evidence.columns[consumer] if consumer else None)
    is_constant = within is not None and within.fixes(own.values)
    return evidence.is_tiny or (_is_varied(own) and own.filled > _MOSTLY and not is_constant)


def _could_be_consumer(evidence: Evidence, name: str, shown: Iterable[str]) -> bool:
    """Say whether a column has many values, is constant within a request, and is not the owner of what is `shown`."""
    own = evidence.columns[name]
    is_owner = any(evidence.columns[each].fixes(own.values) for each in shown)
    return evidence.is_tiny or (_is_varied(own) and evidence.is_constant_in_request(name) is not False and not is_owner)


@dataclass(frozen=True)
class Choice:
    """The columns that may have a role, the likeliest first."""

    candidates: list[str]
    is_settled: bool = False

    @property
    def chosen(self) -> str | None:
        return self.candidates[0] if self.is_settled else None


def _by_name(role: str, names: list[str], fitting: list[str]) -> Choice | None:
    """Choose among the columns that are named for a role, if any are. The best kind of name that fits wins."""
    named = {name: rank for name in names if (rank := closeness(role, name)) is not None}
    # A bare word that does not fit, such as `channel`, means something else. An id that does not fit is a doubt.
    named = {name: rank for name, rank in named.items() if name in fitting or named_like_id(name)}
    if not named:
        return None
    best = [name for name in named if named[name] == min(named.values()) and name in fitting]
    return Choice(list(dict.fromkeys([*best, *named, *fitting])), len(best) == 1)


def _choose_producer(evidence: Evidence, names: list[str], consumer: str | None) -> Choice:
    columns = evidence.columns
    fitting = [name for name in names if _could_be_producer(evidence, name, consumer)]
    unnamed = [name for name in fitting if closeness("producer", name) is None and not is_attribute(name)]
    if choice := _by_name("producer", names, fitting):
        if (thing := choice.chosen) and names_a_thing(thing):
            # A thing's maker is the better producer, and may be there under a name that we do not know.
            owners = [
                name
                for name in unnamed
                if columns[thing].fixes(columns[name].values) is not False
                and not columns[name].fixes(columns[thing].values)
                and (named_like_id(name) or not evidence.is_tiny)
            ]
            return Choice([thing, *owners], not owners)
        return choice
    # A ranker's log always says what was ranked. So if just one column could, that is it.
    recurring = [name for name in unnamed if len(columns[name].pairs[0]) >= _FEW_VALUES]
    is_clear = len(unnamed) == 1 and bool(recurring) and columns[recurring[0]].distinct >= _MANY_VALUES
    if is_clear and not evidence.request:
        # Two columns of the same members, such as user_id and friend_id, do not say who sees whom.
        own = columns[unnamed[0]].values
        is_clear = consumer is not None and float(np.mean(np.isin(own, columns[consumer].values))) < 0.5
    return Choice(list(dict.fromkeys([*recurring, *unnamed, *fitting])), is_clear)


def _choose_unnamed_consumer(evidence: Evidence, fitting: list[str], producer: str | None) -> Choice:
    """Choose by the evidence alone.

    Many logs do not say who saw the list, and in the data a postcode looks just like a member. So the column must at
    least be called an id.
    """
    columns = evidence.columns
    lasting = [name for name in fitting if not is_attribute(name) and evidence.recurs_across_days(name) is not False]
    is_clear = False
    if len(lasting) == 1 and producer and named_like_id(name := lasting[0]):
        shared = columns[producer].agreement(columns[name].values)
        is_clear = bool(
            evidence.is_constant_in_request(name)
            and evidence.recurs_across_days(name)
            and columns[name].distinct >= _MANY_VALUES
            and (shared or 0) <= _MOST_SHARED
        )
    return Choice(list(dict.fromkeys([*lasting, *fitting])), is_clear)


def choose_ids(evidence: Evidence, given: dict[str, str]) -> dict[str, str]:
    """Return the producer's column and the consumer's. `given` has those that are known already."""
    ours = {fold(name): name for name in evidence.columns if fold(name) in ("producer", "consumer")}
    given = {side: name for side, name in ours.items() if name not in given.values()} | given
    names = [name for name, own in evidence.columns.items() if own.could_be_id and name not in given.values()]
    shown = [name for name in names if names_a_thing(name) and _could_be_producer(evidence, name, None)]
    viewers = [name for name in names if closeness("producer", name) is None]
    fitting = [name for name in viewers if _could_be_consumer(evidence, name, shown)]

    consumer = Choice([given["consumer"]], True) if "consumer" in given else _by_name("consumer", viewers, fitting)
    known = consumer.chosen if consumer else None
    if "producer" in given:
        producer = Choice([given["producer"]], True)
    else:
        producer = _choose_producer(evidence, [name for name in names if name != known], known)
    if consumer is None:
        others = [name for name in fitting if name != producer.chosen]
        consumer = _choose_unnamed_consumer(evidence, others, producer.chosen)

    choices = {"producer": (producer, "who is shown"), "consumer": (consumer, "who sees the list")}
    if questions := [
        evidence.question(f"the {side}, {who}", f"{evidence.section}.{side}", choice.candidates)
        for side, (choice, who) in choices.items()
        if not choice.is_settled
    ]:
        raise InputError(*questions)
    return {side: choice.candidates[0] for side, (choice, _) in choices.items()}


# ----------------------------------------------------------------------------------------------------------------------
# The scores.

CONTROL_WORDS = {"control", "ctrl", "prod", "production", "base", "baseline", "current", "old", "live", "champion"}
CONTROL_WORDS |= {"v1"}
_TREATMENT_WORDS = {"treatment", "treat", "candidate", "cand", "new", "test", "exp", "challenger", "variant", "v2"}
SCORE_WORDS = {"score", "scores", "prob", "probability", "p", "pred", "prediction", "pctr", "relevance", *LOGIT_WORDS}
_PLAIN_WORDS = {"rank", "ranker", "ranking", "model", "final", "value", "weight", "rating", "affinity"}
_WEIGHT_WORDS = {"weight", "rating", "affinity"}
_OUTCOME_WORDS = {"boost", "factor", "dwell", "watch", "seconds", "ms", "price", "revenue", "likes", "clicks", "label"}
_STRENGTH_WORDS = {"strength", "alpha"}
ARM_WORDS = {"arm", "variant", "treatment", "model", "ranker", "group", "bucket"}


@dataclass(frozen=True)
class Numbers:
    scores: list[str]  # the control's first
    unused: list[str]
    strength: str | None
    arm: str | None  # a column that may say which ranker served the row


def _could_be_scores(evidence: Evidence, numbers: list[str], producer: str) -> list[str]:
    """Return the numbers that vary within a request. Those named like scores rule the others out."""
    columns, arm_words = evidence.columns, CONTROL_WORDS | _TREATMENT_WORDS
    possible = [
        name
        for name in numbers
        if not has_word(name, _OUTCOME_WORDS | _STRENGTH_WORDS)
        and words_of(name)[-1:] not in ([each] for each in POSITION_WORDS)
        if evidence.is_tiny or not _is_a_requests_own(evidence, name)
    ]
    fractions = [name for name in possible if columns[name].has_fractions]
    named = [
        name for name in possible if has_word(name, SCORE_WORDS) or (name in fractions and has_word(name, arm_words))
    ]
    # A number that a producer has in every request is a feature of it, unless a name says that it ranks by itself.
    unnamed = [name for name in fractions if not columns[producer].fixes(columns[name].values)]
    return named or unnamed or [name for name in possible if has_word(name, _WEIGHT_WORDS)]


def _is_a_requests_own(evidence: Evidence, name: str) -> bool:
    """Say whether a number is constant within a request. A pilot's scores may be 0 in most, which does not count."""
    values = evidence.columns[name].values
    kinds, counts = np.unique(values, return_counts=True)
    uncommon = np.where(values == kinds[counts.argmax()], EMPTY, values)
    request = evidence.request
    return request is not None and bool(request.fixes(values)) and request.fixes(uncommon) is not False


def _paired_scores(names: list[str], producer: str, is_only_number: bool) -> list[str] | None:
    """Return the control's score and the treatments', or None if the names do not show which they are.

    Two rankers' scores are named alike but for the arm, as `prod_score` and `new_score` are. What else a name says is
    its stem. The stem of `new_seller_score` is "seller", so it is no match for `prod_score`.
    """
    shared = set.intersection(*(set(words_of(name)) for name in names)) if names[1:] else set()
    words = {name: set(words_of(name)) - shared for name in names}
    filler = CONTROL_WORDS | _TREATMENT_WORDS | SCORE_WORDS | _PLAIN_WORDS | set(words_of(producer.rpartition(".")[0]))
    stems = {name: frozenset(word for word in own - filler if len(word) > 1) for name, own in words.items()}
    found = []
    for stem in dict.fromkeys(stems.values()):
        alike = [name for name in names if stems[name] == stem]
        treatments = [name for name in alike if words[name] & _TREATMENT_WORDS and not words[name] & CONTROL_WORDS]
        others = [name for name in alike if name not in treatments]
        control = [name for name in others if words[name] & CONTROL_WORDS] or others
        if len(control) == 1 and treatments:
            found.append((stem, control + treatments))
    if len(found) == 1 or any(not stem for stem, _ in found):
        return min(found, key=lambda each: len(each[0]))[1]
    # A log may have only the production ranker's scores.
    plain = [name for name in names if not stems[name] or is_only_number]
    others = [name for name in names if name not in plain and words[name] & (CONTROL_WORDS | _TREATMENT_WORDS)]
    return plain if len(plain) == 1 and not others and not found else None


def choose_numbers(evidence: Evidence, ids: dict[str, str], given: list[str | None]) -> Numbers:
    """Find each arm's score. `given` has each arm's own column, "" if it needs none, or None if it is to be found."""
    columns = evidence.columns
    others = [name for name in columns if name not in ids.values() and name not in evidence.folders]
    numbers = [name for name in others if columns[name].is_number and not named_like_id(name)]
    strength = next((name for name in numbers if has_word(name, _STRENGTH_WORDS)), None)
    candidates = _could_be_scores(evidence, numbers, ids["producer"])
    guesses: list[str] | None = []
    if None in given and set(candidates) - set(given):
        guesses = _paired_scores(candidates, ids["producer"], len(numbers) == 1)
    if guesses is None:
        left = [name for name in candidates if name not in given]
        whose = ["the production ranker's score", "the new ranker's score"]
        raise InputError(
            *(
                evidence.question(whose[min(k, 1)], f"arms.{k}.score", left)
                for k, own in enumerate(given)
                if own is None
            ),
            "If a ranker's scores are not in the log, give its arm a score_sql. Placement needs no scores at all: --set"
            " compensation.method=placement.",
        )
    scores = guesses
    if any(own is not None for own in given):
        unused = iter(name for name in guesses if name not in given)
        scores = list(dict.fromkeys(name for own in given if (name := own or next(unused, None))))
    arm = next((name for name in others if name not in scores and has_word(name, ARM_WORDS)), None)
    return Numbers(scores, [name for name in numbers if name not in (*scores, strength)], strength, arm)
