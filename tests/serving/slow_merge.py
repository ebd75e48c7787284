"""The merge as docs/placement.md words it, on a row of slots. It shares no code with the product."""

import itertools

import xxhash


def u(text):
    return (xxhash.xxh64_intdigest(text.encode(), 42) >> 11) / 2**53


def group_of(settings, unit):
    """Such as ("measured", 1), ("pool", None) or ("rest", None)."""
    position, end = u(f"{settings['name']}:{unit}"), 0.0
    for k, arm in enumerate(settings["arms"]):
        for group in ("measured", "shadow"):
            end += arm[group]
            if position < end:
                return group, k
    return "pool" if position >= 1 - settings["compensation"]["rate"] * (1 - end) else "rest", None


def slow_merge(settings, consumer, lists, measured_in, request):
    """`lists` has one for each arm, and `measured_in` gives an item's arm or None."""
    shares, slots, losers = [arm["measured"] for arm in settings["arms"]], {}, []
    lists = [[item for k, item in enumerate(each) if item not in each[:k]] for each in lists]

    def coin(position, arm, which):
        return u(f"{settings['name']}:coin:{consumer}:{request}:{position}:{arm}:{which}")

    for position in range(1, max(map(len, lists)) + 1):
        for arm, each in enumerate(lists):
            if position <= len(each) and measured_in(each[position - 1]) == arm:
                claim = arm, each[position - 1]
                if position in slots:
                    chance = 0.5 + (shares[slots[position][0]] - shares[arm]) / (2 * sum(shares))
                    if coin(position, arm, 0) < chance:
                        claim, slots[position] = slots[position], claim
                    losers.append((position, claim))
                else:
                    slots[position] = claim
    for position, claim in losers:
        ways = (-1, 1) if coin(position, claim[0], 1) < 0.5 else (1, -1)
        nearest = (position + way * distance for distance in itertools.count(1) for way in ways)
        slots[next(each for each in nearest if each >= 1 and each not in slots)] = claim
    empty = (position for position in itertools.count(1) if position not in slots)
    for item in lists[0]:
        if measured_in(item) is None:
            slots[next(empty)] = None, item
    return [slots[position][1] for position in sorted(slots)]
