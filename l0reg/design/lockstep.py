"""Lets the searches of all folds share each pass over a large design."""

import threading
from collections.abc import Callable, Sequence
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import numpy as np

from l0reg.design.base import Design
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import raise_if_cancelled, thread_count, thread_map, threads

Item = TypeVar("Item")
Result = TypeVar("Result")

_task: ContextVar[int | None] = ContextVar("lockstep_task", default=None)


class LockstepDesign(Design):
    """Inside `map`, a task that asks for a pass waits until every other has asked or finished.

    So a batch is always the i-th request of each task, however many threads may run. Each task has a
    thread, but works only while it holds one of the cores that `n_jobs` allows.
    """

    def __init__(self, design: Design) -> None:
        self.design, self.shape = design, design.shape
        self._changed = threading.Condition()
        self._requests: dict[int, tuple[Any, Any]] = {}  # vectors to multiply, or columns to fetch
        self._answers: dict[int, Any] = {}
        self._alive = self._idle_cores = self._cores = 0

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        self._alive, self._requests, self._answers = len(items), {}, {}
        self._idle_cores = self._cores = thread_count()

        def run(task: int) -> Result:
            token = _task.set(task)
            try:
                with self._changed:
                    self._take_core(lambda: True)
                result = function(items[task])
            finally:
                _task.reset(token)
            with self._changed:
                self._alive -= 1
                self._give_core()
            return result

        return thread_map(run, range(len(items)), len(items), caller_works=False)

    def _take_core(self, ready: Callable[[], bool]) -> None:
        while not (self._idle_cores and ready()):
            self._changed.wait(0.05)
            raise_if_cancelled()
        self._idle_cores -= 1

    def _give_core(self) -> None:
        """The last task to stop working makes the pass for all that wait."""
        self._idle_cores += 1
        if self._requests and len(self._requests) == self._alive:
            self._changed.release()  # so that the others can wake to notice Ctrl-C
            try:
                answers = copy_context().run(self._serve, sorted(self._requests.items()))
            finally:
                self._changed.acquire()
            self._requests, self._answers = {}, answers
        self._changed.notify_all()

    def _serve(self, requests: list[tuple[int, tuple[Any, Any]]]) -> dict[int, Any]:
        products = {task: vectors for task, (vectors, _) in requests if vectors is not None}
        gathers = {task: wanted for task, (_, wanted) in requests if wanted is not None}
        answers: dict[int, Any] = {}
        with threads(self._cores):
            if products:
                ends = np.cumsum([len(vectors) for vectors in products.values()])
                rows = np.split(self.design.crossprod(np.concatenate(list(products.values()))), ends[:-1])
                answers.update(zip(products, rows, strict=True))
            if gathers:
                union = np.unique(np.concatenate(list(gathers.values())))
                block = self.design.columns(union)
                answers.update({task: (union, block) for task in gathers})
        return answers

    def _ask(self, task: int, vectors: Floats | None, wanted: Ints | None) -> Any:
        with self._changed:
            self._requests[task] = vectors, wanted
            self._give_core()
            self._take_core(lambda: task in self._answers)
            return self._answers.pop(task)

    def crossprod(self, vectors: Floats) -> Floats:
        task = _task.get()
        return self.design.crossprod(vectors) if task is None else self._ask(task, vectors, None)

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        if (task := _task.get()) is None:
            return self.design.columns(index, out)
        union, block = self._ask(task, None, index)
        return block.take(np.searchsorted(union, index), axis=0, out=out, mode="clip")

    def moments(self, weights: Floats) -> tuple[Floats, Floats]:
        return self.design.moments(weights)

    def times(self, coef: Floats) -> Floats:
        return self.design.times(coef)

    def gram(self, index: Ints, weights: Floats, centre: Floats) -> Floats:
        return self.design.gram(index, weights, centre)

    def fingerprint(self) -> str:
        return self.design.fingerprint()
