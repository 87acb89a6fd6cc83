"""A client that writes without pause while something happens to the cluster."""

import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

from .client import Client, Command, Error
from .waiting import wait_for


class Writer:
    """Pipelines `round_of(0)`, `round_of(1)` and so on in a thread, `depth` rounds at a time.

    `rounds[n]` has the replies to round n. Use it in a `with` block, which begins and ends with progress.
    """

    def __init__(self, client: Client, round_of: Callable[[int], Sequence[Command]], depth: int = 10) -> None:
        self.rounds: list[list[Any]] = []
        self._client, self._round_of, self._depth = client, round_of, depth
        self._stopping = False
        self._failure: Exception | None = None
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        self.await_progress()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if not failure:
            self.await_progress()
        self._stopping = True
        self._thread.join()

    def _run(self) -> None:
        try:
            while not self._stopping:
                batch = [self._round_of(len(self.rounds) + n) for n in range(self._depth)]
                replies = iter(self._client.pipeline(itertools.chain.from_iterable(batch)))
                self.rounds += [[next(replies) for _ in commands] for commands in batch]
        except Exception as failure:
            self._failure = failure

    def await_progress(self) -> None:
        """Waits until a whole pipeline has been sent and answered."""
        goal = len(self.rounds) + 2 * self._depth
        wait_for(lambda: self._failure or len(self.rounds) >= goal, "the writer")
        assert not self._failure, f"the writer's connection broke: {self._failure!r}"

    @property
    def errors(self) -> list[Error]:
        return [reply for replies in self.rounds for reply in replies if isinstance(reply, Error)]
