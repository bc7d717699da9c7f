"""The X of a PLINK file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.design.bed import BedDesign
from l0reg.inputs.rows import row_numbers
from l0reg.inputs.tables import as_table
from l0reg.utils.arrays import Ints
from l0reg.utils.labels import quoted


class Genotypes:
    """Samples by variants, which stay on disk. `l0fit` and `predict` take it as they do a DataFrame.

    ``X[rows]`` and ``X[rows, columns]`` select by slices, positions, masks or labels that are text, and
    read nothing. ``numpy.asarray(X)`` reads it all.

    Attributes
    ----------
    shape : (int, int)
    index, columns : Index
        The samples' ids and the variants' names.
    """

    ndim, dtype = 2, np.dtype(float)

    def __init__(self, design: BedDesign, index: pd.Index, alleles: pd.Series) -> None:
        """`alleles` has each column's first and second, as "A/G", by its name. A covariate has ""."""
        self.design, self.index, self.alleles = design, index, alleles
        self.shape, self.columns = design.shape, alleles.index

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<Genotypes: {self.shape[0]:,} x {self.shape[1]:,}, from {self.design.file.path.name}>"

    def __getitem__(self, key: Any) -> "Genotypes":
        rows, columns = key if isinstance(key, tuple) else (key, slice(None))
        rows, columns = _positions(rows, self.index), _positions(columns, self.columns)
        if len(again := (names := self.columns[columns])[names.duplicated()]):
            raise ValueError(f"X cannot have the column {quoted(again)} twice.")
        design = replace(self.design.on_rows(rows), sources=self.design.sources[columns])
        return Genotypes(design, self.index[rows], self.alleles.iloc[columns])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.design.columns(np.arange(self.shape[1])).T, dtype)

    def join(self, covariates: Any) -> "Genotypes":
        """With these numeric columns after its own, such as sex and principal components, for `keep`.

        Parameters
        ----------
        covariates : DataFrame or named Series
            Indexed by the samples' ids, in any order. It may have other samples too.
        """
        given = covariates.to_frame() if isinstance(covariates, pd.Series) else covariates
        if (table := as_table(given, "covariates")) is None:
            raise TypeError(f"covariates must be a DataFrame, not {type(covariates).__name__}.")
        if len(taken := table.columns[table.columns.isin(self.columns)]):
            raise ValueError(f"X already has the column {quoted(taken)}.")
        index = self.index if isinstance(given, pd.DataFrame) else None
        values = row_numbers(table, len(self), index, "covariates").reshape(len(self), -1).T
        if len(gapped := table.columns[~np.isfinite(values).all(axis=1)]):
            raise ValueError(
                f"The covariate {quoted(gapped)} has missing or infinite values. Leave those samples out."
            )
        design = self.design
        sources = np.append(design.sources, ~np.arange(len(values)) - len(design.covariates))
        design = replace(design, sources=sources, covariates=np.vstack([design.covariates, values]))
        return Genotypes(design, self.index, pd.concat([self.alleles, pd.Series("", table.columns)]))


def _positions(key: Any, labels: pd.Index) -> Ints:
    if isinstance(key, slice):
        return np.arange(len(labels))[key]
    if isinstance(key, pd.Series) and key.dtype == bool:
        return np.flatnonzero(row_numbers(key, len(labels), labels, "the mask"))
    wanted = np.atleast_1d(key)
    if wanted.dtype.kind in "biu":
        if isinstance(key, pd.Index) and labels.dtype.kind in "iu":
            raise TypeError(
                "Whole numbers could be ids or positions. Give a mask, such as X.index.isin(ids)."
            )
        return np.arange(len(labels))[wanted]
    if ((places := labels.get_indexer(wanted)) < 0).any():
        raise ValueError(f"X has no {quoted(wanted[places < 0])} there. X[:, names] selects variants.")
    return places
