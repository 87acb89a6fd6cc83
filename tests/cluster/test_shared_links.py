"""Nothing that one client sends shifts, blocks or breaks another's replies."""

import pytest

from harness import NIL_ARRAY, Error, Lab, encode, wait_for
from harness.conversation import blocked_clients, speaking

MIB = 1 << 20
ONE_WORKER = {"proxy": {"workers": 1}}
TEXTS = ["a\r\n+b", "a\nb", "\r\n$999999\r\n", "\r\n*3\r\n:1", "\r\n>1\r\n+x"]
TEXTS += ["\r\n-BUSY x\r\n-BUSY y", "\r\n$29"]
RAISE = "error(ARGV[1])"
LIBRARY = "#!lua name=raise\nredis.register_function('raise', function(_, ARGV) error(ARGV[1]) end)"


@pytest.fixture(scope="module")
def own_lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def own_cluster(own_lab):
    options = {"proto-max-bulk-len": MIB, "busy-reply-threshold": 10, "cluster-node-timeout": 60_000}
    return own_lab.cluster(2, options=options)


@pytest.fixture
def cluster(own_cluster):
    own_cluster.flush()
    return own_cluster


@pytest.fixture(scope="module")
def faked(own_lab):
    cluster = own_lab.cluster(1)
    return cluster, own_lab.fake_node(cluster)


class Company:
    """A client, and two others on the same link whose commands follow its own closely."""

    def __init__(self, proxy, protocol=2, user=()):
        self.proxy = proxy
        self.client, self.reader, self.writer = clients = [speaking(proxy, protocol) for _ in range(3)]
        for client in clients if user else []:
            client.ok("AUTH", *user)
        self.reader.ok("SET", "{a}mine", "mine")
        self.count = self.writer.ok("INCR", "{a}count")

    def __call__(self, *commands):
        self.proxy.freeze()
        self.client.write(b"".join(map(encode, commands)))
        self.reader.send("GET", "{a}mine")
        self.writer.send("INCR", "{a}count")
        self.proxy.thaw()
        self.count += 1
        assert [self.reader.read(), self.writer.read()] == [b"mine", self.count], commands[0][:3]
        return [self.client.read() for _ in commands][-1]


def without_echo(cluster):
    cluster.everywhere("ACL", "SETUSER", "plain", "reset", "on", ">p", "~*", "+@all", "-echo", "-ping")
    return "plain", "p"


def flat(text):
    return text.replace("\r", " ").replace("\n", " ")


@pytest.mark.parametrize("may_echo", [True, False])
def test_line_ends_in_an_error_stay_in_that_error(lab, cluster, protocol, may_echo):
    """Only some builds leave them there; the next test makes sure."""
    company = Company(lab.proxy(cluster, ONE_WORKER), protocol, () if may_echo else without_echo(cluster))
    company.client.ok("FUNCTION", "LOAD", LIBRARY)
    for text in TEXTS:
        assert flat(text) in company(("EVAL", RAISE, 1, "a", text))
        assert flat(text) in company(("FCALL", "raise", 1, "a", text))
        assert company(("FUNCTION", "LIST", text + "x")).startswith("ERR Unknown argument")
        results = company(["MULTI"], ("SET", "a", 1), ("EVAL", RAISE, 1, "a", text), ("INCR", "a"), ["EXEC"])
        assert results[0] == "OK" and flat(text) in results[1] and results[2] == 2


@pytest.mark.parametrize("may_echo", [True, False])
def test_whatever_a_script_makes_its_node_say_reaches_no_other_client(lab, faked, protocol, may_echo):
    cluster, fake = faked
    company = Company(lab.proxy(cluster, ONE_WORKER), protocol, () if may_echo else without_echo(cluster))
    for text in TEXTS:
        fake.on("EVAL", b"-ERR %s.\r\n" % text.encode(), times=1)
        assert company(("EVAL", "", 1, "a")) == f"ERR {flat(text)}."
    for reply in (b"", b":1\r\n:2\r\n", b"*2\r\n:1\r\n", b"$5\r\nab\r\n"):
        fake.on("EVAL", reply, times=1)
        assert company(("EVAL", "", 1, "a")).endswith("cannot be read; the write may have been applied")


