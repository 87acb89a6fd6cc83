"""Sample data: plain and tagged keys of every type."""

from collections.abc import Iterator

from .client import Command


def _user(n: int) -> Iterator[Command]:
    tag = b"{user:%d}" % n
    yield "HSET", tag + b":profile", "name", f"User {n}", "visits", n
    yield "RPUSH", tag + b":inbox", "hello", "welcome"
    yield "SADD", tag + b":friends", n + 1, n + 2
    yield "ZADD", tag + b":scores", n, "chess", n * 2, "go"
    yield "XADD", tag + b":events", "*", "type", "signup"


def sample_commands(keys: int) -> Iterator[Command]:
    """One command for each key. Half of the keys are tagged, in groups of five, and the others expire."""
    users = keys // 10
    for n in range(users):
        yield from _user(n)
    for n in range(keys - users * 5):
        yield "SET", b"session:%d" % n, f"token-{n}", "EX", 3600 * (12 + n % 100)
