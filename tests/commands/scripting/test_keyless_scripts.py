"""Scripts that declare no keys. The keys a, b and c have a primary each.

tests/unit/test_script_reach.c has the ways of writing Lua.
"""

import hashlib
import time

import pytest

from harness import numbered, slot_of, wait_for

COUNT = "return #redis.call('KEYS', ARGV[1])"
LIBRARY = """#!lua name=search
local function count(_, args) return %s end
redis.register_function{function_name = 'count', callback = count, flags = {'no-writes'}}
redis.register_function('echo', function(_, args) return args[1] end)
"""
SEARCHING = LIBRARY % "#redis.call('KEYS', args[1])"
FORMS = ["EVAL", "EVAL_RO", "EVALSHA", "EVALSHA_RO", "FCALL", "FCALL_RO"]


def counter(client, form):
    if form.startswith("FCALL"):
        client.ok("FUNCTION", "LOAD", "REPLACE", SEARCHING)
        return form, "count", 0
    return form, client.ok("SCRIPT", "LOAD", COUNT) if "SHA" in form else COUNT, 0


def load_tags(cluster):
    for count, tag in enumerate([b"{a}", b"{b}", b"{c}"], 1):
        cluster.load(numbered(count, tag))


@pytest.mark.parametrize("form", FORMS)
def test_a_search_runs_on_the_node_of_its_tag_or_not_at_all(cluster, client, form):
    load_tags(cluster)
    count = counter(client, form)
    assert client.pipeline([(*count, f"{{{tag}}}*", '{"json": {}}') for tag in "abc"]) == [1, 2, 3]
    for tag, found in zip("abc", [1, 2, 3]):
        assert client.pipeline([["MULTI"], (*count, f"{{{tag}}}*"), ["EXEC"]])[-1] == [found]
    before = cluster.calls("keys")
    for arguments in [["*"], ["*", "{a}"], ["{a}*", "{b}"], ["*{a}*"], ["*", '{"a": 1}']]:
        error = client.error(*count, *arguments)
        assert error.startswith("ERR") and "KEYS" in error and "hash tag" in error
    *_, refusal, aborted = client.pipeline([["MULTI"], ("SET", "a", 1), (*count, "*"), ["EXEC"]])
    assert refusal == error and aborted.startswith("EXECABORT")
    assert cluster.calls("keys") == before and client("GET", "a") is None


def test_a_tag_takes_a_script_to_the_keys_in_its_arguments(client):
    script = "return redis.call('INCR', ARGV[1])"
    for key in ["{a}", "{b}", "{c}"]:
        assert client.pipeline([("INCR", key), ("EVAL", script, 0, key), ("INCR", key)]) == [1, 2, 3]
    replies = client.pipeline([["MULTI"], ("SET", "a", 1), ("EVAL", script, 0, "{b}"), ["EXEC"]])
    assert replies[2] == replies[3] and "'a' and '{b}'" in replies[3]


@pytest.mark.parametrize("mode", ["refuse", "split"])
def test_braces_in_a_value_yield_to_the_keys_of_a_transaction(lab, cluster, mode):
    client = lab.proxy(cluster, {"proxy": {"cross_slot_transactions": mode}}).client()
    greet = ("EVAL", "return redis.call('APPEND', ARGV[1], ARGV[2])", 0, "a", "Hello {b}")
    assert client.pipeline([["MULTI"], greet, ("APPEND", "a", "!"), greet, ["EXEC"]])[-1] == [9, 10, 19]
    for key in ["{a}1", "{b}1", "{c}1"]:
        count = ("EVAL", "for _, k in ipairs(ARGV) do return redis.call('INCR', k) end", 0, key)
        assert client.pipeline([["MULTI"], ["PING"], count, ["EXEC"]])[-1] == ["PONG", 1]


def test_a_tag_in_the_code_confines_a_search(cluster, client):
    load_tags(cluster)
    for tag, found in zip("abc", [1, 2, 3]):
        count = ("EVAL", f"return #redis.call('KEYS', '{{{tag}}}*')", 0)
        assert client(*count) == found
        replies = client.pipeline([["MULTI"], count, ("SET", tag, 1), count, ["EXEC"]])
        assert replies[-1] == [found, "OK", found]


