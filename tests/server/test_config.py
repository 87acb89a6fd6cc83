"""Settings as an operator gives them: files, overrides and --check. unit/test_config.c has the syntax."""

import configparser
import os
import re
import socket
import subprocess

import pytest

from harness import HOST, ROOT, proxy_binary

pytestmark = pytest.mark.any_server

EXAMPLE = (ROOT / "conf/respan.ini").read_text()
SEED = ("--seed", "a:1")


def respan(*arguments, **variables):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("RESPAN_")}
    command = [proxy_binary(), *arguments]
    return subprocess.run(command, env=environment | variables, capture_output=True, text=True, timeout=30)


def read_ini(text):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read_string(text)
    return {f"{section}.{name}": value for section in parser for name, value in parser[section].items()}


def settings(*arguments, **variables):
    done = respan("--check", *arguments, **variables)
    assert done.returncode == 0, done.stderr
    return read_ini(done.stdout)


def refusal(*arguments, **variables):
    done = respan("--check", *arguments, **variables)
    assert done.returncode > 0 and not done.stdout and "Sanitizer" not in done.stderr
    return done.stderr


def defaults():
    return read_ini(respan("--help").stdout.partition("respan.ini(5):")[2].replace("\n  ", "\n"))


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "respan.ini").write_bytes(content if isinstance(content, bytes) else content.encode())
        return "-c", tmp_path / "respan.ini"

    return save


