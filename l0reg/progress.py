"""A progress bar that costs nothing, and shows nothing, unless a call runs long in front of someone."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

DELAY = 2.0  # seconds


class _Bar:
    def __init__(self, description: str, unit: str, total: int | None, delay: float) -> None:
        self.description, self.unit, self.total, self.done = description, unit, total, 0
        self.due, self.lock = time.monotonic() + delay, threading.Lock()
        self.shown: Any = None

    def advance(self, count: int) -> None:
        with self.lock:
            self.done += count
            if self.shown is not None:
                self.shown.update(count)
            elif time.monotonic() >= self.due:
                from tqdm.auto import tqdm

                self.shown = tqdm(
                    desc=self.description, unit=self.unit, total=self.total, initial=self.done, leave=False
                )


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


def advance(count: int = 1) -> None:
    """Report finished work, from any thread of the call."""
    if (bar := _current.get()) is not None:
        bar.advance(count)


@contextmanager
def bar(setting: bool | str, description: str, unit: str, total: int | None = None) -> Iterator[None]:
    """Count what `advance` reports inside. `setting` is the `progress` option; False also hides an outer bar."""
    wanted = _someone_is_watching() if setting == "auto" else setting
    current = _Bar(description, unit, total, DELAY if setting == "auto" else 0) if wanted else None
    token = _current.set(current)
    try:
        yield
    finally:
        _current.reset(token)
        if current is not None and current.shown is not None:
            current.shown.close()


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
