"""The model must notice when a check that SCAN's promise rests on is taken out of the engine."""

import re
import shutil
import subprocess

import pytest

from harness import ROOT, build

pytestmark = [pytest.mark.unsanitized, pytest.mark.any_server]

# The file, its words, what replaces them, and the model's test that must then fail.
WEAKENINGS = [
    ("walk.c", "!has_kept_keys(&walk->run, report) ||", "", "no_key*"),
    ("read_ahead.c", "->from != cursor", "->from != cursor && false", "pages*"),
    ("report.c", "(after->imports > before->imports || role == ROLE_TARGET)", "true", "slots*"),
    ("migration_log.c", "return false;", "continue;", "slots*"),
]


def test_the_model_notices_each_weakening(tmp_path):
    for name in ("proxy", "packaging", "tests/model"):
        shutil.copytree(ROOT / name, tmp_path / name)
    for name in ("Makefile", "develop.mk"):
        shutil.copy(ROOT / name, tmp_path)
    model = "build/tests/model/test_model"
    for name, words, weaker, test in WEAKENINGS:
        file = tmp_path / "proxy/scan" / name
        sound = file.read_text()
        assert sound.count(words) == 1
        file.write_text(sound.replace(words, weaker))
        build(tmp_path, model, "-O1")
        run = subprocess.run([tmp_path / model, "1", "1000", test], capture_output=True, text=True)
        assert re.search("was (missed|invented)", run.stderr), f"it passed without {words}"
        file.write_text(sound)