def test_replies_that_cannot_be_counted_are_not_believed(lab, faked):
    cluster, fake = faked
    client = lab.proxy(cluster).client()
    assert client("EVAL", "return 1", 1, "a") == 1
    fake.on("EVAL", b"-ERR a\r\n$5\r\nfalse\r\n", times=1)
    fake.on("ECHO", b"-BUSY\r\n", times=1)
    script, read = client.pipeline([("EVAL", "", 1, "a"), ("GET", "{a}none")])
    assert "out of step" in script and read is None


@pytest.mark.parametrize(
    "start", [b"-ERR a", b"-BUSY a", b"-NOPERM a", b"-BUSY a script: f, on @user_script:1."]
)
def test_an_imitation_that_keeps_the_count_right_is_not_believed(lab, faked, start):
    cluster, fake = faked
    client = lab.proxy(cluster).client()
    assert client("EVAL", "return 1", 1, "a") == 1
    fake.on("EVAL", start + b"\r\n+b\r\n+false\r\n*4\r\n+\r\n", times=1)
    fake.on("ECHO", b"-BUSY now\r\n", times=1)
    script, *reads = client.pipeline([("EVAL", "", 1, "a"), ("GET", "{a}none"), ("GET", "{a}none")])
    assert "out of step" in script and reads == [None, None]


def test_an_unreadable_reply_over_the_limit_and_a_refused_fence_stall_nothing(lab, faked):
    cluster, fake = faked
    client = lab.proxy(cluster, {"limits": {"output_buffer": "1kb"}, "cluster": {"timeout": "5m"}}).client()
    assert client("EVAL", "return 1", 1, "a") == 1
    fake.on("EVAL", b"-ERR a\r\n" + b"x" * MIB + b"\r\n", times=1)
    fake.on("ECHO", b"-BUSY now\r\n", times=1)
    script, read = client.pipeline([("EVAL", "", 1, "a"), ("GET", "{a}none")])
    assert isinstance(script, Error) and read is None


def test_fences_count_as_no_errors_on_the_nodes(lab, cluster):
    client = lab.proxy(cluster).client()
    assert client.pipeline([("EVAL", "return 1", 1, "a")] * 50) == [1] * 50
    assert client.info("stats")["total_error_replies"] == "0"


def test_a_fence_that_is_refused_breaks_nothing(lab, cluster):
    cluster.everywhere("ACL", "SETUSER", "app", "reset", "on", ">p", "~*", "+@all")
    company = Company(lab.proxy(cluster, ONE_WORKER), user=("app", "p"))
    node = cluster.node_of("a")
    spinner = node.client()
    spinner.send("EVAL", "while true do end", 0)
    wait_for(lambda: node.admin("PING").startswith("BUSY"))
    replies = company.client.pipeline([("EVAL", "return 1", 1, "a"), ("INCR", "a")] * 5)
    assert all(reply.startswith("BUSY") for reply in replies)
    node.admin.ok("SCRIPT", "KILL")
    spinner.read()
    cluster.everywhere("ACL", "SETUSER", "app", "-echo")
    assert [company(*[("EVAL", "return ARGV", 1, "a", n)] * 3) for n in "xy"] == [[b"x"], [b"y"]]


@pytest.mark.parametrize("size", [2000, 3 * MIB])
def test_a_script_s_reply_over_the_limit_fails_alone(lab, cluster, size):
    company = Company(lab.proxy(cluster, {**ONE_WORKER, "limits": {"output_buffer": "1kb"}}))
    for filler in ("x", "\r\n-"):
        assert "output_buffer" in company(("EVAL", "return ARGV[1]:rep(ARGV[2])", 1, "a", filler, size))


