"""A progress bar that costs nothing, and shows nothing, unless a call runs long in front of someone."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from typing import Any

from l0reg.utils.parallel import spawn

DELAY = 2.0  # seconds
_TICK = 0.5


class _Bar:
    """Its own thread opens it and keeps its clock running, since one step of a search can take minutes."""

    def __init__(self, description: str, unit: str, total: int | None, delay: float) -> None:
        self.options = {"desc": description, "unit": unit, "total": total, "leave": False}
        self.done, self.began = 0, time.time()
        self.lock, self.finished = threading.Lock(), threading.Event()
        self.shown: Any = None
        if not delay:
            self._draw()
        self.join = spawn(lambda: self._run(delay or _TICK))

    def _run(self, wait: float) -> None:
        while not self.finished.wait(wait):
            self._draw()
            wait = _TICK

    def _draw(self) -> None:
        with self.lock:
            if self.shown is None:
                # With no smoothing, the rate and the time left come from the whole call.
                self.shown = _tqdm()(**self.options, smoothing=0, dynamic_ncols=True)
                self.shown.start_t = self.began
            self.shown.n = self.done
            self.shown.refresh()

    def advance(self, count: int) -> None:
        with self.lock:
            self.done += count
            if self.shown is not None:
                self.shown.update(count)

    def close(self) -> None:
        self.finished.set()
        self.join()
        if self.shown is not None:
            self.shown.close()


_current: ContextVar[_Bar | None] = ContextVar("progress", default=None)


def advance(count: int = 1) -> None:
    """Report finished work, from any thread of the call."""
    if (bar := _current.get()) is not None:
        bar.advance(count)


@contextmanager
def bar(setting: bool | str, description: str, unit: str, total: int | None = None) -> Iterator[None]:
    """Count what `advance` reports inside. `setting` is the `progress` option."""
    wanted = _someone_is_watching() if setting == "auto" else setting and sys.stderr is not None
    current = _Bar(description, unit, total, DELAY if setting == "auto" else 0) if wanted else None
    token = _current.set(current)
    try:
        yield
    finally:
        _current.reset(token)
        if current is not None:
            current.close()


def hidden() -> AbstractContextManager[None]:
    """Keep the work inside out of the outer bar's count."""
    return bar(False, "", "")


def _in_notebook() -> bool:
    """Not merely whether ipykernel was imported, which a script may have done."""
    return type(sys.stderr).__module__.startswith("ipykernel")


def _someone_is_watching() -> bool:
    # Workers share their parent's terminal, and their bars would overwrite each other.
    processes = sys.modules.get("multiprocessing")
    if processes and processes.parent_process() is not None:
        return False
    try:
        return _in_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):  # no stream, or a closed one
        return False


def _tqdm() -> Any:
    # Without ipywidgets, tqdm.auto warns; the text bar works in a notebook too.
    if _in_notebook() and find_spec("ipywidgets"):
        from tqdm.auto import tqdm as widget

        return widget
    from tqdm import tqdm

    return tqdm
