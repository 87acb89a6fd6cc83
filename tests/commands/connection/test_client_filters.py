"""The filters of CLIENT LIST and CLIENT KILL, which differ between servers."""

import re
import shlex

import pytest

from harness import Error, wait_for

SETUPS = {
    "asker": "CLIENT SETNAME asker",
    "plain": "CLIENT SETNAME plain; CLIENT SETINFO lib-name lib; CLIENT SETINFO lib-ver 1",
    "subscriber": "CLIENT SETNAME subscriber; CLIENT NO-EVICT ON; SUBSCRIBE a",
    "queuer": "CLIENT SETNAME queuer; CLIENT NO-EVICT ON; MULTI",
    "viewer": "CLIENT SETNAME viewer; MONITOR",
    "tracker": "CLIENT SETNAME tracker; HELLO 3; CLIENT TRACKING ON BCAST",
}
FILTERS = """
TYPE normal; TYPE pubsub; TYPE primary; TYPE x; TYPE; TYPE pubsub TYPE normal; x y; TYPE normal x
ID {plain}; ID {plain} {queuer}; ID {plain} ID {queuer}; ID {plain} TYPE pubsub; ID TYPE normal; ID 0; ID x
ADDR {address}; ADDR ''; LADDR {address}; USER default TYPE pubsub; USER nobody; SKIPME x
ID {asker} SKIPME yes; ID {plain} SKIPME no; NAME plain; NAME ''; NAME; IDLE 1000; IDLE 0; IDLE x
FLAGS e; FLAGS eP; FLAGS N; FLAGS ''; FLAGS M; FLAGS ?; CAPA r; CAPA ?; LIB-NAME lib; LIB-VER 1; LIB-VER 2
DB 0 NAME plain; DB x; IP 127.0.0.1 NAME plain; IP 127.0.0; NOT-IP 127.0.0.1; NOT-DB 0; NOT-DB x
NOT-ID {plain} {queuer}; NOT-ID 0; NOT-TYPE normal; NOT-TYPE x; NOT-ADDR {address}; NOT-LADDR {address}
NOT-USER default; NOT-USER nobody; NOT-NAME plain; NOT-FLAGS ex; NOT-FLAGS ?; NOT-CAPA r; NOT-CAPA ?
NOT-LIB-NAME lib; NOT-LIB-VER 1; NOT-IDLE 1; NOT-SKIPME yes
FLAGS S; FLAGS OS; NOT-FLAGS S; FLAGS B; NOT-FLAGS tB; USER default\0x; NOT-USER default\0x; NAME plain\0x
LIB-NAME lib\0x; LIB-VER 1\0x; NOT-LIB-NAME lib\0x; ADDR {address}\0x; IP 127.0.0.1\0x; FLAGS e\0P; CAPA \0r
"""


def connect(server):
    """The clients of SETUPS, and what the filters say of them."""
    clients, facts = {}, {}
    for name, setup in SETUPS.items():
        clients[name] = server.client()
        facts[name] = clients[name]("CLIENT", "ID")
        clients[name].pipeline(map(str.split, setup.split(";")))
    return clients, facts | {"address": "%s:%d" % clients["plain"].socket.getsockname()}


def names_in(reply):
    return reply if isinstance(reply, Error) else sorted(re.findall(rb" name=(\w+)", reply))


def each_filter():
    return map(str.strip, re.split("[;\n]", FILTERS.strip()))


def test_they_list_the_clients_that_one_server_lists(proxy, standalone):
    def outcomes(server):
        clients, facts = connect(server)
        wait_for(lambda: len(names_in(clients["asker"]("CLIENT", "LIST"))) == len(SETUPS))
        return {
            text: names_in(clients["asker"]("CLIENT", "LIST", *shlex.split(text.format(**facts))))
            for text in [*each_filter(), "MAXAGE 1000", "MAXAGE 0", "MAXAGE x"]
        }

    assert outcomes(proxy) == outcomes(standalone)


def test_they_kill_the_clients_that_one_server_kills(lab, proxy):
    def outcome(server, text):
        sweeper = server.client()
        for kind in ("pubsub", "normal"):
            sweeper.ok("CLIENT", "KILL", "TYPE", kind, "SKIPME", "no")
        assert sweeper.is_closed()
        clients, facts = connect(server)
        reply = clients["asker"]("CLIENT", "KILL", *shlex.split(text.format(**facts)))
        return reply, names_in(clients["asker"]("CLIENT", "LIST"))

    standalone = lab.node()
    for text in each_filter():
        assert outcome(proxy, text) == outcome(standalone, text), text


def test_age_and_idleness_are_in_seconds(proxy, standalone):
    clients, facts = connect(proxy)
    idle = ["IDLE", 1] if standalone.is_valkey and standalone.version >= (9,) else []
    wait_for(lambda: clients["asker"].ok("CLIENT", "KILL", "ID", facts["plain"], "MAXAGE", 1, *idle))
    assert clients["plain"].is_closed()
    assert clients["asker"]("CLIENT", "KILL", "MAXAGE", 1000) == 0


def test_a_database_that_the_nodes_lack_is_refused(cluster, client):
    node = cluster.primaries[0]
    if not node.is_valkey or node.version < (9,):
        pytest.skip("the filter came with Valkey 9")
    for command in (("CLIENT", "LIST", "DB", 99), ("CLIENT", "KILL", "NOT-DB", -1)):
        assert client.error(*command) == node.admin.error(*command)
