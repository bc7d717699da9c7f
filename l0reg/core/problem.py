"""A checked regression problem: all that the search knows of the caller's data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from l0reg.design.base import Design
from l0reg.design.view import ColumnView
from l0reg.families.base import Family
from l0reg.utils.arrays import Floats, Ints, ranges


@dataclass(frozen=True)
class Terms:
    """The design's columns as units of selection. A group of the caller's terms is one term here.

    Term t owns ``columns[starts[t]:starts[t + 1]]``, and terms are in the order of their first
    columns. `kept` columns are in every model and in no term.
    """

    columns: Ints
    starts: Ints
    kept: Ints
    kept_starts: Ints | None = None  # where each kept term begins in `kept`, if some are wide

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def all_single(self) -> bool:
        return len(self.columns) == len(self)

    def kept_by_term(self) -> list[Ints]:
        return np.split(self.kept, [] if self.kept_starts is None else self.kept_starts[1:])

    def spans(self) -> list[Ints]:
        """The columns of every term, kept or not, in the order of their first columns."""
        spans = [*self.kept_by_term(), *np.split(self.columns, self.starts[1:-1])]
        return sorted((own for own in spans if len(own)), key=lambda own: own[0])

    def positions_of(self, terms: Ints) -> Ints:
        """Where the columns of `terms` stand in `columns`."""
        if self.all_single:
            return terms
        return ranges(self.starts[terms], self.starts[terms + 1] - self.starts[terms])

    def columns_of(self, terms: Ints) -> Ints:
        return self.columns[self.positions_of(terms)]


@dataclass(frozen=True)
class Screening:
    """Under `shapes`, the response was used to pick the terms from many pieces. This corrects for that."""

    #: What each term adds to a criterion for having been picked. Subsets of equal size pay these too.
    charges: Floats
    n_variables: int
    ridge: float  # the value of ridge="auto"
    #: Repeats the screening within a fold: it returns the fold with the terms that its training rows pick.
    repeat: Callable[["Problem"], "Problem"] | None = None


@dataclass(frozen=True)
class Problem:
    """The data and its terms. A fold or a resample is the same problem with other weights."""

    design: Design  # without the intercept's column
    terms: Terms
    family: Family
    y: Floats
    weights: Floats  # frequencies; a zero leaves the row out
    offset: Floats | None  # n, or m x n
    intercept: bool  # False for a family without one
    row_groups: Ints | None = None  # rows with one code share a fold or a resample, as those of a cluster do
    #: A code from 0 for each row's subject, if standard errors are the cluster sandwich.
    clusters: Ints | None = None
    #: 2 x p: the least and the greatest coefficient of each design column, in the data's units.
    bounds: Floats | None = None
    #: What multiplies each term's alpha: 0 leaves it unpenalised, and inf leaves it out.
    penalty_factors: Floats | None = None
    #: Under `hierarchy`: for each term that contains others, all of those.
    parents: Mapping[int, Ints] | None = None
    screening: Screening | None = None
    #: True if the rows were made from summary statistics. They then share only their covariances and their
    #: total weight with the real observations.
    summarised: bool = False

    @property
    def centred(self) -> bool:
        """Whether columns may be centred: an intercept absorbs their means, or the loss ignores a shift."""
        return self.intercept or not self.family.has_intercept

    @property
    def has_matched_sets(self) -> bool:
        """Whether the `row_groups` are strata, so many and so small that a fold must keep each whole."""
        return self.row_groups is not None and self.clusters is None and bool(self.family.stratum_labels)

    @property
    def constraints(self) -> list[str]:
        """The names of the options in use that treat some terms or signs differently from others."""
        given = {"bounds": self.bounds, "penalty_factor": self.penalty_factors, "hierarchy": self.parents}
        return [name for name, value in given.items() if value is not None]

    @property
    def nobs(self) -> int:
        return round(self.weights.sum()) if self.summarised else int(np.count_nonzero(self.weights))

    def offsets(self) -> Floats:
        """m x n, and zeros if there is no offset."""
        zeros = np.zeros((self.family.n_predictors, len(self.weights)))
        return zeros if self.offset is None else zeros + self.offset

    def moments(self) -> tuple[Floats, Floats]:
        """The weighted mean and variance of each column, in one pass."""
        (mean,), (variance,) = self.design.moments(self.weights[None] / self.weights.sum())
        return mean, variance

    def restricted(self, terms: Ints, columns: Ints, design: Design) -> "Problem":
        """The problem of some ascending `terms`. `design` holds `columns`: theirs and the kept ones."""
        spans = self.terms.starts[terms + 1] - self.terms.starts[terms]
        own = replace(
            self.terms,
            columns=np.searchsorted(columns, self.terms.columns_of(terms)),
            starts=np.concatenate([[0], np.cumsum(spans)]),
            kept=np.searchsorted(columns, self.terms.kept),
        )
        bounds = None if self.bounds is None else self.bounds[:, columns]
        return replace(
            self, design=design, terms=own, bounds=bounds, penalty_factors=None, parents=None, screening=None
        )

    def on_rows(self, rows: Ints, design: Design) -> "Problem":
        """The problem of just these `rows`, which `design` holds."""
        clusters = None if self.clusters is None else np.unique(self.clusters[rows], return_inverse=True)[1]
        return replace(
            self,
            design=design,
            y=self.y[rows],
            weights=self.weights[rows],
            offset=None if self.offset is None else self.offset.take(rows, axis=-1),
            row_groups=None if self.row_groups is None else self.row_groups[rows],
            clusters=clusters,
        )

    def of_spans(self, spans: Sequence[Ints]) -> "Problem":
        """The problem of just these `Terms.spans`, laid end to end, and none of them kept."""
        order = np.concatenate([np.arange(0), *spans])
        terms = Terms(np.arange(len(order)), np.cumsum([0, *map(len, spans)]), order[:0])
        bounds = None if self.bounds is None else self.bounds[:, order]
        return replace(
            self, design=ColumnView(self.design, order), terms=terms, bounds=bounds, screening=None
        )


class NonFiniteColumnError(ValueError):
    """Raised by the first pass over the design, which knows the column's position but not its name."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column
