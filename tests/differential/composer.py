"""Makes a round from a seed."""

import random
from collections.abc import Callable
from dataclasses import replace

from . import users
from . import vocabulary as words
from .plan import Command, Conversation, Exit, Leaver, Round, Turn
from .setups import Setup

CONVERSATIONS, LEAVERS, TURNS = 4, 6, 6

READERS = {
    "string": "GET %s",
    "list": "LRANGE %s 0 -1",
    "hash": "HGETALL %s",
    "set": "SMEMBERS %s",
    "zset": "ZRANGE %s 0 -1 WITHSCORES",
    "stream": "XRANGE %s - +",
}

# What only a leaver sends, since the replies are not repeatable or are documented to differ.
UNCOMPARED = """
BLPOP <list> 0; BLPOP <list> <list> <list> 0; XREAD BLOCK 0 STREAMS <stream> $; WAIT 1 0; MULTI
WATCH <any> <any>; CLIENT REPLY OFF; CLIENT REPLY SKIP; CLIENT TRACKING ON; CLIENT LIST; SCAN 0; KEYS *
DBSIZE; INFO server; RENAME <any> <any>; SELECT 1; MONITOR; QUIT; SSUBSCRIBE <channel> <channel>
EVAL <script> 0 <error>
"""

Phrase = Callable[[], list[Command]]


class Speaker:
    """Composes one client's pipelines from phrases, each of which ends outside a transaction."""

    def __init__(self, chance: random.Random, name: str, setup: Setup, odd_names: bool = False) -> None:
        self.chance, self.setup = chance, setup
        self.vocabulary = words.Vocabulary(chance, name, odd_names)
        self.pick, self.tags = self.vocabulary.pick, self.vocabulary.tags
        self.transaction_tags = self.tags if setup.splits_transactions else self.tags[:1]
        # What a full cache has forgotten no longer exists, though one node may still have it.
        self.script_cache = words.SCRIPT_LOAD if "script_cache" in setup.limits else words.SCRIPT_CACHE

    def pipeline(self, *extra: Phrase) -> list[Command]:
        phrases = [self.data] * 6 + [self.script] * 2 + [self.pop, self.transaction, self.refusal, *extra]
        length = self.chance.choice([1, 2, 4, 8, 16])
        return [command for phrase in self.chance.choices(phrases, k=length) for command in phrase()]

    def any_pipeline(self) -> list[Command]:
        return self.pipeline(self.sign_in, self.hello, self.watch, self.brief_subscription, self.reset)

    # Phrases

    def data(self) -> list[Command]:
        if self.chance.random() < 0.25:
            return [self.pick(words.SPLIT, self.tags)]
        return [self.pick(self.chance.choice([words.ONE_SLOT] * 6 + [words.LOCAL] * 2 + [words.MISTAKES]))]

    def script(self) -> list[Command]:
        return [self.pick(words.SCRIPTS if self.chance.random() < 0.85 else self.script_cache)]

    def pop(self) -> list[Command]:
        fill = [self.pick("RPUSH <list> <value> <value>") for _ in range(self.chance.randrange(4))]
        if self.chance.random() < 0.4:
            return [*fill, self.pick(words.BLOCKING_SPLIT, self.tags)]
        return [*fill, self.pick(words.BLOCKING)]

    def watch(self) -> list[Command]:
        templates = "WATCH <watched>; WATCH <watched> <watched>; UNWATCH; EXEC; DISCARD"
        return [self.pick(templates, self.transaction_tags)]

    def transaction(self) -> list[Command]:
        def queued() -> Command:
            kinds = [words.ONE_SLOT] * 8 + [words.SCRIPTS] * 3 + [words.BLOCKING, words.LOCAL, words.MISTAKES]
            if self.chance.random() < 0.1:
                return self.pick(words.SPLIT, self.transaction_tags[:1])
            return self.pick(self.chance.choice(kinds), [self.chance.choice(self.transaction_tags)])

        before = self.watch() + self.data() if self.chance.random() < 0.4 else []
        body = [queued() for _ in range(self.chance.randrange(5))]
        if self.chance.random() < 0.15:
            odd = self.pick(f"MULTI; WATCH <watched>; UNWATCH; {words.SCRIPT_LOAD}", self.transaction_tags)
            body.insert(self.chance.randint(0, len(body)), odd)
        return [*before, self.pick("MULTI"), *body, self.pick("EXEC; EXEC; EXEC; EXEC; DISCARD")]

    def sign_in(self) -> list[Command]:
        return [self.pick(f"AUTH {self._credentials()}")]

    def hello(self) -> list[Command]:
        hello = f"HELLO <protocol> AUTH {self._credentials()}"
        return [self.pick(f"HELLO; HELLO <protocol>; HELLO 4; {hello}; {hello} SETNAME <user>")]

    def refusal(self) -> list[Command]:
        user, other = self.chance.sample(list(users.RIGHTS), 2)
        wrong = self.chance.choice(
            [
                f"{user} wrong",
                f"{user} {users.passwords(other)[0]}",
                f"{user} {users.passwords(user)[0]}\0",
                f"{user}\0 {users.passwords(user)[0]}",
                f"{users.DISABLED} {users.passwords(users.DISABLED)[0]}",
                "nobody wrong",
            ]
        )
        attempt = self.pick(f"AUTH {wrong}; AUTH {wrong}; HELLO <protocol> AUTH {wrong}; AUTH wrong")
        return [attempt, self.pick("ACL WHOAMI")]

    def reset(self) -> list[Command]:
        unfinished = self.transaction()[:-1] if self.chance.random() < 0.3 else []
        return [*unfinished, self.pick("RESET"), *self.opening()]

    def subscription(self) -> list[Command]:
        return [self.pick(words.SUBSCRIPTIONS)]

    def brief_subscription(self) -> list[Command]:
        return self.subscription() + self.data() + self.subscription() + self.unsubscription()

    def unsubscription(self) -> list[Command]:
        return [self.pick(name) for name in ("UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE")]

    def opening(self) -> list[Command]:
        """It ends signed in if that is needed, as a server hangs up on a stranger's large command."""
        commands = [self.pick("GET <string>; PING; HELLO 3; MULTI x; ACL WHOAMI; FCALL count 1 <string>")]
        if self.chance.random() < 0.3:
            commands += self.refusal()
        if self.setup.default_has_password or self.chance.random() < 0.7:
            commands += self.sign_in()
        return commands + [self.pick("HELLO <protocol>")]

    def _credentials(self) -> str:
        user = self.chance.choice([*users.RIGHTS, "admin", "admin", "default"])
        return f"{user} {self.chance.choice(users.passwords(user))}"

    # Scenes, each of which is some turns

    def solo(self) -> list[Turn]:
        """The cut may fall inside a transaction."""
        commands = self.any_pipeline()
        cut = self.chance.randint(0, len(commands))
        return [Turn(tuple(commands[:cut])), Turn(tuple(commands[cut:]))]

    def spoilt_watch(self) -> list[Turn]:
        write = self.pick("SET <watched> 1; DEL <watched>", self.transaction_tags)
        return [Turn(tuple(self.watch())), Turn(partner=(write,)), Turn(tuple(self.transaction()))]

    def woken_pop(self) -> list[Turn]:
        """The lists are used once, so it is all the same whether the push comes before the pop or after."""
        number = self.chance.getrandbits(24)
        gate, *empty = (f"{tag}gate{number}:a" for tag in self.chance.sample(self.tags, len(self.tags)))
        pop = self.pick(f"BLPOP {gate} 0; BRPOP {gate} 60; BLPOP {empty[0]} {gate} {empty[1]} 0")
        push, look = self.pick(f"RPUSH {gate} first second"), self.pick(f"LRANGE {gate} 0 -1")
        return [Turn((*self.pipeline(), pop, *self.data()), (push,)), Turn(partner=(look,))]

    def broadcast(self) -> list[Turn]:
        """While messages are under way the subscriber may sign in again, but keeps its subscriptions."""
        subscribe = [command for _ in range(4) for command in self.subscription()]
        turns = [Turn(tuple(subscribe))]
        for _ in range(2):
            messages = (self.pick(words.PUBLICATIONS) for _ in range(self.chance.randint(1, 8)))
            turns.append(Turn(tuple(self.pipeline(self.sign_in, self.sign_in)), tuple(messages)))
        return [*turns, Turn(tuple(self.unsubscription()))]

    def farewell(self) -> Turn:
        commands = tuple(self.any_pipeline())
        if self.chance.random() < 0.4:
            return Turn((*commands, self.pick("QUIT")))
        unfinished = self.pick("SET <string> never").wire
        return Turn(commands, half_close=unfinished[: self.chance.randrange(len(unfinished))])

    def audit(self) -> Turn:
        reads = (READERS[kind].encode() % key for kind in READERS for key in self.vocabulary.keys(kind))
        return Turn(partner=tuple(Command(tuple(read.split())) for read in reads))