FORMS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "two files joined": lambda text: text.replace("[cluster]", "\ufeff[cluster]").encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-le"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1 comment": lambda text: b"# caf\xe9\n" + text.encode(),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "capitals": lambda text: re.sub(r"(?m)^\[?\w+", lambda name: name[0].upper(), text),
    "indented keys": lambda text: re.sub(r"(?m)^(?=\w)", "\t", text),
    "no spaces": lambda text: text.replace(" ", ""),
    "colons": lambda text: text.replace(" = ", ": "),
    "hash comments": lambda text: text.replace(";", "#"),
    "one seed a line": lambda text: text.replace(", 127", "\n  127"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_way_of_saving_gives_the_same_settings(saved, form):
    text = EXAMPLE.replace("workers = 1", "workers = 3") + "[cluster]\ntls_server_name = é€😀\n"
    expected = settings(*saved(text))
    assert (expected["proxy.workers"], expected["cluster.tls_server_name"]) == ("3", '"é€😀"')
    assert settings(*saved(FORMS[form](text))) == expected


def test_the_command_line_beats_the_environment_which_beats_the_file(saved):
    file = saved("[proxy]\nworkers = 2\nmax_clients = 2\n[cluster]\ntimeout = 2s\nseeds = a:1, b:1\n")
    flags = ["--proxy.workers=4", "--seed", "c:1", "--cluster.replica-reads", "--seed=d:1"]
    found = settings(*file, *flags, RESPAN_PROXY_WORKERS="3", RESPAN_PROXY_MAX_CLIENTS="3")
    assert [found["proxy.workers"], found["proxy.max_clients"], found["cluster.timeout"]] == ["4", "3", "2s"]
    assert [found["cluster.seeds"], found["cluster.replica_reads"]] == ["c:1, d:1", "yes"]


def test_every_option_is_read_from_both_overrides(tmp_path):
    names = defaults()
    assert names.keys() == settings(*SEED).keys()
    for name in names.keys() - {"cluster.password", "proxy.anonymous_password"}:
        variable = "RESPAN_" + name.replace(".", "_").upper()
        assert f"{variable}: bad value" in refusal(*SEED, **{variable: "\x01"})
        assert f"--{name}: bad value" in refusal(*SEED, f"--{name}", "\x01")


def test_variables_of_other_programs_are_no_mistake():
    others = {
        "RESPAN": "build/respan",
        "RESPAN_PORT": "tcp://10.0.0.1:7777",
        "RESPAN_SERVICE_HOST": "10.0.0.1",
        "RESPAN_PORT_7777_TCP_PROTO": "tcp",
        "RESPAN_METRICS_PORT": "tcp://10.0.0.1:9777",
        "RESPAN_METRICS_SERVICE_PORT_HTTP": "9777",
        "RESPAN_PROXY_EU_PORT_7777_TCP_ADDR": "10.0.0.1",
    }
    assert settings(*SEED, **others) == settings(*SEED)


@pytest.mark.parametrize(
    "wrong, meant",
    [
        ("RESPAN_CLUSTER_PASWORD", "RESPAN_CLUSTER_PASSWORD"),
        ("RESPAN_CLUSTR_PASSWORD", "RESPAN_CLUSTER_PASSWORD"),
        ("RESPAN_METRICS_PORT", "RESPAN_METRICS_LISTEN"),
    ],
)
def test_a_misspelt_variable_is_refused(wrong, meant):
    message = refusal(*SEED, **{wrong: "hunter2"})
    assert f"{wrong}: unknown option; did you mean {meant}?" in message and "hunter2" not in message


@pytest.mark.parametrize(
    "arguments, expected",
    [
        ([], "no seeds"),
        (["--seeds", "a:1"], "did you mean --seed?"),
        (["--workers", "2"], "did you mean --proxy.workers?"),
        (["--cluster.pasword=hunter2"], "did you mean --cluster.password?"),
        (["--cluster.passwordhunter2"], "unknown option"),
        (["--cluster.password:hunter2"], "needs a value"),
        (["--cluster.password", "two", "hunter2"], "is not an option"),
        (["-ahunter2"], "unknown option -a;"),
        (["--seed"], "--seed needs a value"),
        (["--takeover=no"], "takes no value"),
        ([*SEED, "--log.level=info", "--log.level=debug"], "given twice"),
        (["-c", "a", "-c", "b"], "given twice"),
        (["-c", "/nonexistent/respan.ini"], "/nonexistent/respan.ini: cannot read the file: No such file"),
        (["-c", "/"], "Is a directory"),
        (["-c", "/dev/zero"], "too large"),
    ],
)
def test_a_wrong_command_line_is_explained(arguments, expected):
    message = refusal(*arguments)
    assert expected in message and "hunter" not in message


def test_check_masks_the_password_and_contacts_nothing():
    with socket.create_server((HOST, 0)) as server:
        address = f"{HOST}:{server.getsockname()[1]}"
        found = settings("--seed", address, "--listen", address, RESPAN_CLUSTER_PASSWORD="hunter2")
        assert found["cluster.password"] == "********"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_a_password_file_must_hold_one_line(saved, tmp_path):
    file = saved("[cluster]\nseeds = a:1\npassword_file = secret\n")
    assert f"respan.ini:3: cannot use {tmp_path}/secret" in refusal(*file)
    assert settings(*file, RESPAN_CLUSTER_PASSWORD="overrides")["cluster.password_file"] == ""
    for content in ["", "hunter2\nhunter2\n"]:
        (tmp_path / "secret").write_text(content)
        assert "one line" in refusal(*file) and "hunter2" not in refusal(*file)


def test_awkward_passwords_reach_the_nodes_whole(lab):
    password = " a ;b #c "
    cluster = lab.cluster(1, password=password)
    secret = lab.folder() / "secret"
    secret.write_bytes(f"{password}\r\n".encode("utf-8-sig"))
    wrong = {"cluster": {"password": "wrong"}}
    for proxy in [
        lab.proxy(cluster),
        lab.proxy(cluster, wrong, environment={"RESPAN_CLUSTER_PASSWORD": password}),
        lab.proxy(cluster, wrong, arguments=["--cluster.password_file", secret]),
    ]:
        client = proxy.client()
        client.ok("AUTH", password)
        assert client("SET", "k", "v") == "OK"
        assert password.strip() not in proxy.log()


def test_the_manual_lists_every_option_with_its_default():
    documented = {}
    for part in (ROOT / "docs/configuration.md").read_text().split("\n### [")[1:]:
        for name, default in re.findall(r"(?m)^\| `(\w+)` \|([^|]*)\|", part):
            documented[f"{part.partition(']')[0]}.{name}"] = default.strip(" `")
    assert documented == defaults()


def test_the_commented_lines_of_the_example_are_true(saved):
    shown = read_ini(re.sub(r" +;.*", "", re.sub(r"(?m)^;(?=\w)", "", EXAMPLE)))
    known = defaults()
    assert len(shown) > 20
    for name, value in shown.items():
        assert known[name] in ("", value), name


@pytest.mark.parametrize("release", sorted((ROOT / "tests/released").iterdir()), ids=lambda path: path.name)
@pytest.mark.parametrize("name", ["example.ini", "every-option.ini"])
def test_the_files_of_each_release_keep_their_meaning(release, name):
    """The second file is what that release's --check made of the first."""
    then = read_ini((release / "every-option.ini").read_text())
    assert len(then) > 40 and then.items() <= settings("-c", release / name).items()
