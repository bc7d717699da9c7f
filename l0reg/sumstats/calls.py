"""The public calls."""

import inspect
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.api import fit_dataset, l0fit
from l0reg.exceptions import collected_warnings
from l0reg.families import resolve_family
from l0reg.inputs import dataset_from_arrays, held_out_rows
from l0reg.inputs.names import PositionalNames, suggestion
from l0reg.options.checks import check_number
from l0reg.options.settings import Settings, check_penalty_options, resolve_settings
from l0reg.results import L0Results
from l0reg.sumstats.flips import conditional_scores
from l0reg.sumstats.locus import Locus, read_locus
from l0reg.sumstats.mismatch import estimate_panel
from l0reg.sumstats.restate import Rows, own_rows, panel_rows
from l0reg.sumstats.review import review
from l0reg.utils.labels import as_index
from l0reg.utils.parallel import threads

_OF_SEARCH = tuple(inspect.signature(resolve_settings).parameters)
_OF_TERMS = ("keep", "groups", "bounds", "penalty_factor")


def l0sumstats(z: Any, R: Any, n: float, *, ld_rows: float | None = None, **options: Any) -> L0Results:
    """Select variants from their z-scores and correlations, with no genotypes.

    A variant's correlation with the trait is ``z / sqrt(z^2 + n - 2)``. With the study's own `R`, those
    are the whole least-squares problem, and the fit is that of `l0fit` on standardised rows. If `R` comes
    from m other people, and the clear signals have the chi-square Q, the noise is taken to have the
    variance ``1 + 1.3 max(Q - 30, 0) / m``, and correlations given those signals are shrunk.

    Parameters
    ----------
    z : Series or array of shape (p,)
        Each variant's t statistic from a regression on it alone: its effect over its standard error.
    R : DataFrame or array of shape (p, p)
        The variants' signed correlations (r, not r squared), for the alleles that `z` counts. It may be
        singular, rounded or slightly indefinite. A DataFrame is matched to a Series by label.
    n : int
        The number of people behind `z`.
    ld_rows : int, optional
        The number of people behind `R`, if it is from a reference panel. By default that is estimated
        from how `z` and `R` disagree. The estimate also stands if it is the smaller. `n` itself says
        that `R` is the study's own, which is believed unless it is impossible.
    **options
        As for `l0glm`: `size`, `max_size`, `criterion` (but not "cv" or a `Holdout`), `keep`, `groups`,
        `bounds`, `penalty`, `alpha`, `penalty_factor`, `ridge`, `solver`, `n_jobs`, `random_state`
        and `progress`.

    Returns
    -------
    L0Results
        Coefficients are in standard deviations of the trait for one of the variant. Members that need rows
        raise a ValueError.

    Warns
    -----
    DataWarning
        If alleles look flipped, as in `ld_check`. The fit takes `z` as it was given.

    References
    ----------
    Zou, Carbonetto, Wang and Stephens, "Fine-mapping from summary data with the Sum of Single Effects
    model"; Benner and others, "Prospects of fine-mapping trait-associated genomic regions by using summary
    statistics from genome-wide association studies".

    Examples
    --------
    >>> from l0reg import l0sumstats
    >>> l0sumstats([9.0, 7.1, 0.4], [[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], n=5000).selected
    ['x0']
    """
    settings = _settings(options)
    given = math.inf if ld_rows is None else check_number("ld_rows", ld_rows, 2)
    with collected_warnings():
        with threads(settings.n_jobs):
            locus = read_locus(z, R, n)
            own, panel = _own_or_panel(locus, given)
            rows = own or panel_rows(locus, panel)
            notes = review(locus, rows, panel, given)
        count, X = len(rows.y), rows.X
        weights = np.full(count, locus.n / count)
        weights[-1] += locus.n - weights.sum()
        if not isinstance(locus.names, PositionalNames):
            X = pd.DataFrame(X, columns=as_index(locus.names), copy=False)
        on_terms: Any = {name: options.get(name) for name in _OF_TERMS}
        dataset = dataset_from_arrays(
            X, pd.Series(rows.y, name="trait"), resolve_family("gaussian"), **on_terms
        )
        problem = replace(dataset.problem, weights=weights, summarised=True)
        return fit_dataset(replace(dataset, problem=problem, notes=notes), settings, held_out_rows)


def ld_check(z: Any, R: Any, n: float) -> pd.DataFrame:
    """Compare each z-score with what the other variants imply, to find errors such as flipped alleles.

    With P the inverse of ``R + s I``, a score u has the expectation ``u - (P u)_j / P_jj`` given the others,
    and the variance ``1 / P_jj`` times that of the noise. The noise, and ``s = 5 / m``, follow from the size
    m of the panel as `l0sumstats` estimates it. Among many variants, the differences are scaled down
    if their median exceeds a normal one's.

    Parameters
    ----------
    z, R, n
        As for `l0sumstats`.

    Returns
    -------
    DataFrame
        By variant: the ``expected`` z, the ``standardised`` difference from it, and ``flipped``. That is
        true where z is beyond 2 either way, the difference is beyond 7, and the opposite allele's would be
        under a quarter of it. A true cause with no close proxy also has a large difference.

    References
    ----------
    Zou, Carbonetto, Wang and Stephens, "Fine-mapping from summary data with the Sum of Single Effects model".
    """
    with threads(None):
        locus = read_locus(z, R, n)
        locus.refuse_indefinite()
        return conditional_scores(locus, _own_or_panel(locus, math.inf)[1], np.arange(len(locus.z)))


def _own_or_panel(locus: Locus, given: float) -> tuple[Rows | None, float]:
    """The rows, if R is the study's own; and the size of the panel, which is inf if z shows no mismatch."""
    if given in (math.inf, locus.n) and (rows := own_rows(locus, given == locus.n)):
        return rows, math.inf
    estimated = estimate_panel(locus)  # with none, a panel as large as the study is the study's R, rounded
    return None, math.inf if (estimated, given) == (math.inf, locus.n) else min(estimated, given)


def _settings(options: dict[str, Any]) -> Settings:
    defaults = l0fit.__kwdefaults__ or {}
    if options.get("family") == "gaussian":
        del options["family"]
    for name in options.keys() - {*_OF_SEARCH, *_OF_TERMS}:
        if name not in (*defaults, "family", "hierarchy"):
            raise TypeError(f"l0sumstats has no option {name!r}.{suggestion(name, _OF_SEARCH + _OF_TERMS)}")
        raise ValueError(
            f"{name} needs the rows themselves: summary statistics give only a plain gaussian fit."
        )
    settings = resolve_settings(**{name: options.get(name, defaults[name]) for name in _OF_SEARCH})
    check_penalty_options(settings, options.get("penalty_factor"))
    if settings.holds_out:
        raise ValueError(
            "criterion='cv' and Holdout need rows, which summary statistics lack. Use the default criterion."
        )
    return settings
