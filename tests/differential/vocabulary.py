"""Random commands whose replies depend only on what the same client has sent before.

In a template, a word in capitals is a keyword, and `<name>` is filled in by the method of that name.
"""

import hashlib
import itertools
import random
from collections.abc import Sequence

from . import scripts, users
from .plan import PLAIN_WORD, Command

ONE_SLOT = """
GET <string>; GET <string>; SET <string> <value>; SET <string> <value> NX GET; SET <string> <value> EX 9000
INCR <string>; INCRBYFLOAT <string> 0.5; APPEND <string> <value>; GETDEL <string>; STRLEN <string>
TYPE <any>; PERSIST <any>; EXPIRE <any> 9000 NX; RENAME <string> <string>; COPY <string> <string> REPLACE
RPUSH <list> <value> <value>; LPUSH <list> <value>; LPOP <list>; RPOP <list> 2; LRANGE <list> 0 -1
LMOVE <list> <list> LEFT RIGHT; LMPOP 2 <list> <list> LEFT COUNT 2; SORT <list> ALPHA LIMIT 0 3
HSET <hash> <digit> <digit>; HGETALL <hash>; HMGET <hash> 1 2
SADD <set> <digit> <digit> <digit>; SREM <set> <digit>; SMEMBERS <set>; SUNIONSTORE <set> <set> <set>
ZADD <zset> <digit> <digit>; ZRANGE <zset> 0 -1 WITHSCORES; ZSCORE <zset> 1; ZUNION 2 <zset> <zset>
XADD <stream> <id> f <value>; XADD <stream> <id> f v; XRANGE <stream> - + COUNT 3
XGROUP CREATE <stream> g 0 MKSTREAM; XREADGROUP GROUP g streams COUNT 1 STREAMS <stream> >
SORT <list> ALPHA STORE <list>; GEORADIUS <zset> 0 0 1 km STORE <zset>; OBJECT REFCOUNT <hash>
"""
SPLIT = """
MGET <string> <string> <any>; MSET <string> <value> <string> <value>; DEL <any> <any>; UNLINK <any> <any>
EXISTS <any> <any> <any>; TOUCH <any> <any>; SINTER <set> <set>; SUNION <set> <set> <set>; SDIFF <set> <set>
SINTERCARD 2 <set> <set> LIMIT <digit>; XREAD COUNT 2 STREAMS <stream> <stream> 0 0
XREAD STREAMS <stream> <stream> 0 $
"""
BLOCKING = """
BLPOP <list> <instant>; BRPOP <list> <list> <instant>; BLMOVE <list> <list> RIGHT LEFT <instant>
BLMPOP <instant> 2 <list> <list> RIGHT; BZPOPMIN <zset> <instant>; XREAD BLOCK 1 STREAMS <stream> $
XREAD COUNT 1 BLOCK 1 STREAMS <stream> <stream> 0 0; XREADGROUP GROUP g block BLOCK 1 STREAMS <stream> >
BRPOPLPUSH <list> <list> <instant>; BZMPOP <instant> 1 <zset> MAX
"""
BLOCKING_SPLIT = "BLPOP <list> <list> <list> <instant>; BRPOP <list> <list> <instant>"
SCRIPTS = """
EVAL <script> 1 <string> <error>; EVAL <script> 1 <string> <error>; EVALSHA <sha> 1 <string> <error>
EVALSHA <sha> 1 <string> <error>; EVAL_RO <script> 1 <string> <error>; EVALSHA_RO <sha> 1 <string> <error>
FCALL count 1 <string>; FCALL fail 1 <string> <error>; FCALL nosuch 1 <string>
"""
SCRIPT_LOAD = "SCRIPT LOAD <script>"
SCRIPT_CACHE = f"{SCRIPT_LOAD}; SCRIPT EXISTS <sha> <sha>"
LOCAL = """
PING; PING <value>; ECHO <value>; SELECT 0; ACL WHOAMI; ACL WHOAMI; CLIENT SETNAME <user>; CLIENT GETNAME
WAIT 0 1
"""
MISTAKES = """
NOSUCH <digit>; GET; SET <string>; MSET <string> 1 <string>; CLIENT NOSUCH; SET <string> 1 NOSUCH
BLPOP <list> soon; BLPOP <list> -1; XREAD STREAMS <stream> 0 0; XREAD BLOCK soon STREAMS <stream> 0
EVAL <script> 2 <string>; EVAL <script> -1; SINTERCARD 0 <set>; PING 1 2; SELECT first
WAIT none 0; CLIENT SETNAME naïve; BLMPOP <instant> 9 <list> LEFT
"""
SUBSCRIPTIONS = """
SUBSCRIBE <channel>; SUBSCRIBE <channel> <channel>; PSUBSCRIBE <pattern>; SSUBSCRIBE <channel>
UNSUBSCRIBE <channel>; UNSUBSCRIBE; PUNSUBSCRIBE <pattern>; PUNSUBSCRIBE; SUNSUBSCRIBE <channel>; SUNSUBSCRIBE
"""
PUBLICATIONS = "PUBLISH <channel> <value>; SPUBLISH <channel> <value>"