@pytest.mark.parametrize(
    "script, result",
    [
        ("return redis.call('INCR', '{a}:' .. ARGV[1])", 1),
        ("redis.call('SET', '{a}1', ARGV[1]) return #redis.call('KEYS', '{a}*')", 1),
    ],
)
def test_a_tag_in_the_code_outweighs_braces_in_a_value(client, script, result):
    commands = [["MULTI"], ("SET", "{a}1", 1), ("EVAL", script, 0, "/users/{b}"), ["EXEC"]]
    assert client.pipeline(commands)[-1] == ["OK", result]


def test_a_count_is_refused_if_the_code_and_the_arguments_name_different_nodes(client):
    script = "redis.call('KEYS', '{a}*') return redis.call('DBSIZE')"
    assert "DBSIZE" in client.error("EVAL", script, 0, "{b}")


def test_a_script_may_log_its_arguments(client):
    script = "local line = cjson.encode(ARGV) return redis.call(ARGV[1], ARGV[2], ARGV[3])"
    assert client("EVAL", script, 0, "PUBLISH", "keys", "x") == 0


def test_calls_of_missing_functions_fetch_few_listings(lab):
    cluster = lab.cluster(2)
    cluster.everywhere("ACL", "SETUSER", "reader", "on", ">p", "+get")  # So no library is sought for it.
    client = lab.proxy(cluster).client()
    client.ok("AUTH", "reader", "p")
    started = time.monotonic()
    for number in range(100):
        client.error("FCALL", f"missing{number}", 0)
    assert cluster.calls("function|list") <= 11 * (time.monotonic() - started + 1)


def test_a_value_with_a_tag_is_sent_once(cluster, client):
    def received():
        return int(cluster.node_of("a").admin.info("stats")["total_net_input_bytes"])

    before, value = received(), "Dear {a}, " + "x" * 1_000_000
    assert client("EVAL", "return redis.call('SET', 'a', ARGV[1])", 0, value) == "OK"
    assert received() - before < 1.5 * len(value)


def test_a_declared_key_chooses_a_node_to_search(cluster, client):
    load_tags(cluster)
    assert [client("EVAL", COUNT, 1, key, "*") for key in "abc"] == [1, 2, 3]


def test_scripts_that_search_nothing_answer_as_one_server(alike):
    alike(
        "EVAL 'return {#KEYS, ARGV[1]} -- redis.call(\"KEYS\")' 0 keys *; EVAL 'return ARGV' 0 {a} {b};"
        "EVAL 'return redis.call(unpack(ARGV))' 0 HSET {h} keys scan; HGETALL {h};"
        "MULTI; SET a 1; EVAL 'return redis.call(\"PUBLISH\", \"c\", ARGV[1])' 0 {b}; EXEC;"
        f"EVAL 'return (' 0 {{a}}; EVALSHA {'0' * 40} 0 {{a}}; EVALSHA x 0; FCALL none 0 *"
    )


def test_a_script_that_its_own_transaction_loads_is_known(client):
    script = "return redis.call('DBSIZE') -- never loaded"
    by_hash = ("EVALSHA", hashlib.sha1(script.encode()).hexdigest(), 0)
    replies = client.pipeline([["MULTI"], ("SCRIPT", "LOAD", script), ["PING"], by_hash, ["EXEC"]])
    assert "DBSIZE" in replies[3] and replies[4].startswith("EXECABORT")


def test_a_script_that_the_proxy_has_not_seen_is_given_no_wide_pattern(cluster, client):
    load_tags(cluster)
    harmless = cluster.everywhere("SCRIPT", "LOAD", "return 7 -- unseen")[0]
    search = cluster.everywhere("SCRIPT", "LOAD", f"{COUNT} -- unseen")[0]
    shows = cluster.primaries[0].admin("COMMAND", "INFO", "script|show") != [None]
    assert [client("EVALSHA", harmless, 0, "x"), client("EVALSHA", search, 0, "{c}*")] == [7, 3]
    assert client.error("EVALSHA", search, 0, "*").startswith("ERR the script" if shows else "NOSCRIPT")


