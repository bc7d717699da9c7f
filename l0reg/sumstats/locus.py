"""z, R and n, checked against each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg.lapack import dpotrf

from l0reg.design.base import SCRATCH, cuts
from l0reg.inputs.matrix import read_matrix
from l0reg.inputs.terms import term_numbers
from l0reg.options.checks import check_number
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import as_index, quoted, shown

# Rounding can put an entry this far from its mirror image, from 1, or beyond 1.
_ROUNDING = 0.0101
# Errors of this size in every entry of p x p give an eigenvalue of -2 sqrt(p) times as much.
_GROSS_ERROR = 0.03


@dataclass(frozen=True)
class Locus:
    names: Sequence[Any]
    z: Floats
    R: Floats  # it may be the caller's own
    n: int

    @property
    def scores(self) -> Floats:
        """Each variant's correlation with the trait, times sqrt(n). Unlike z, these are linear in R."""
        return self.z / np.hypot(self.z, np.sqrt(self.n - 2)) * np.sqrt(self.n)

    @property
    def rounding(self) -> float:
        """The most by which R's entries are off, if they have only two or three decimals."""
        some = self.R[:: len(self.R) // 20 + 1]
        for unit in (100, 1000):
            if np.abs(some * unit - (some * unit).round()).max() < 1e-4:
                return 0.5 / unit
        return 0

    @property
    def looks_squared(self) -> bool:
        """Whether R comes close to 0 and never below, although it is as irregular as a sample's."""
        some = self.R[:: len(self.R) // 20 + 1]
        if len(self.R) < 20 or not 0 <= some.min() < 1e-4:
            return False
        turns = np.diff(np.sign(np.diff(some))) != 0
        return bool(turns.mean() > 1 / 3 and len(np.unique(some)) > 2 * len(self.R))

    def refuse_indefinite(self) -> None:
        """Unless rounding, or gaps in the genotypes, could have made R so."""
        allowed, shifted = 2 * _GROSS_ERROR * np.sqrt(len(self.R)), self.R.copy()
        shifted[np.diag_indices_from(shifted)] += allowed
        if not factor_in_place(shifted):
            raise ValueError(
                "R is not a matrix of correlations: it is far from positive semi-definite, with an "
                f"eigenvalue below -{allowed:.2g}. Compute it all from the same people and the same alleles."
            )


def factor_in_place(matrix: Floats) -> bool:
    """Overwrite a C-ordered A with the triangle U of ``U'U = A``. Returns whether A is positive definite."""
    return not dpotrf(matrix.T, lower=True, overwrite_a=True)[1]


def read_locus(z: Any, R: Any, n: Any) -> Locus:
    """In the order of z. An array takes the other's labels."""
    if np.ndim(n):
        raise TypeError(
            "n must be one number. Keep the variants that nearly everyone has, and give its median."
        )
    n = round(check_number("n", n, 3, 1e12))
    matrix = read_matrix(R.toarray() if hasattr(R, "toarray") else R, "R")
    table, names, count = matrix.values, matrix.names, matrix.values.shape[1]
    if table.shape != (count, count) or not count:
        raise ValueError(f"R must be a square matrix of correlations, but its shape is {table.shape}.")
    if np.ndim(z) != 1:
        raise ValueError(f"z must have one z-score for each variant, but its shape is {np.shape(z)}.")
    columns = rows = None
    # A z that was sorted has pandas' row numbers in another order, and those still match a table's.
    renumbered = matrix.named and isinstance(z, pd.Series) and z.index.isin(table.columns).all()
    if _labelled(table, "columns") or (renumbered and not _labelled(table, "index")):
        labels = as_index(names)
        if _labelled(table, "index") and not labels.equals(table.index):
            rows = _places(table.index, labels, "R's rows", "its columns")
        if _labelled(z, "index") and not labels.equals(z.index):
            columns, names = _places(labels, z.index, "R", "z"), z.index.tolist()
    elif _labelled(table, "index"):
        return read_locus(z, table.T, n)
    elif _labelled(z, "index"):
        names = z.index.tolist()
    if len(z) != count:
        raise ValueError(f"z has {len(z):,} variants, but R has {count:,}.")
    if isinstance(design := matrix.numeric("R"), np.ndarray):
        raise TypeError("R must be real correlations, but it is complex.")
    R = np.asarray(table if isinstance(table, np.ndarray) else design.columns(np.arange(count)).T, float)
    R = R if rows is None else R[rows]
    R = R if columns is None else R[np.ix_(columns, columns)]
    z = term_numbers(z if _labelled(z, "index") else np.asarray(z), names, "z")
    _check_correlations(R, names)
    return Locus(names, z, R if R.flags.c_contiguous else np.ascontiguousarray(R.T), n)


def _labelled(values: Any, axis: str) -> bool:
    """Whether that axis has labels of the caller's, and not pandas' default of 0, 1, 2, ..."""
    labels = getattr(values, axis) if isinstance(values, pd.Series | pd.DataFrame) else None
    return labels is not None and not labels.equals(pd.RangeIndex(len(labels)))


def _places(labels: pd.Index, wanted: pd.Index, one: str, other: str) -> Any:
    """Where each of the `wanted` labels is among `labels`. Errors call those `other` and `one`."""
    for own, name in ((labels, one), (wanted, other)):
        if not own.is_unique:
            raise ValueError(f"Labels repeat in {name}: {quoted(own[own.duplicated()].unique())}.")
    only = [
        f"only in {name}: {quoted(own[~own.isin(theirs)])}"
        for own, theirs, name in ((wanted, labels, other), (labels, wanted, one))
        if not own.isin(theirs).all()
    ]
    if only:
        raise ValueError(
            f"The labels of {one} and {other} do not match ({'; '.join(only)}). Keep those that both have."
        )
    return labels.get_indexer(wanted)


def _check_correlations(R: Floats, names: Sequence[Any]) -> None:
    def refuse(i: int, j: int, cause: str) -> None:
        where = f"{shown(names[i])} with {'itself' if i == j else shown(names[j])}"
        raise ValueError(f"R is not a matrix of correlations: that of {where} is {R[i, j]:.4g}{cause}.")

    low, high = R.min(), R.max()
    if not np.isfinite([low, high]).all():
        counts = np.count_nonzero(~np.isfinite(R), axis=0)
        worst = as_index(names)[counts == counts.max()]
        raise ValueError(
            f"R has missing (NaN) or infinite values for {quoted(worst)}. A variant that does not vary in "
            "the panel has no correlations: drop it from z and R."
        )
    for j in np.flatnonzero(np.abs(R.diagonal() - 1) > _ROUNDING)[:1]:
        refuse(j, j, ", not 1. If R holds covariances, divide them by the standard deviations")
    if max(high, -low) > 1 + _ROUNDING:
        refuse(*divmod(int(np.abs(R).argmax()), len(R)), "")
    for some in cuts(0, len(R), SCRATCH // len(R)):
        gaps = np.abs(R[some, some.start :] - R[some.start :, some].T)
        if gaps.max() > _ROUNDING:
            i, j = np.add(np.unravel_index(gaps.argmax(), gaps.shape), some.start)
            refuse(i, j, f" one way and {R[j, i]:.4g} the other. R must be symmetric, with both triangles")
