"""Debian's Chromium, headless and off the network, driven by its DevTools protocol over a pair of pipes."""

import contextlib
import itertools
import json
import os
import pwd
import select
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NoReturn

import pytest

MOST_SECONDS = 300  # On a busy machine it takes most of a minute to start.
NO_SANDBOX = ("No usable sandbox", "Failed to move to new namespace")  # As in most containers.
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--no-first-run",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-extensions",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND",
]


class Browser:
    """One tab. `events` has what it has reported, such as requests, exceptions and refusals."""

    def __init__(self) -> None:
        self.events: list[dict[str, Any]] = []
        self._numbers = itertools.count(1)
        self._unread = b""
        self._session: dict[str, str] = {}
        self._home = Path(tempfile.mkdtemp(prefix="respan-browser-", dir="/tmp"))  # Any user can reach it.

        # Chromium keeps its sandbox only for an ordinary user.
        account: dict[str, Any] = {}
        if os.getuid() == 0:
            nobody = pwd.getpwnam("nobody")
            account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(self._home, nobody.pw_uid, nobody.pw_gid)
        with open(self._home / "log", "wb") as log:
            self._child = subprocess.Popen(
                ["sh", "-c", 'exec chromium "$@" 3<&0 4>&1 </dev/null >&2', "sh", *FLAGS],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=0,
                env={"PATH": "/usr/bin:/bin", "HOME": str(self._home), "TMPDIR": str(self._home)},
                cwd=self._home,
                process_group=0,
                **account,
            )

    def stop(self) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._child.pid, signal.SIGKILL)
        self._child.wait()
        shutil.rmtree(self._home, ignore_errors=True)

    def _give_up(self) -> NoReturn:
        log = (self._home / "log").read_text(errors="replace")
        if any(complaint in log for complaint in NO_SANDBOX):
            pytest.skip("Chromium is not permitted to make its sandbox")
        pytest.fail(f"Chromium does not answer:\n{log[-2000:]}")

    def _receive(self) -> Any:
        assert self._child.stdout
        while b"\0" not in self._unread:
            is_ready = select.select([self._child.stdout], [], [], MOST_SECONDS)[0]
            data = self._child.stdout.read(1 << 20) if is_ready else b""
            if not data:
                self._give_up()
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def call(self, method: str, **params: object) -> Any:
        assert self._child.stdin
        request = {"id": next(self._numbers), "method": method, "params": params, **self._session}
        with contextlib.suppress(BrokenPipeError):  # The wait for the answer says why it has gone.
            self._child.stdin.write(json.dumps(request).encode() + b"\0")
        while (message := self._receive()).get("id") != request["id"]:
            self.events.append(message)
        assert "result" in message, f"{method} failed: {message}"
        return message["result"]

    def open(self, page: Path, width: int = 1280, height: int = 900) -> str:
        """Shows a copy of the file, alone in its folder, and returns its URL."""
        url = Path(shutil.copy(page, self._home / "page.html")).as_uri()
        (self._home / "page.html").chmod(0o644)
        tab = self.call("Target.createTarget", url="about:blank")
        self._session = self.call("Target.attachToTarget", flatten=True, **tab)
        for domain in ("Network", "Runtime", "Log", "Page"):
            self.call(f"{domain}.enable")
        screen = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", **screen)
        self.call("Page.setLifecycleEventsEnabled", enabled=True)
        loaded = {"name": "load", "loaderId": self.call("Page.navigate", url=url)["loaderId"]}
        while not any(loaded.items() <= event.items() for event in self.reported("Page.lifecycleEvent")):
            self.events.append(self._receive())
        self._await_drawing()
        return url

    def _await_drawing(self) -> None:
        self.evaluate("new Promise(drawn => requestAnimationFrame(() => requestAnimationFrame(drawn)))")

    def evaluate(self, expression: str) -> Any:
        result = self.call("Runtime.evaluate", expression=expression, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in result, result
        return result["result"].get("value")

    def texts(self, selector: str) -> Any:
        elements = f"[...document.querySelectorAll({json.dumps(selector)})]"
        return self.evaluate(f"{elements}.map(element => element.textContent)")

    def click(self, selector: str) -> None:
        """With the mouse, in the middle of the first such element."""
        element = f"document.querySelector({json.dumps(selector)})"
        self.evaluate(f"{element}.scrollIntoView({{block: 'nearest'}})")
        self._await_drawing()
        box = self.evaluate(f"{element}.getBoundingClientRect().toJSON()")
        place = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
        for kind in ("mousePressed", "mouseReleased"):
            self.call("Input.dispatchMouseEvent", type=kind, button="left", clickCount=1, **place)

    def reported(self, method: str) -> list[Any]:
        return [event["params"] for event in self.events if event.get("method") == method]
