"""Runs `respan --doctor`, and reads its report."""

import os
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

from harness.proxy import SANITIZER_REPORT, proxy_binary

MOST_SECONDS = 60
FINDING = re.compile(r"(ok|note|skipped|warning|PROBLEM) +(\S.*)")


@dataclass
class Report:
    text: str
    findings: list[tuple[str, str]]

    def of_kind(self, kind: str) -> list[str]:
        return [text for other, text in self.findings if other == kind]

    @property
    def problems(self) -> list[str]:
        return self.of_kind("PROBLEM")

    def has(self, kind: str, *parts: object) -> bool:
        """Whether one finding of that kind has all the parts."""
        return any(all(str(part) in text for part in parts) for text in self.of_kind(kind))

    @property
    def last_line(self) -> str:
        return self.text.splitlines()[-1]


def run_doctor(*words: str, wrapper: Sequence[str] = (), **cluster: object) -> Report:
    """`words` are seeds and flags, and `cluster` options of that section. Asserts the report's form."""
    flags = [word if word.startswith("-") else f"--seed={word}" for word in words]
    command = [*wrapper, str(proxy_binary()), "--doctor", *flags]
    options = {f"RESPAN_CLUSTER_{name.upper()}": str(value) for name, value in cluster.items()}
    done = subprocess.run(command, capture_output=True, env=os.environ | options, timeout=MOST_SECONDS)
    text, errors = done.stdout.decode(), done.stderr.decode(errors="replace")
    assert not errors and not SANITIZER_REPORT.search(text), errors
    report = Report(text, [])
    for line in text.partition("\n\n")[0].split("\n"):
        match = FINDING.fullmatch(line)
        assert match and line.isprintable(), f"this is no finding: {line!r}"
        report.findings.append((match[1], match[2]))
    assert done.returncode == int(bool(report.problems)), f"it exited with {done.returncode}:\n{text}"
    return report
