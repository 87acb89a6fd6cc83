"""Every command that the server has is routed, answered or deliberately refused."""

import pytest

from harness import Error

NAME, ARITY, KEY_SPECS, SUBCOMMANDS = 0, 1, 8, 9


@pytest.fixture
def commands(cluster):
    entries = cluster.primaries[0].admin("COMMAND")
    every = entries + [subcommand for entry in entries for subcommand in entry[SUBCOMMANDS]]
    assert len(every) > 350
    return {entry[NAME].decode().lower(): entry for entry in every}  # Modules may use capitals.


@pytest.fixture
def table(client):
    return {name.decode(): (way.decode(), note.decode()) for name, way, note in client("PROXY", "COMMANDS")}


def shortest_call(name, entry):
    words = name.split("|")
    return words + ["1"] * (abs(entry[ARITY]) - len(words))


def test_every_command_has_a_way(commands, table):
    unsupported = [name for name in commands if table[name][0] == "unsupported"]
    assert not unsupported, " ".join(unsupported)


def test_every_refusal_gives_its_reason_and_keeps_the_connection(commands, table, client):
    refused = {name: note for name, (way, note) in table.items() if way == "refused"}
    assert "shutdown" in refused
    for name, reason in refused.items():
        assert reason and reason in client.error(*shortest_call(name, commands[name]))


def test_every_command_checks_its_arity_as_one_server(commands, client, standalone):
    for name, entry in commands.items():
        call = shortest_call(name, entry)
        wrong = call + ["1"] if entry[ARITY] > 0 else call[:-1]
        if len(wrong) > name.count("|"):
            # A module may spell its commands in capitals, and the proxy's table has them in lower case.
            ours, theirs = client.error(*wrong), standalone.admin.error(*wrong)
            assert ours == theirs.replace(f"'{name.upper()}'", f"'{name}'")


def test_every_keyed_command_answers_as_one_server(commands, table, client, standalone):
    """All arguments are "1", which serves as a key, a count or a value."""
    routed = [name for name in commands if table[name][0] in ("one slot", "split by slot")]
    routed.remove("move")  # It needs a second database.
    assert len(routed) > 150
    differences = []
    for name in routed:
        call = shortest_call(name, commands[name])
        ours, theirs = (each.pipeline([("DEL", 1), call])[1] for each in (client, standalone.admin))
        if (ours, isinstance(ours, Error)) != (theirs, isinstance(theirs, Error)):
            differences.append(f"{' '.join(call)} gave {ours!r}, not {theirs!r}")
    assert not differences, "\n".join(differences)
