"""Data to try the package on: bundled tables, LIBSVM and PLINK files, and simulations."""

from l0reg.datasets.bundled import load_brain_cancer, load_credit, load_hitters, load_khan, load_leukemia
from l0reg.datasets.fetch import fetch_libsvm
from l0reg.datasets.libsvm import read_libsvm
from l0reg.datasets.plink import Plink, read_plink
from l0reg.datasets.simulation import Simulation, simulate
from l0reg.inputs.genotypes import Genotypes

__all__ = [
    "Genotypes",
    "Plink",
    "Simulation",
    "fetch_libsvm",
    "load_brain_cancer",
    "load_credit",
    "load_hitters",
    "load_khan",
    "load_leukemia",
    "read_libsvm",
    "read_plink",
    "simulate",
]
