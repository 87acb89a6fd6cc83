"""Every way in which respan's replies may differ from one server's. No I/O.

Add to this only what the manual documents, or what differs between two runs of one server.
"""

import re
from collections.abc import Collection

from .connection import parse
from .plan import Command

QUEUED = b"+QUEUED\r\n"
NIL = (b"*-1\r\n", b"$-1\r\n", b"_\r\n")

# A server lists these in the order of a hash table, which has a random seed.
UNORDERED = ("SINTER", "SUNION", "SDIFF")
UNSUBSCRIBING = ("UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE")

# A client's id is a count of connections. docs/commands.md: HELLO "lists no modules".
HELLO_PARTICULARS = re.compile(rb"(?s)(?<=\$2\r\nid\r\n):\d+|(?<=\$7\r\nmodules\r\n).*")

# Both refuse the command, but with other words: respan's, then the server's.
OTHER_WORDS = [
    # A subscriber's command that is also forbidden never reaches a node, which alone knows the rights.
    (rb"-ERR Can't execute", rb"-NOPERM"),
    # respan's own errors do not follow each version's wording, or its order of checks.
    (rb"-NOAUTH|-ERR wrong number of arguments|-ERR unknown command", rb"-NOAUTH"),
    (rb"-ERR Command not allowed inside", rb"-ERR Command '\w+' not allowed inside"),
]

# docs/security.md, "Limits". Past these the command is refused, and has no effect.
REFUSING_LIMITS = ("private_links", "users", "subscriptions", "transaction_size")
# Past these the command has run, and its reply is dropped.
DROPPING_LIMITS = ("reply_nesting", "output_buffer")
# Past these the client is closed, and the log says why.
CLOSING_LIMITS = ("input_buffer", "output_buffer", "subscriber_output", "total_buffer_memory")


def are_alike(command: Command, ours: list[bytes], theirs: list[bytes]) -> bool:
    if ours == theirs:
        return True
    if any(re.match(our, ours[0]) and re.match(their, theirs[0]) for our, their in OTHER_WORDS):
        return True
    if [reply[:1] for reply in ours] != [reply[:1] for reply in theirs] or ours[0][:1] not in b"*~%>":
        return False
    return _essence(command, ours) == _essence(command, theirs)


def _essence(command: Command, replies: list[bytes]) -> object:
    if command.name == "HELLO":
        return HELLO_PARTICULARS.sub(b"", replies[0])
    if command.name in UNORDERED:
        return sorted(replies[0].split(b"$"))
    if command.name in UNSUBSCRIBING and len(command.words) == 1:
        rows = [value[1] if isinstance(value, tuple) else value for value in map(parse, replies)]
        return sorted(repr(row[1]) for row in rows), [(row[0], row[2:]) for row in rows]
    return replies


def is_put_off(ours: bytes, theirs: bytes) -> bool:
    """docs/commands.md: in a transaction, NOPERM "comes with EXEC and not in place of QUEUED"."""
    return ours == QUEUED and theirs.startswith(b"-NOPERM")


def is_late_refusal(ours: bytes, theirs: bytes, is_watching: bool) -> bool:
    """The other half of `is_put_off`. A broken watch may end the transaction before a node has seen it."""
    aborts = ours.startswith((b"-NOPERM", b"-EXECABORT")) or (is_watching and ours in NIL)
    return aborts and theirs.startswith(b"-EXECABORT")


def is_failed_part(ours: bytes, theirs: bytes, is_split: bool) -> bool:
    """docs/commands.md: a command for every node fails alone, and so does a part of a split transaction."""
    alone = re.search(rb"\r\n-NOPERM [^\r]*'script\|", ours) or (is_split and b"\r\n-EXECABORT" in ours)
    return bool(alone) and theirs.startswith(b"-EXECABORT")


def is_forbidden_watch(ours: bytes, theirs: bytes) -> bool:
    """docs/commands.md: WATCH inside MULTI is refused without asking a node, so not for want of a right."""
    return bool(re.match(rb"-ERR .*inside", ours) and re.match(rb"-NOPERM .*(watch|key)", theirs))


def is_unreadable_transaction(command: Command, ours: bytes) -> bool:
    """Where a server leaves line ends in an error within EXEC's array, its elements cannot be told apart."""
    return command.name == "EXEC" and b"put line ends into its reply" in ours


def has_blocked(command: Command, theirs: bytes) -> bool:
    """One server, too, drops a client that has half-closed when it blocks. The twin does not half-close."""
    return bool(re.match(r"B[LRZ]|XREAD", command.name)) and theirs in NIL


def limit_named(text: bytes, candidates: Collection[str], lowered: Collection[str]) -> str | None:
    """The limit that an error or a line of the log names, if this setup has lowered it."""
    named = re.search(rb"(\w+) in \[limits\]", text)
    limit = named[1].decode() if named else None
    return limit if limit in candidates and limit in lowered else None


def is_forgotten_script(ours: bytes, lowered: Collection[str]) -> bool:
    """docs/commands.md: scripts are kept "up to script_cache". A node that lacks one then says so itself."""
    return "script_cache" in lowered and b"-NOSCRIPT" in ours
