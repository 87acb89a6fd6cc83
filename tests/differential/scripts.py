"""Lua that works, and Lua that fails. Each script takes one key and one argument."""

import re

BODIES = [
    "return redis.call('incr', KEYS[1])",
    "return {KEYS[1], #ARGV[1], {1, {false, {{true}}}}, redis.call('get', KEYS[1])}",
    "redis.setresp(3); return {{map = {a = 1}}, {double = 1.5}, redis.call('get', KEYS[1])}",
    "return redis.pcall('lpush', KEYS[1], 'x')",
    "return redis.call('nosuch')",
    "this does not compile",
    "error(ARGV[1])",
    "redis.call('append', KEYS[1], 'x'); error(ARGV[1])",
    "error({err = 'OWN ' .. ARGV[1]})",
    "return redis.error_reply('OWN ' .. ARGV[1])",
    "return {redis.status_reply(ARGV[1]), redis.error_reply('OWN ' .. ARGV[1])}",
]

# Long enough for other clients' commands to queue behind it.
SLOW = "for _ = 1, 300000 do end; error(ARGV[1])"

LIBRARY = """#!lua name=differential
redis.register_function('count', function(keys) return redis.call('incr', keys[1]) end)
redis.register_function('fail', function(keys, arguments) error(arguments[1]) end)
"""

# Texts for errors, which look like further replies, or like the start of one, where line ends are left in.
# Nothing else that a client sends has these brackets.
ERROR_TEXTS = [
    b"<<plain>>",
    b"<<a\r\n+OK>>",
    b"<<a\r\n-ERR b\r\n:1\r\n+c>>",
    b"<<a\r\n$5\r\nforge\r\n+c>>",
    b"<<a\r\n$900\r\n>>",
    b"<<a\r\n*9\r\n+b>>",
    b"<<a\r\n>2\r\n+b\r\n+c>>",
    b"<<a\r\n\r\nno type>>",
    b"<<a\nb\rc>>",
]


def without_line_ends(replies: bytes) -> bytes:
    """What a server would have sent if it turned the line ends of every error text into spaces."""
    return re.sub(rb"(?s)<<.*?>>", lambda text: re.sub(rb"[\r\n]", b" ", text[0]), replies)