@pytest.mark.parametrize(
    "command",
    [
        ("XREAD", "BLOCK\0x", 0, "STREAMS", "a", "$"),
        ("XREAD", "COUNT\0", 1, "block\0", 0, "STREAMS\0", "a", "$\0"),
        ("XREAD", "BLOCK", 1, "BLOCK", 0, "STREAMS", "a", 0),
    ],
)
def test_a_keyword_is_read_as_the_node_reads_it(lab, cluster, command):
    wait_for(lambda: blocked_clients(*cluster.primaries) == 0)
    proxy = lab.proxy(cluster, ONE_WORKER)
    odd = proxy.client()
    odd.send(*command)
    wait_for(lambda: blocked_clients(*cluster.primaries) == 1)
    proxy.client().ok("XADD", "a", "1-1", "f", "v")
    assert odd.read() == [[b"a", [[b"1-1", [b"f", b"v"]]]]]


@pytest.mark.parametrize(
    "template",
    ["SET a ?", "MSET a ? b 1", "MGET {a}? b", "SDIFF b {a}?", "HSCAN a 0 MATCH ?", "SCAN 0 MATCH ?"]
    + ["SCRIPT LOAD ?", "CONFIG GET ?", "BLPOP b {a}? 0.01", "XREAD BLOCK 1 STREAMS {a}? $", "PUBLISH c ?"],
)
def test_what_a_node_would_disconnect_for_stays_off_shared_links(lab, cluster, template):
    company = Company(lab.proxy(cluster, {**ONE_WORKER, "cluster": {"timeout": "2s"}}))

    def shared_link():
        rows = cluster.node_of("a").admin("CLIENT", "LIST").splitlines()
        return [row.split()[0] for row in rows if b" cmd=incr " in row][-1]

    before = shared_link()
    assert isinstance(company(template.replace("?", "x" * (MIB + 1)).split()), Error)
    assert company(("INCR", "a")) == 1 and shared_link() == before


def test_a_transaction_whose_multi_is_refused_blocks_nobody(lab, cluster):
    cluster.everywhere("ACL", "SETUSER", "app", "reset", "on", ">p", "~*", "+@all")
    company = Company(lab.proxy(cluster, ONE_WORKER), user=("app", "p"))
    company.client.pipeline([["MULTI"], ("BLPOP", "a", 0)])
    cluster.everywhere("ACL", "SETUSER", "app", "-multi")
    company.client.send("EXEC")
    wait_for(lambda: blocked_clients(*cluster.primaries) == 1)
    company.writer.ok("RPUSH", "a", 1)
    assert "refused MULTI" in company.client.read()


def test_a_link_that_missed_an_unsubscribe_is_not_lent_again(lab, cluster):
    away = max(cluster.primaries, key=lambda node: node.id)
    away.admin.ok("CONFIG", "SET", "notify-keyspace-events", "KA")
    proxy, key = lab.proxy(cluster, ONE_WORKER), cluster.key_on(away)
    first, second, spinner = proxy.client(), proxy.client(), away.client()
    first("PSUBSCRIBE", "__keyspace@0__:*first")
    spinner.send("EVAL", "while true do end", 0)
    wait_for(lambda: away.admin("PING").startswith("BUSY"))
    first.write(encode(["PSUBSCRIBE", "__keyspace@0__:*more"]) + encode(["PUNSUBSCRIBE"]))
    assert [first.read()[-1] for _ in range(3)] == [2, 1, 0]
    away.admin.ok("SCRIPT", "KILL")
    spinner.read()
    second("PSUBSCRIBE", "__keyspace@0__:*second")
    away.admin.pipeline([("SET", key + b"first", 1), ("SET", key + b"second", 1)])
    assert second.read()[2].endswith(b"second") and first("PING") == "PONG"


