"""The doctor's verdict on the proxy's own user, and the line that puts it right."""

import re

import pytest

from doctor_report import run_doctor
from harness import ROOT, Iteration, numbered

AS_APP = {"user": "app", "password": "app-secret"}
MANUAL = (ROOT / "docs/security.md").read_text()
LEAST_RIGHTS = re.search(r"ACL SETUSER respan on >PASSWORD (.*?)\n\n", MANUAL, re.S)[1].split()


def examine(cluster):
    return run_doctor(cluster.primaries[0].address, **AS_APP)


def define(cluster, *rules):
    cluster.everywhere("ACL", "SETUSER", "app", "reset", "on", ">app-secret", *rules)


def assert_cured(report):
    assert not report.problems + report.of_kind("warning") and "ACL SETUSER" not in report.text, report.text
    assert report.has("ok", "every right")


def test_the_line_for_a_new_user_is_the_manuals_and_makes_the_proxy_work(lab, locked):
    report = examine(locked)
    assert report.has("PROBLEM", "refused the proxy's own user")
    rules = " ".join(LEAST_RIGHTS).replace("%R~*", "(%R~* +type)")
    assert report.last_line == f"ACL SETUSER app on >PASSWORD {rules}"

    locked.everywhere(*report.last_line.replace("PASSWORD", "app-secret").split())
    report = examine(locked)
    assert_cured(report)
    assert report.has("skipped", "users", "ACL LIST") and report.has("skipped", "settings", "CONFIG GET")

    keys = locked.load(numbered(200) + [b"{tag}1"])
    client = lab.proxy(locked, {"cluster": AS_APP}).client()
    client.ok("AUTH", "admin-secret")
    Iteration(client).finish().verify(keys)
    assert client("KEYS", "{tag}*") == [b"{tag}1"] and set(client("KEYS", "*")) == keys
    assert client("MONITOR") == "OK"


@pytest.mark.parametrize("rules", ["", "~*", "~app:* +@read", "~* &* +@all -@dangerous", "+@all -info"])
def test_the_last_line_grants_all_that_is_missing(lab, locked, rules):
    define(locked, *rules.split())
    report = examine(locked)
    assert report.has("PROBLEM", "+info") and report.last_line.startswith("ACL SETUSER app ")
    locked.everywhere(*report.last_line.split())
    assert_cured(examine(locked))

    keys = locked.load(numbered(50))
    client = lab.proxy(locked, {"cluster": AS_APP}).client()
    client.ok("AUTH", "admin-secret")
    assert set(client("KEYS", "*")) == keys


@pytest.mark.parametrize("password", ["app-secret", "mistyped"])
def test_the_last_line_opens_no_value_to_the_user(locked, password):
    define(locked, "~app:*", "+@read")
    report = run_doctor(locked.primaries[0].address, user="app", password=password)
    locked.everywhere(*report.last_line.replace("PASSWORD", "app-secret").split())
    assert_cured(examine(locked))
    for node in locked.nodes:
        assert "permissions to access" in str(node.admin.ok("ACL", "DRYRUN", "app", "GET", "other"))


def test_it_says_when_clients_would_get_the_rights_too(locked):
    define(locked, "~*", "+@all", "-function")
    assert "Clients" not in examine(locked).text
    flags = "--proxy.anonymous_user=app", "--proxy.anonymous_password=app-secret"
    assert "Clients act as this user" in run_doctor(locked.primaries[0].address, *flags, **AS_APP).text
    locked.everywhere("ACL", "SETUSER", "default", "-function")
    try:
        report = run_doctor(locked.primaries[0].address, password="admin-secret")
    finally:
        locked.everywhere("ACL", "SETUSER", "default", "+@all")
    assert "Clients act as this user" in report.text and report.last_line.startswith("ACL SETUSER default +")


def test_each_right_is_missed_by_name(locked):
    for rule in LEAST_RIGHTS:
        define(locked, *(other for other in LEAST_RIGHTS if other != rule))
        report = examine(locked)
        assert f"lacks {rule} on" in report.text
        added = {"%R~*": "(%R~* +type)", "+type": "(%R~* +type) +type"}.get(rule, rule)
        assert report.last_line == f"ACL SETUSER app {added}"
        assert bool(report.problems) == (rule in ("+cluster|nodes", "+command", "+info", "+scan")), rule