KINDS = ("string", "list", "hash", "set", "zset", "stream")
CONTAINERS = (b"ACL", b"CLIENT", b"OBJECT", b"SCRIPT", b"XGROUP")
TAGS = 3


class Vocabulary:
    """Every key, channel and script has `name` in it. With `odd_names`, replies are not repeatable."""

    def __init__(self, chance: random.Random, name: str, odd_names: bool = False) -> None:
        self.chance, self.name, self.odd_names = chance, name, odd_names
        self.tags = [f"{{{name}.{number}}}" for number in range(TAGS)]
        self._allowed_tags = self.tags
        self._bodies = chance.sample([*scripts.BODIES, scripts.SLOW], 3)
        self._ids = itertools.count(1)

    def pick(self, templates: str, tags: Sequence[str] = ()) -> Command:
        """One of `templates`, with keys under one of the tags or, if `tags` are given, under any of those."""
        self._allowed_tags = list(tags) or [self.chance.choice(self.tags)]
        template = self.chance.choice(templates.strip().replace("\n", ";").split(";")).split()
        words: list[bytes] = []
        for word in template:
            if word.startswith("<"):
                words.append(self._fill(word[1:-1]))
            elif word.isupper():
                is_name = not words or (len(words) == 1 and template[0].encode() in CONTAINERS)
                words.append(self._spell(word.encode(), is_name))
            else:
                words.append(word.encode())
        plain = all(len(word) < 100 and PLAIN_WORD.fullmatch(word) for word in words)
        return Command(tuple(words), inline=plain and self.chance.random() < 0.05)

    def keys(self, kind: str) -> list[bytes]:
        return [f"{tag}{kind}:{letter}".encode() for tag in self.tags for letter in "abc"]

    def _spell(self, keyword: bytes, is_name: bool) -> bytes:
        """A server finds a command's name with a NUL in it, or does not, by the luck of its hash table."""
        roll = self.chance.random()
        if roll < 0.05 and (self.odd_names or not is_name):
            return keyword + self.chance.choice([b"\0", b"\0x"])
        if roll < 0.3:
            return bytes(self.chance.choice([byte, *bytes([byte]).lower()]) for byte in keyword)
        return keyword

    def _fill(self, name: str) -> bytes:
        if name in KINDS:
            return self._key(name if self.chance.random() < 0.96 else self._wrong_kind(name))
        filled = getattr(self, f"_{name}")()
        return filled if isinstance(filled, bytes) else str(filled).encode()

    @staticmethod
    def _wrong_kind(kind: str) -> str:
        """Never a string's key for a list: a pop across slots trips a WATCH of the lists that it awaits."""
        return "hash" if kind != "hash" else "list"

    def _key(self, kind: str) -> bytes:
        return f"{self.chance.choice(self._allowed_tags)}{kind}:{self.chance.choice('aaabbc')}".encode()

    def _any(self) -> bytes:
        return self._key(self.chance.choice(KINDS))

    def _watched(self) -> bytes:
        return self._key("string")

    def _channel(self) -> str:
        return f"{self.chance.choice(self.tags[:2])}channel:{self.chance.choice('aac')}"

    def _pattern(self) -> str:
        return self.chance.choice([f"{{{self.name}.*", f"{self.tags[0]}*:a"])

    def _value(self) -> bytes:
        roll, own = self.chance.random(), f"{self.name}={next(self._ids)}".encode()
        if roll < 0.02:
            # Above a buffer's size, or now and then above what a shared link takes.
            return own.ljust(1_100_000 if roll < 0.001 else 20_000, b".")
        return self.chance.choice([own, own, own, b"7", b"", own + b"\r\n+OK\r\n\0\xff"])

    def _digit(self) -> int:
        return self.chance.randrange(6)

    def _id(self) -> str:
        return f"{next(self._ids)}-1"

    def _instant(self) -> str:
        return self.chance.choice(["0.002", "0.005"])

    def _script(self) -> bytes:
        return f"{self.chance.choice(self._bodies)} -- {self.name}".encode()

    def _sha(self) -> str:
        digest = hashlib.sha1(self._script()).hexdigest()
        return digest.upper() if self.chance.random() < 0.1 else digest

    def _error(self) -> bytes:
        return self.chance.choice(scripts.ERROR_TEXTS)

    def _user(self) -> str:
        return self.chance.choice(list(users.RIGHTS))

    def _protocol(self) -> int:
        return self.chance.choice([2, 3])
