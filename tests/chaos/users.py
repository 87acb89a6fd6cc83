"""Several ACL users, and clients that sign in as one after the other, often with a wrong password."""

import random
import time
from typing import Any

from harness import Error, key_in_slot

from .actor import Actor
from .faults import BUSY_SLOTS

NAMES = [f"user-{number}" for number in range(4)]


def passwords(user: str) -> list[str]:
    return [f"{user}-old", f"{user}-new"]


def secret_key(user: str) -> bytes:
    """The one key that the user may read."""
    return key_in_slot(BUSY_SLOTS[12 * NAMES.index(user)]) + user.encode()


def any_credentials(chance: random.Random) -> tuple[str, str]:
    user = chance.choice(NAMES)
    return user, chance.choice(passwords(user))


SECRETS = {secret_key(user): f"the secret of {user}".encode() for user in NAMES}

# In each node's file, so that they outlast a crash.
DIRECTIVES = {f"user {user}": "on >{} >{} ~*{} &* +@all".format(*passwords(user), user) for user in NAMES}


class Signer(Actor):
    """Each attempt is followed by questions that only the user who is then signed in gets right."""

    def prepare(self) -> None:
        self.user = NAMES[0]
        self.client.ok("AUTH", self.user, passwords(self.user)[0])

    def act(self) -> None:
        attempts = [self._attempt() for _ in range(self.chance.randint(1, 8))]
        owners = [self.chance.choice(NAMES) for _ in attempts]
        start = time.monotonic()
        replies = self.client.pipeline(
            command
            for attempt, owner in zip(attempts, owners)
            for command in (attempt, ("ACL", "WHOAMI"), ("GET", secret_key(owner)))
        )
        for index, (attempt, owner) in enumerate(zip(attempts, owners)):
            verdict, name, secret = replies[3 * index : 3 * index + 3]
            self._check_verdict(attempt, verdict, start)
            self.check_error("ACL WHOAMI", name, start)
            assert isinstance(name, Error) or name == self.user.encode(), f"{self.user} is taken for {name!r}"
            self._check_secret(owner, secret, start)

    def _attempt(self) -> tuple[Any, ...]:
        user, password = any_credentials(self.chance)
        if self.chance.random() < 0.5:
            password = self.chance.choice(["wrong", any_credentials(self.chance)[1]])
        return *self.chance.choice([("AUTH",), ("HELLO", self.protocol, "AUTH")]), user, password

    def _check_verdict(self, attempt: tuple[Any, ...], verdict: Any, start: float) -> None:
        *_, user, password = attempt
        if password not in passwords(user):
            assert isinstance(verdict, Error), f"a wrong password was accepted: {attempt} got {verdict!r}"
            if verdict.startswith("WRONGPASS"):
                self.counts["wrong passwords refused"] += 1
                return
        self.check_error(attempt, verdict, start)
        if isinstance(verdict, Error):
            self.counts["sign-ins without a verdict"] += 1
            return
        fits = verdict == "OK" if attempt[0] == "AUTH" else b"proto" in verdict
        assert fits, f"a reply to the wrong request: {attempt} answered {verdict!r:.200}"
        self.user = user
        self.counts["sign-ins"] += 1

    def _check_secret(self, owner: str, reply: Any, start: float) -> None:
        if not isinstance(reply, Error):
            assert owner == self.user, f"{self.user} read the key of {owner}, and got {reply!r:.200}"
            assert reply == SECRETS[secret_key(owner)], f"GET got another's reply: {reply!r:.200}"
        elif owner == self.user or not reply.startswith("NOPERM"):
            self.check_error(f"GET by {self.user}", reply, start)
