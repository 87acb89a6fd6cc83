"""The layers of the source: scripts/layout keeps them, and a family of commands is one folder."""

import re
import shutil

import pytest

from harness import ROOT, build, output_of

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]


@pytest.fixture
def tree(tmp_path):
    shutil.copytree(ROOT / "proxy", tmp_path / "proxy")
    return tmp_path


def layout(tree, status):
    return output_of(ROOT / "scripts/layout", tree, status=status)


@pytest.mark.parametrize(
    "file, line, complaint",
    [
        ("base/log.c", '#include "resp/value.h"', "includes from resp/, which is not below base/"),
        ("cluster/link.h", "# include <scan/scan.h>", "includes from scan/"),
        ("session/session.c", '#include "../commands/pubsub/pubsub.h"', "includes from commands/pubsub/"),
        ("commands/admin/info.c", '#include "dispatch/dispatch.h"', "includes from dispatch/"),
        ("commands/scripting/scripts.c", '#include "commands/transaction/exec.h"', "in a circle"),
        ("elsewhere/new.c", "", "no place among the LAYERS"),
        ("commands/loose.c", "", "no place among the LAYERS"),
    ],
)
def test_an_include_that_runs_upward_fails_the_lint(tree, file, line, complaint):
    assert layout(tree, 0) == ""
    path = tree / "proxy" / file
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as source:
        print(line, file=source)
    assert complaint in layout(tree, 1)


@pytest.mark.parametrize("folder, suffix", [("proxy/commands/new", "c"), ("tests/new", "py")])
def test_a_folder_may_have_twenty_source_files(tree, folder, suffix):
    (tree / folder).mkdir(parents=True)
    for number in range(20):
        (tree / folder / f"file{number}.{suffix}").touch()
    assert layout(tree, 0) == ""
    (tree / folder / f"last.{suffix}").touch()
    assert f"{folder}/ has 21 source files" in layout(tree, 1)


def test_the_family_in_the_manual_works_with_no_other_change(lab, cluster, tree):
    [example] = re.findall(r"```c\n(.*?)```", (ROOT / "docs/contributing.md").read_text(), re.S)
    (tree / "proxy/commands/tally").mkdir()
    (tree / "proxy/commands/tally/rows.c").write_text(example)
    for name in ("Makefile", "develop.mk"):
        shutil.copy(ROOT / name, tree)
    shutil.copytree(ROOT / "packaging", tree / "packaging")
    build(tree, "build/respan", "-O0 -Werror")

    proxy = lab.proxy(cluster, binary=tree / "build/respan")
    first, second = proxy.client(), proxy.client()
    assert [first("TALLY"), first("TALLY"), second("TALLY")] == [1, 2, 1]
    assert [first("RESET"), first("TALLY")] == ["RESET", 1]
    assert "wrong number of arguments" in first.error("TALLY", "more")
    assert layout(tree, 0) == ""