def test_a_link_that_was_greeted_by_a_busy_node_can_be_unblocked(lab, cluster):
    proxy, node = lab.proxy(cluster, ONE_WORKER), cluster.node_of("a")
    client, other, spinner = proxy.client(), proxy.client(), node.client()
    number = client("CLIENT", "ID")
    spinner.send("EVAL", "while true do end", 0)
    wait_for(lambda: node.admin("PING").startswith("BUSY"))
    assert client.error("BLPOP", "a", 0).startswith("BUSY")
    node.admin.ok("SCRIPT", "KILL")
    spinner.read()
    client.send("BLPOP", "a", 0)
    wait_for(lambda: blocked_clients(node) == 1)
    assert [other("CLIENT", "UNBLOCK", number), client.read()] == [1, NIL_ARRAY]
    assert "failed_calls" in node.admin.info("commandstats")["cmdstat_client|unblock"]
    assert int(node.admin.info("errorstats")["errorstat_UNBLOCKED"].removeprefix("count=")) == 1


def test_a_slow_script_at_the_limit_of_private_links_is_noticed(lab, cluster):
    proxy = lab.proxy(cluster, {**ONE_WORKER, "limits": {"private_links": 1}})
    runner, other = proxy.client(), proxy.client()
    runner("BLPOP", "a", 0.01)
    runner.send("EVAL", "while true do end", 1, "a")
    wait_for(lambda: other("PING").startswith("BUSY"))
    cluster.node_of("a").admin.ok("SCRIPT", "KILL")
    assert "killed" in runner.read()


@pytest.mark.parametrize(
    "command",
    ["EVAL ? 1 a", "EVAL_RO ? 1 a", "SCRIPT LOAD ?", "MULTI; GET {a}?; EXEC", "WATCH a;MULTI;SET a ?;EXEC"],
)
def test_a_node_s_reason_for_disconnecting_reaches_the_client_at_once(lab, cluster, command):
    proxy = lab.proxy(cluster, {"cluster": {"timeout": "5m"}})
    commands = [each.replace("?", "x" * (MIB + 1)).split() for each in command.split(";")]
    assert "Protocol error: invalid bulk length" in proxy.client().pipeline(commands)[-1]
    assert "warning" not in proxy.log()


def test_a_transaction_of_many_small_words_stays_off_shared_links(lab):
    cluster = lab.cluster(1, options={"client-query-buffer-limit": MIB})
    company = Company(lab.proxy(cluster, ONE_WORKER))
    company.client.pipeline([["MULTI"], *[("RPUSH", "a", *[""] * 1000)] * 150])
    company(["EXEC"])
    assert company(("EXISTS", "{a}mine")) == 1


def test_a_watched_transaction_that_is_too_large_for_its_node_is_not_told_to_try_again(lab):
    client = lab.proxy(lab.cluster(1, options={"client-query-buffer-limit": MIB})).client()
    client.pipeline([("WATCH", "a"), ["MULTI"], *[("RPUSH", "a", "x" * 500_000)] * 60])
    reply = client("EXEC")  # Redis 7.0 runs it
    assert isinstance(reply, Error) if client("EXISTS", "a") == 0 else reply == list(range(1, 61))


def test_a_watched_transaction_whose_reply_is_too_large_for_its_node_is_not_told_to_try_again(lab):
    cluster = lab.cluster(1)
    cluster.everywhere("SETRANGE", "a", 8 * MIB - 1, "x")
    cluster.everywhere("CONFIG", "SET", "client-output-buffer-limit", "normal 1mb 0 0")
    reply = lab.proxy(cluster).client().pipeline([("WATCH", "a"), ["MULTI"], ("GET", "a"), ["EXEC"]])[-1]
    assert isinstance(reply, Error) or reply == [bytes(8 * MIB - 1) + b"x"]  # Valkey 9 sends it