def test_the_manual_explains_every_right_that_is_tried():
    table = MANUAL.partition("| Rights | Used for |")[2].partition("\n\n")[0].replace("\\|", "|")
    tried = re.findall(r'\{"\+([a-z|]+)",', (ROOT / "proxy/doctor/rights.c").read_text())
    explained = [name for row in table.splitlines() for name in re.findall("`(.*?)`", row.split(" | ")[0])]
    assert set(explained) == {*tried, *(rule.lstrip("+") for rule in LEAST_RIGHTS)}


def test_one_line_serves_nodes_that_lack_different_rights(locked):
    first, second = locked.primaries
    define(locked, "+@all")
    first.admin.ok("ACL", "SETUSER", "app", "~*", "-scan")
    report = examine(locked)
    assert report.has("PROBLEM", f"+scan on {first.address},")
    assert report.has("warning", f"%R~* on {second.address},")
    locked.everywhere(*report.last_line.split())
    assert "lacks" not in examine(locked).text


@pytest.mark.parametrize("rules", ["-command|info", "-command +command|info"])
def test_either_way_to_the_command_table_is_enough(lab, locked, rules):
    define(locked, "~*", "+@all", *rules.split())
    assert_cured(examine(locked))
    client = lab.proxy(locked, {"cluster": AS_APP}).client()
    assert client.pipeline([("AUTH", "admin-secret"), ("SET", "a", 1)]) == ["OK", "OK"]


def test_a_full_node_still_has_its_commands(locked):
    define(locked, "~*", "+@all")
    locked.everywhere("CONFIG", "SET", "maxmemory", 1)
    try:
        assert_cured(examine(locked))
    finally:
        locked.everywhere("CONFIG", "SET", "maxmemory", 0)


def test_replica_reads_need_readonly(locked):
    define(locked, "~*", "+@all", "-readonly")
    assert run_doctor(locked.primaries[0].address, replica_reads="yes", **AS_APP).has("PROBLEM", "+readonly")


def test_a_node_that_lacks_the_user_is_named(locked):
    first, second = locked.primaries
    first.admin.ok("ACL", "SETUSER", "app", "on", ">app-secret", "~*", "+@all")
    report = examine(locked)
    assert report.has("PROBLEM", second.address, "refused the proxy's own user")
    assert "app-secret" not in report.text and report.last_line.startswith("ACL SETUSER app on >PASSWORD")


@pytest.mark.any_server
def test_an_odd_name_is_quoted_as_redis_cli_reads_it(locked):
    report = run_doctor(locked.primaries[0].address, user='a"é', password="wrong")
    assert report.last_line.startswith(r'ACL SETUSER "a\x22\xc3\xa9" on ')


def test_the_anonymous_user_is_tried_on_every_node(locked):
    first, second = locked.primaries
    flags = "--proxy.anonymous_user=legacy", "--proxy.anonymous_password=old-secret"
    first.admin.ok("ACL", "SETUSER", "legacy", "on", ">old-secret")
    report = run_doctor(first.address, *flags, password="admin-secret")
    assert report.has("PROBLEM", f"legacy, is refused on {second.address};") and "secret" not in report.text
    second.admin.ok("ACL", "SETUSER", "legacy", "on", ">old-secret")
    assert not run_doctor(first.address, *flags, password="admin-secret").problems


@pytest.mark.any_server
def test_an_open_default_user_is_named_if_other_machines_may_connect(cluster):
    seed, flag = cluster.primaries[0].address, "--listen=0.0.0.0:7777"
    assert run_doctor(seed, flag, password="unneeded").has("warning", "DENIED", "allow_open_access")
    assert not run_doctor(seed, flag, "--proxy.allow_open_access").of_kind("warning")


def test_one_section_of_info_is_not_enough(locked):
    define(locked, "~*", "+@all", "-info", "+info|server")
    assert examine(locked).has("PROBLEM", "lacks +info")