def _conversation(chance: random.Random, name: str, setup: Setup) -> Conversation:
    speaker = Speaker(chance, name, setup)
    turns = [Turn(tuple(speaker.opening() + speaker.any_pipeline()))]
    while len(turns) < TURNS:
        scenes = [speaker.solo] * 3 + [speaker.spoilt_watch, speaker.woken_pop, speaker.broadcast]
        turns += chance.choice(scenes)()
    return Conversation(name, (*turns, speaker.farewell(), speaker.audit()))


def _leaver(chance: random.Random, name: str, setup: Setup) -> Leaver:
    speaker = Speaker(chance, name, setup, odd_names=True)

    def uncompared() -> list[Command]:
        return [speaker.pick(UNCOMPARED, speaker.tags)]

    commands = speaker.opening() + speaker.pipeline(*[uncompared, speaker.subscription, speaker.watch] * 2)
    commands += speaker.any_pipeline() + uncompared()
    if chance.random() < 0.1:
        commands.insert(chance.randrange(len(commands)), Command((b"*1\r\n?",), inline=True))
    whole = sum(len(command.wire) for command in commands)
    arrives = chance.randrange(TURNS)
    leaver = Leaver(tuple(commands), whole, chance.choice(list(Exit)), arrives, arrives + chance.randrange(3))
    return leaver if chance.random() < 0.3 else replace(leaver, length=chance.randint(0, whole))


def compose(seed: int, setup: Setup) -> Round:
    chance = random.Random(seed)
    conversations = tuple(_conversation(chance, f"c{seed}-{n}", setup) for n in range(CONVERSATIONS))
    return Round(seed, conversations, tuple(_leaver(chance, f"l{seed}-{n}", setup) for n in range(LEAVERS)))
