"""Best-subset and L0-penalised regression: the few variables that matter, the number chosen for you."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from l0reg import _built  # noqa: F401
from l0reg._version import __version__ as __version__
from l0reg.api import l0fit, l0glm
from l0reg.exceptions import ConvergenceWarning, DataWarning, L0Warning, SeparationWarning, TuningWarning
from l0reg.options.criteria import CV, EBIC, PIC, Holdout
from l0reg.options.penalised import AG, CD, L0, MCP, NSPG, SCAD
from l0reg.options.shapes import Shapes
from l0reg.options.subset import SDARL, Auto, Exact, SlowKill, Thorough
from l0reg.results import L0Results, Posterior, Validation, load
from l0reg.sumstats import l0sumstats, ld_check

if TYPE_CHECKING:
    from l0reg import datasets


__all__ = [
    "AG",
    "CD",
    "CV",
    "EBIC",
    "L0",
    "MCP",
    "NSPG",
    "PIC",
    "SCAD",
    "SDARL",
    "Auto",
    "ConvergenceWarning",
    "DataWarning",
    "Exact",
    "Holdout",
    "L0Results",
    "L0Warning",
    "Posterior",
    "SeparationWarning",
    "Shapes",
    "SlowKill",
    "Thorough",
    "TuningWarning",
    "Validation",
    "datasets",
    "l0fit",
    "l0glm",
    "l0sumstats",
    "ld_check",
    "load",
]


def __getattr__(name: str) -> Any:
    """`datasets` loads on first use, which keeps ``import l0reg`` quick."""
    if name == "datasets":
        return import_module("l0reg.datasets")
    raise AttributeError(f"module 'l0reg' has no attribute {name!r}")
