"""MATCH selects through the proxy what it selects on one server."""

import random

from harness import Iteration

KEY_BYTES = [b"a", b"b", b"-", b"]", b"^", b"\\", b"*", b"{", b"}", b"\x00", b"\xe9"]
PATTERN_BYTES = KEY_BYTES + [b"*", b"*", b"?", b"[", b"[", b"]", b"a", b"-"]


def words(seed, alphabet, count, longest):
    dice = random.Random(seed)
    return sorted({b"".join(dice.choices(alphabet, k=dice.randint(0, longest))) for _ in range(count)})


def compare(cluster, client, standalone, keys, patterns):
    standalone.admin.pipeline(("SET", key, 1) for key in cluster.load(keys))
    expected = standalone.admin.pipeline(("KEYS", pattern) for pattern in patterns)
    assert sum(map(bool, expected)) > len(patterns) / 4, "too few patterns match anything to prove much"
    for pattern, selected in zip(patterns, expected):
        Iteration(client, "MATCH", pattern, "COUNT", 1000).finish().verify(selected)


def test_the_proxys_own_glob_agrees_with_a_server(cluster, client, standalone):
    """Behind a tag, on a flat node, it is the proxy that matches."""
    keys = [b"{t}" + word for word in words(1, KEY_BYTES, 500, 3)]
    compare(cluster, client, standalone, keys, [b"{t}" + word for word in words(2, PATTERN_BYTES, 1200, 6)])


def test_an_implied_slot_loses_no_key(cluster, client, standalone):
    keys = words(3, [b"{", b"}", b"a", b"\\", b"*"], 3000, 5)
    patterns = words(4, [b"{", b"{", b"}", b"}", b"a", b"a", b"\\", b"*", b"?", b"[", b"]"], 700, 6)
    compare(cluster, client, standalone, keys, patterns)


def test_patterns_too_long_or_unportable_are_left_to_the_node(cluster, client, standalone):
    keys = [b"{t}" + b"a" * 2000, b"{t}\xe9", b"{t}b", b"{t}A"]
    patterns = [b"{t}" + b"a*" * 900, b"{t}" + b"a*" * 1500, b"{t}[a-\xff]", keys[0]]
    compare(cluster, client, standalone, keys, patterns)