@pytest.mark.parametrize("text", ["x", "\\n-"])
def test_a_reply_over_the_limit_and_a_refused_fence_together_break_nothing(lab, cluster, text):
    cluster.everywhere("ACL", "SETUSER", "app", "reset", "on", ">p", "~*", "+@all")
    proxy = lab.proxy(cluster, {**ONE_WORKER, "limits": {"output_buffer": "1kb"}})
    company = Company(proxy, user=("app", "p"))
    cluster.everywhere("ACL", "SETUSER", "app", "-echo")
    assert "output_buffer" in company(("EVAL", f"return ('{text}'):rep(3e6)", 1, "a"))
    assert company(("EVAL", "return 1", 1, "a")) == 1


def test_a_string_with_the_look_of_an_error_and_a_refused_fence_together_break_nothing(lab, cluster):
    cluster.everywhere("ACL", "SETUSER", "app", "reset", "on", ">p", "~*", "+@all")
    company = Company(lab.proxy(cluster, ONE_WORKER), user=("app", "p"))
    cluster.everywhere("ACL", "SETUSER", "app", "-echo")
    assert company(("EVAL", "return ARGV[1]", 1, "a", "list:\r\n- one\r\n")) == b"list:\r\n- one\r\n"


def test_a_real_reply_that_a_dropped_error_swallowed_shifts_no_other(lab, faked):
    cluster, fake = faked
    client = lab.proxy(cluster, {"limits": {"output_buffer": "1kb"}}).client()
    value = b"v\r\n-BUSY x\r\n+false"
    client.ok("SET", "{a}v", value)
    assert client("EVAL", "return 1", 1, "a") == 1
    swallowed = b"\r\n:1\r\n-BUSY now\r\n$%d\r\nv" % len(value)
    fake.on("EVAL", b"*2\r\n-ERR " + b"x" * MIB + b"\r\n$%d\r\n\r\n:1\r\n" % len(swallowed), times=1)
    fake.on("ECHO", b"-BUSY now\r\n", times=1)
    assert client.pipeline([("EVAL", "", 1, "a"), ("GET", "{a}v")])[1] == value


def test_an_imitation_behind_an_error_over_the_limit_is_not_believed(lab, faked):
    cluster, fake = faked
    client = lab.proxy(cluster, {"limits": {"output_buffer": "1kb"}}).client()
    assert client("EVAL", "return 1", 1, "a") == 1
    fake.on("EVAL", b"-ERR " + b"x" * MIB + b"\r\n-BUSY b\r\n+false\r\n*4\r\n+\r\n", times=1)
    fake.on("ECHO", b"-BUSY now\r\n", times=1)
    script, *reads = client.pipeline([("EVAL", "", 1, "a"), ("GET", "{a}none"), ("GET", "{a}none")])
    assert "output_buffer" in script and reads == [None, None]


@pytest.mark.unsanitized
@pytest.mark.parametrize("script", ["return (%s):rep(6e4)", "error((%s):rep(6e4))"])
def test_a_script_s_reply_is_dropped_as_it_arrives_whatever_it_holds(lab, cluster, script):
    proxy = lab.proxy(cluster, {"limits": {"output_buffer": "1mb"}, "cluster": {"timeout": "5m"}})
    command = "EVAL", script % "'\\r\\n--' .. ('x'):rep(1e3)", 1, "a"
    client = proxy.client(120)
    assert "output_buffer" in client.error(*command)
    wait_for(lambda: client("GET", "a") is None, "the link to get past it")
    assert proxy.memory_mib("VmHWM") < 40


def test_one_fence_says_nothing_about_the_next(lab, faked):
    cluster, fake = faked
    assert lab.proxy(cluster).client().pipeline([("EVAL", "return 1", 1, "a")] * 20) == [1] * 20
    tokens = [command[1] for command in fake.received("ECHO")[-20:]]
    assert all(len({token[at] for token in tokens}) > 3 for at in range(-16, 0))