def test_a_harmless_script_that_the_proxy_has_not_seen_comes_to_run(lab, cluster, client):
    script = "return ARGV[1] -- harmless and unseen"
    sha = cluster.everywhere("SCRIPT", "LOAD", script)[0]
    assert client.pipeline([("SCRIPT", "EXISTS", sha), ("EVALSHA", sha, 0, "*/5 * *")]) == [[1], b"*/5 * *"]
    if client("EVALSHA", sha, 0, "a*") != b"a*":
        assert client("SCRIPT", "EXISTS", sha) == [0]
        client.ok("SCRIPT", "LOAD", script)
    assert client.pipeline([("SCRIPT", "EXISTS", sha), ("EVALSHA", sha, 0, "a*")]) == [[1], b"a*"]
    for size in [0, "1kb"]:
        small = lab.proxy(cluster, {"limits": {"script_cache": size}}).client()
        assert small("EVALSHA", small.ok("SCRIPT", "LOAD", script + " " * 2000), 0, "a*") == b"a*"


def test_a_function_is_not_judged_by_an_old_listing(cluster, proxy):
    clients = [proxy.client() for _ in range(4)]
    clients[0].ok("FUNCTION", "LOAD", "REPLACE", LIBRARY % "0")
    assert [client("FCALL", "count", 0, "*") for client in clients] == [0] * 4
    cluster.everywhere("FUNCTION", "LOAD", "REPLACE", SEARCHING.replace("'count'", "'new'"))
    assert "KEYS" in clients[0].error("FCALL", "new", 0, "*")
    cluster.everywhere("FUNCTION", "LOAD", "REPLACE", SEARCHING.replace("'echo'", "'new'"))
    expiry = time.monotonic() + 1.05
    wait_for(lambda: time.monotonic() > expiry, "the listing to be a second old")
    proxy.freeze()
    for client in clients:
        client.send("FCALL", "new", 0, "*")
    proxy.thaw()
    assert [client.read() for client in clients] == [b"*"] * 4


@pytest.mark.threads
def test_a_function_is_judged_by_the_code_that_the_nodes_have(cluster, proxy):
    clients = [proxy.client() for _ in range(4)]
    for library, refused in [(LIBRARY % "0", False), (SEARCHING, True)]:
        clients[0].ok("FUNCTION", "LOAD", "REPLACE", library)
        assert [client("FCALL", "count", 0, "*") != 0 for client in clients] == [refused] * 4
    assert clients[0]("FCALL", "echo", 0, "*") == b"*"
    cluster.everywhere("FUNCTION", "LOAD", "REPLACE", LIBRARY % "7")
    wait_for(lambda: clients[0]("FCALL", "count", 0, "*") == 7, "the new code to be seen")


def test_a_search_follows_its_slot_and_is_free_on_one_primary(lab):
    cluster = lab.cluster(1)
    cluster.load(numbered(5, b"{a}"))
    assert lab.proxy(cluster).client()("EVAL", COUNT, 0, "*") == 5

    first, second = cluster.primaries[0], cluster.grow()
    cluster.move(slot_of("b"), second)
    client = lab.proxy(cluster, {"cluster": {"refresh_interval": "1m", "timeout": "3s"}}).client()
    cluster.move(slot_of("a"), second)
    assert client("EVAL", COUNT, 0, "{a}*") == 5
    assert client.pipeline([["MULTI"], ("EVAL", COUNT, 0, "{a}*")]) == ["OK", "QUEUED"]
    cluster.open_move(slot_of("a"), first)
    cluster.move_keys(slot_of("a"), first, 2)
    last_words = client.error("EXEC")  # The time may run out during a try.
    assert "TRYAGAIN" in last_words or "did not answer" in last_words
    assert client.error("EVAL", COUNT, 0, "{a}*").startswith("TRYAGAIN")
    cluster.everywhere("ACL", "SETUSER", "narrow", "on", ">p", "+@all", "~{a}1*")
    client.ok("AUTH", "narrow", "p")
    assert client.error("EVAL", COUNT, 0, "{a}1*").startswith("TRYAGAIN")
    client.ok("RESET")
    cluster.close_move(slot_of("a"), first)
    assert client("EVAL", COUNT, 0, "{a}*") == 5
