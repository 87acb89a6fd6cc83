"""Commands whose keys lie in several slots. The keys a, b and c have a primary each."""

import random

import pytest

from harness import numbered
from harness.conversation import assert_alike

SETS = "SADD a 1 2 3 x; SADD b 2 3 4 x; SADD c 3 x ''; SET s 1; "
STREAMS = "XADD a 1-1 f 1; XADD a 2-1 f 2; XADD b 1-1 f 3; SET s 1; "


@pytest.mark.parametrize(
    "conversation",
    [
        "MSET a 1 b 2 a 3; MGET b a nope a; MSET a 1 b; EXISTS a a b c; TOUCH a b c; DEL a a c; UNLINK b c",
        "RPUSH a 1; SET b 1; MGET a b",
        SETS + "~SINTER a b c; ~SINTER a a b; SINTER a nope; SINTER a s; SINTER nope s",
        SETS + "~SUNION a b c nope; SUNION nope none; SUNION a s",
        SETS + "~SDIFF a b; ~SDIFF c a nope; SDIFF a b a; SDIFF nope a; SDIFF a s",
        SETS + "SINTERCARD 2 a b; SINTERCARD 2 a b LIMIT 1; SINTERCARD 2 a b LIMIT 0; SINTERCARD 2 a s",
        "SINTERCARD 2 a b LIMIT -1; SINTERCARD 2 a b LIMIT; SINTERCARD 3 a b; SINTERCARD 0 a",
        STREAMS + "XREAD STREAMS b c a 0 0 0; XREAD COUNT 1 STREAMS a b 0 0; XREAD STREAMS a b $ 5",
        STREAMS + "XREAD STREAMS a s 0 0; XREAD STREAMS a b 0 x; XREAD COUNT x STREAMS a b 0 0",
    ],
)
def test_it_answers_as_one_server(alike, conversation):
    alike(conversation)


def test_random_set_algebra_matches_one_server(proxy, standalone):
    chance, keys = random.Random(1), [key.decode() for key in numbered(8)]
    commands = [f"SADD {key} {' '.join(map(str, chance.sample(range(-9, 20), 20)))}" for key in keys[1:]]
    for name in chance.choices(["SINTER", "SUNION", "SDIFF"], k=100):
        commands.append(f"~{name} {' '.join(chance.choices(keys, k=chance.randint(2, 4)))}")
    assert_alike(proxy, standalone, 2, ";".join(commands))


@pytest.mark.parametrize(
    "command",
    [
        "RENAME a b",
        "COPY a b",
        "MSETNX b 1 c 1",
        "SUNIONSTORE b a c",
        "BLMOVE a b LEFT LEFT 0",
        "XREAD BLOCK 0 STREAMS a b 0 0",
        "EVAL return 2 a b",
        "FCALL f 2 a b",
    ],
)
def test_what_must_be_atomic_is_refused_with_a_hint(client, command):
    client.ok("SET", "a", 1)
    error = client.error(*command.split())
    assert error.startswith("CROSSSLOT") and "hash tag" in error
    assert client("MGET", "a", "b", "c") == [b"1", None, None]


def refusals(client):
    lines = client.ok("PROXY", "STATS").decode().splitlines()
    return next(int(line.split()[1]) for line in lines if 'kind="cross_slot"' in line)


def test_a_refusal_names_two_keys_as_text_and_is_counted(client):
    before = refusals(client)
    error = client.error("MSETNX", b"{a}\r\n\0'\xff", 1, "{a}2", 1, "b" * 10_000, 1)
    assert error.startswith("CROSSSLOT Keys in request don't hash to the same slot")
    assert r"'{a}\x0d\x0a\x00\x27\xff' and '" + "b" * 64 + "'...;" in error and "[proxy]" not in error
    assert refusals(client) == before + 1


def test_a_refusal_shows_where_long_keys_differ(client):
    def refusal(prefix, *endings):
        return client.error("RENAME", *("p" * prefix + ending for ending in endings))

    kept = "p" * 32
    assert f": '{'p' * 63}a' and '{'p' * 63}b';" in refusal(63, "a", "b")
    assert f": ...'{kept}' and ...'{kept}b';" in refusal(64, "", "b")
    assert f": ...'{kept}a' and ...'{kept}{'b' * 32}'...;" in refusal(5000, "a", "b" * 99)


@pytest.mark.parametrize("command", ["RENAME a b", "SMOVE a b x", "ZUNION 2 a b", "SORT a BY store STORE b"])
def test_a_refusal_names_the_setting_that_would_allow_the_command(client, command):
    error = client.error(*command.split())
    assert "'a' and 'b'" in error and "cross_slot_commands = copy" in error
