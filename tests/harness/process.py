"""A server process with a folder, a log and a port."""

import signal
import socket
import subprocess
import threading
import weakref
from collections.abc import Mapping, Sequence
from os import environ
from pathlib import Path
from typing import Any

from .client import Client
from .ports import HOST
from .waiting import wait_for


def fingerprint(pid: int) -> str | None:
    """Tells a running process from any other that had or will have its id."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except (FileNotFoundError, ProcessLookupError):
        return None
    start_time, boot = fields[18], Path("/proc/sys/kernel/random/boot_id").read_text()
    return None if state == "Z" else f"{pid} {start_time} {boot}"


class Process:
    """Dies with the program that started it, however that ends, unless it is `detached`."""

    def __init__(self, command: Sequence[object], port: int, folder: Path) -> None:
        self.command = [str(word) for word in command]
        self.port, self.folder = port, folder
        self.environment: Mapping[str, str] = {}
        self.detached = False
        self.child: subprocess.Popen[bytes]
        self._clients: weakref.WeakSet[Client] = weakref.WeakSet()

    @property
    def pid(self) -> int:
        return self.child.pid

    def spawn(self) -> None:
        # The kernel sends the parent-death signal when the starting *thread* ends.
        tied = not self.detached and threading.current_thread() is threading.main_thread()
        with open(self.folder / "log", "ab") as log:
            self.child = subprocess.Popen(
                ["setpriv", "--pdeathsig", "KILL", *self.command] if tied else self.command,
                cwd=self.folder,
                env={**environ, **self.environment},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=self.detached,
            )
        if self.detached:
            (self.folder / "pid").write_text(fingerprint(self.pid) or "")

    def await_ready(self) -> None:
        wait_for(self._listens, f"{self.command[0]} to listen")

    def start(self) -> None:
        self.spawn()
        self.await_ready()

    def _listens(self) -> bool:
        assert self.is_running(), f"{self.command[0]} exited with {self.child.returncode}:\n{self.log()}"
        socket.create_connection((HOST, self.port), 5).close()
        return True

    def is_running(self) -> bool:
        return hasattr(self, "child") and self.child.poll() is None

    def signal(self, number: int) -> None:
        self.child.send_signal(number)

    def kill(self) -> None:
        if self.is_running():
            self.child.kill()
            self.child.wait()

    def stop(self) -> None:
        self.kill()
        self.close_clients()

    def freeze(self) -> None:
        self.signal(signal.SIGSTOP)
        wait_for(lambda: self._status("State") == "T", "the process to stop")

    def thaw(self) -> None:
        self.signal(signal.SIGCONT)

    def client(self, timeout: float = 30, **options: Any) -> Client:
        """A new connection. The options are those of `Client`."""
        client = Client(self.port, timeout, **options)
        self._clients.add(client)
        return client

    def close_clients(self) -> None:
        for client in list(self._clients):
            client.close()

    def log(self) -> str:
        return (self.folder / "log").read_text(errors="replace")

    def await_log(self, text: str, times: int = 1) -> None:
        wait_for(lambda: self.log().count(text) >= times, f"{text!r} in the log")

    def thread_cpu_seconds(self) -> list[float]:
        tasks = Path(f"/proc/{self.pid}/task").iterdir()
        return [int((task / "schedstat").read_text().split()[0]) / 1e9 for task in tasks]

    def cpu_seconds(self) -> float:
        return sum(self.thread_cpu_seconds())

    def memory_mib(self, field: str = "VmRSS") -> float:
        return int(self._status(field)) / 1024

    def open_files(self) -> int:
        return len(list(Path(f"/proc/{self.pid}/fd").iterdir()))

    def _status(self, field: str) -> str:
        return Path(f"/proc/{self.pid}/status").read_text().split(f"\n{field}:")[1].split()[0]
