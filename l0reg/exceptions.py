"""The package's warnings, and how one call comes to raise each of them once."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class L0Warning(UserWarning):
    """The base of every warning that l0reg raises."""


class ConvergenceWarning(L0Warning):
    """A solver stopped at its limit of iterations or time."""


class SeparationWarning(L0Warning):
    """The chosen model has no maximum-likelihood fit."""


class TuningWarning(L0Warning):
    """The choice of model may be an artefact of the sizes or alphas tried."""


class DataWarning(L0Warning):
    """The data look as if they were not what the caller meant."""


_PACKAGE = os.path.dirname(__file__) + os.sep
_pending: ContextVar[dict[type[L0Warning], list[str]] | None] = ContextVar("warnings", default=None)


def warn(category: type[L0Warning], message: str) -> None:
    """Warn at the end of the current public call, or now if there is none."""
    pending = _pending.get()
    if pending is None:
        warnings.warn(message, category, stacklevel=_caller_level())
    elif message not in pending.setdefault(category, []):
        pending[category].append(message)


@contextmanager
def muted_warnings() -> Iterator[dict[type[L0Warning], list[str]]]:
    """Hold back what `warn` is told: fits on folds and resamples are not the caller's model."""
    pending: dict[type[L0Warning], list[str]] = {}
    token = _pending.set(pending)
    try:
        yield pending
    finally:
        _pending.reset(token)


@contextmanager
def collected_warnings() -> Iterator[None]:
    """Wrap a public call, so that it ends with at most one warning of each class."""
    with muted_warnings() as pending:
        yield
    for category, messages in pending.items():
        warn(category, "\n".join(messages))


def _caller_level() -> int:
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame and (
        frame.f_code.co_filename.startswith(_PACKAGE) or frame.f_globals.get("__name__") == "contextlib"
    ):
        frame, level = frame.f_back, level + 1
    return level
