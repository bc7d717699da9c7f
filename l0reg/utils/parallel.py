"""Threads: one level at a time, with BLAS held to one thread underneath.

Work is cut into pieces by its size alone, never by the number of threads, so every sum is taken
in the same order and the fit does not depend on `n_jobs`. No pool outlives a call, so a fork is safe.
"""

import _thread
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_n_threads: ContextVar[int] = ContextVar("n_threads", default=1)
_stop_signals: ContextVar[tuple[threading.Event, ...]] = ContextVar("stop_signals", default=())


class Cancelled(BaseException):
    """Ends a worker whose caller was interrupted or whose sibling failed."""


def raise_if_cancelled() -> None:
    if any(signal.is_set() for signal in _stop_signals.get()):
        raise Cancelled


class _BlasHold:
    """Holds BLAS to one thread. That setting is global, so the last fit to leave restores it."""

    def __init__(self) -> None:
        self.libraries: list[Any] | None = None
        self.original: list[int] = []
        self.reset()

    def reset(self) -> None:
        self.lock, self.holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if self.libraries is None:
                self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if not self.holders:
                self.original = [library.num_threads for library in self.libraries]
                self._set([1] * len(self.original))
            self.holders += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders = max(self.holders - 1, 0)
            if not self.holders:
                self._set(self.original)

    def _set(self, counts: list[int]) -> None:
        for library, original, count in zip(self.libraries or [], self.original, counts, strict=True):
            if original != 1:
                library.set_num_threads(count)


_blas_hold = _BlasHold()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_hold.reset)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    return _n_threads.get()


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Let `thread_map` use `n_jobs` threads: None or -1 is every core, -2 all but one."""
    count = n_jobs or -1
    token = _n_threads.set(count if count > 0 else max(available_cores() + 1 + count, 1))
    try:
        with _blas_hold:
            yield
    finally:
        _n_threads.reset(token)


def spawn(function: Callable[[], None]) -> Callable[[], None]:
    """Run `function` on a new thread, and return what waits for its end.

    Freeing a ``threading.Thread`` runs a weak reference's callback, in which Python discards a Ctrl-C.
    """
    running, context = threading.Lock(), copy_context()

    def run() -> None:
        try:
            context.run(function)
        finally:
            running.release()

    def join() -> None:
        with running:
            pass

    running.acquire()
    _thread.start_new_thread(run, ())
    return join


def thread_map(
    function: Callable[[Item], Result],
    items: Sequence[Item],
    n_threads: int | None = None,
    caller_works: bool = True,
) -> list[Result]:
    """``[function(item) for item in items]`` on the threads allowed. A map inside it runs on one.

    Ctrl-C, or an error in one item, stops the others at their next `raise_if_cancelled`. Items that
    wait on each other need ``caller_works=False``: a Ctrl-C among them could leave a lock held.
    """
    n_threads = min(n_threads or thread_count(), len(items))
    results: list[Any] = [None] * len(items)
    if n_threads <= 1:
        for i, item in enumerate(items):
            raise_if_cancelled()
            results[i] = function(item)
        return results
    queue, stop = iter(range(len(items))), threading.Event()
    errors: list[BaseException] = []

    def work() -> None:
        _n_threads.set(1)
        _stop_signals.set((*_stop_signals.get(), stop))
        try:
            for i in queue:
                raise_if_cancelled()
                results[i] = function(items[i])
        except BaseException as error:
            errors.append(error)
            stop.set()

    joins = []
    try:
        for _ in range(n_threads - caller_works):
            joins.append(spawn(work))
        if caller_works:
            copy_context().run(work)
        for join in joins:
            join()
    finally:
        stop.set()
        for join in joins:
            join()
    if errors:
        raise next((error for error in errors if not isinstance(error, Cancelled)), errors[0])
    return results
