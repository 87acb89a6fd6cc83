"""Waiting for a condition instead of for a time."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def wait_for(condition: Callable[[], T], what: str = "a condition", seconds: float = 30) -> T:
    """Returns the first true value of `condition`. A failed connection counts as false."""
    deadline = time.monotonic() + seconds
    pause = 0.002
    while True:
        try:
            if value := condition():
                return value
            last: object = value
        except OSError as error:
            last = error
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}; last saw {last!r}"
        time.sleep(pause)
        pause = min(pause * 2, 0.05)
