"""Runs a program to its end."""

import contextlib
import os
import signal
import subprocess
from pathlib import Path
from typing import Any

MOST_SECONDS = 120
BUILD_SECONDS = 900


def output_of(*command: object, input: bytes = b"", status: int = 0, seconds: int = MOST_SECONDS,
              **popen: Any) -> str:
    """Its standard output, followed by its standard error if it is expected to fail."""
    words = [str(word) for word in command]
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(words, process_group=0, **pipes, **popen) as child:
        try:
            streams = child.communicate(input, seconds)
        except BaseException as error:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)  # Its own children too.
            if not isinstance(error, subprocess.TimeoutExpired):
                raise
            streams = child.communicate()
    output, errors = (bytes(stream).decode(errors="replace") for stream in streams)
    ending = f"exited with {child.returncode}" if child.returncode != -signal.SIGKILL else "ran out of time"
    assert child.returncode == status, f"{' '.join(words)[:200]} {ending}:\n{output[-2000:]}{errors[-4000:]}"
    return output + errors if status else output


def build(tree: Path, target: object, cflags: str) -> None:
    """Builds in a copy of the source, with nothing of the make that runs the tests."""
    command = ["make", "-j2", "-C", tree, target, f"CFLAGS={cflags}"]
    output_of(*command, seconds=BUILD_SECONDS, env={"PATH": os.environ["PATH"]})
