"""The program under test."""

import os
import re
import signal
import subprocess
from collections.abc import Mapping, Sequence
from pathlib import Path

from .client import Error
from .process import Process
from .waiting import wait_for

ROOT = Path(__file__).resolve().parents[2]
SANITIZER_REPORT = re.compile(r"(ERROR|WARNING|FATAL|SUMMARY): \w+Sanitizer|: runtime error: ")
EXIT_SECONDS = 30

# Options by section, such as {"cluster": {"timeout": "1s"}}. None leaves an option out of the file.
Settings = Mapping[str, Mapping[str, object]]


def proxy_binary() -> Path:
    binary = Path(os.environ.get("RESPAN") or ROOT / "build/respan").resolve()
    assert os.access(binary, os.X_OK), f"there is no {binary}: run make"
    return binary


def merge(*layers: Settings) -> Settings:
    merged: dict[str, dict[str, object]] = {}
    for layer in layers:
        for section, options in layer.items():
            merged.setdefault(section, {}).update(options)
    return merged


def _ini_value(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, (list, tuple)):
        return ", ".join(map(str, value))
    return str(value)


class Proxy(Process):
    def __init__(
        self, binary: Path, port: int, folder: Path, settings: Settings, arguments: Sequence[object] = ()
    ) -> None:
        self.file = folder / "respan.ini"
        super().__init__([binary, "-c", self.file, *arguments], port, folder)
        self.settings: Settings = {}
        self.configure(settings)
        self._exit_expected = False

    def spawn(self) -> None:
        self._exit_expected = False
        super().spawn()

    def configure(self, changes: Settings) -> None:
        """Rewrites the file, and tells the process nothing."""
        self.settings = merge(self.settings, changes)
        lines = []
        for section, options in self.settings.items():
            lines.append(f"[{section}]\n")
            lines += [f"{name} = {_ini_value(v)}\n" for name, v in options.items() if v is not None]
        self.file.write_text("".join(lines))

    def reload(self, changes: Settings) -> None:
        """Returns when the log has the outcome."""
        self.configure(changes)
        before = self.log().count("reloaded")
        self.signal(signal.SIGHUP)
        wait_for(lambda: self.log().count("reloaded") > before, "the reload")

    def await_routing(self) -> None:
        def routes() -> bool:
            with self.client() as client:
                reply = client("EXISTS", "ready")
            return not isinstance(reply, Error) or reply.startswith(("NOAUTH", "NOPERM"))

        wait_for(routes, "the proxy to route")

    def kill(self) -> None:
        self._exit_expected = True
        super().kill()

    def await_exit(self) -> int:
        """For a test that makes the proxy end. Returns the exit status."""
        self._exit_expected = True
        try:
            return self.child.wait(EXIT_SECONDS)
        except subprocess.TimeoutExpired:
            self.kill()
            raise AssertionError(f"the proxy did not exit in {EXIT_SECONDS} s:\n{self.log()}") from None

    def check(self) -> None:
        """Fails if the proxy has died, or a sanitizer has spoken."""
        alive = self._exit_expected or self.is_running()
        assert alive, f"the proxy died with status {self.child.returncode}:\n{self.log()}"
        assert not SANITIZER_REPORT.search(self.log()), f"a sanitizer reported:\n{self.log()}"

    def stop(self) -> None:
        """Ends it as an operator would, and fails unless it goes cleanly."""
        try:
            if self.is_running():
                self.thaw()
                self.signal(signal.SIGTERM)
                status = self.await_exit()
                assert status == 0, f"the proxy exited with {status} on SIGTERM:\n{self.log()}"
            self.check()
        finally:
            self._exit_expected = True
            self.close_clients()
