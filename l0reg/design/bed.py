"""Genotypes that stay in PLINK's .bed file."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from l0reg.design.base import SMALL, checked_index, cuts
from l0reg.design.computed import ComputedDesign
from l0reg.utils.arrays import Floats, Ints
from l0reg.utils.parallel import raise_if_cancelled, thread_count

_MISSING = -127  # bed-reader's code for a missing genotype among 8-bit integers


class BedFile:
    """Counts of each variant's first allele. A missing one is the variant's mean over the whole file."""

    def __init__(self, path: Path, n_samples: int, n_variants: int) -> None:
        try:
            from bed_reader import open_bed
        except ImportError:
            raise ImportError("PLINK files need bed-reader: pip install 'l0reg[plink]'.") from None
        self.path, self.n_samples, self._stamp = path, n_samples, _stamp(path)
        self._reader = open_bed(path, n_samples, n_variants)
        self._means = np.full(n_variants, np.nan)

    def check_unchanged(self) -> str:
        if _stamp(self.path) != self._stamp:
            raise ValueError(f"{self.path} has changed since read_plink opened it. Read it again.")
        return self._stamp

    def read(self, samples: Ints, variants: Ints, out: Floats, places: Ints) -> None:
        """Write each of `variants` into the row of `out` that `places` gives. The places rise."""
        self.check_unchanged()
        for some in cuts(0, len(variants), SMALL // max(len(samples), 1)):
            codes = self._codes(samples, variants[some])
            rows = places[some]
            adjacent = rows[-1] - rows[0] == len(rows) - 1  # a slice is faster to fill
            out[slice(rows[0], rows[-1] + 1) if adjacent else rows] = codes
            variant, sample = np.divmod(np.flatnonzero(codes == _MISSING), len(samples))
            self._learn_means(variants[some][codes.min(axis=1, initial=0) == _MISSING])
            out[rows[variant], sample] = self._means[variants[some]][variant]

    def _codes(self, samples: Any, variants: Ints) -> np.ndarray:
        raise_if_cancelled()
        return np.asarray(self._reader.read((samples, variants), dtype="int8", num_threads=thread_count())).T

    def _learn_means(self, variants: Ints) -> None:
        lacking = variants[np.isnan(self._means[variants])]
        for some in cuts(0, len(lacking), SMALL // self.n_samples) if len(lacking) else ():
            codes = self._codes(None, lacking[some])
            missing = (codes == _MISSING).sum(axis=1)
            totals = codes.sum(axis=1) - _MISSING * missing
            self._means[lacking[some]] = totals / np.maximum(self.n_samples - missing, 1)


def _stamp(path: Path) -> str:
    status = os.stat(path)
    return f"{status.st_size}:{status.st_mtime_ns}"


@dataclass(frozen=True, eq=False)
class BedDesign(ComputedDesign):
    """Some of a file's samples. A column is the variant `sources[j]` or, if that is negative, a covariate."""

    file: BedFile
    samples: Ints
    sources: Ints
    covariates: Floats  # a row for each; number i is the source ~i

    def __post_init__(self) -> None:
        vars(self)["shape"] = len(self.samples), len(self.sources)

    def columns(self, index: Ints, out: Floats | None = None) -> Floats:
        sources = self.sources[checked_index(index, self.shape[1])]
        result = np.empty((len(index), self.shape[0])) if out is None else out
        result[sources < 0] = self.covariates[~sources[sources < 0]]
        if len(places := np.flatnonzero(sources >= 0)) and result.size:
            self.file.read(self.samples, sources[places], result, places)
        return result

    def on_rows(self, rows: slice | Ints) -> "BedDesign":
        return BedDesign(self.file, self.samples[rows], self.sources, self.covariates[:, rows])

    def fingerprint(self) -> str:
        return f"{self.shape}{self.file.check_unchanged()}"
