"""Data to try the package on: bundled tables, LIBSVM files and simulations."""

from l0reg.datasets.bundled import load_brain_cancer, load_credit, load_hitters, load_khan, load_leukemia
from l0reg.datasets.fetch import fetch_libsvm
from l0reg.datasets.libsvm import read_libsvm
from l0reg.datasets.simulation import Simulation, simulate

__all__ = [
    "Simulation",
    "fetch_libsvm",
    "load_brain_cancer",
    "load_credit",
    "load_hitters",
    "load_khan",
    "load_leukemia",
    "read_libsvm",
    "simulate",
]
