"""The public calls, and what a fit to summary statistics says of its input."""

import inspect
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from l0reg.api import fit_dataset, l0fit
from l0reg.exceptions import DataWarning, collected_warnings, warn
from l0reg.families import resolve_family
from l0reg.inputs import dataset_from_arrays
from l0reg.inputs.names import PositionalNames, suggestion
from l0reg.options.checks import check_number
from l0reg.options.settings import Settings, check_penalty_options, resolve_settings
from l0reg.results import L0Results
from l0reg.sumstats.locus import Locus, read_locus
from l0reg.sumstats.mismatch import Leads, conditional_scores, estimate_panel
from l0reg.sumstats.restate import Rows, own_rows, panel_rows
from l0reg.utils.labels import as_index, listed
from l0reg.utils.parallel import threads

_SEARCH_OPTIONS = tuple(inspect.signature(resolve_settings).parameters)
_TERM_OPTIONS = ("keep", "groups", "bounds", "penalty_factor")
# A fit looks for flipped alleles among so many of the largest z-scores.
_MAX_CHECKED = 500
# No real panel of the right people is as far off as one of this size.
_MIN_PLAUSIBLE_PANEL = 60
_SCALE_NOTE = "Fitted to summary statistics. Effects are for a standardised trait and standardised variants."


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
            rows, panel = _own_or_panel(locus, given)
            leads, source = Leads.of(locus, panel), "z agrees with R, which is taken for the study's own."
            if rows is None:
                rows, noise = panel_rows(locus, leads, panel)
                source = _panel_note(noise, panel, given)
            notes = (_SCALE_NOTE, source, *_warn_of_doubts(locus, leads, panel, given))
        X: Any = rows[0]
        weights = np.full(len(X), locus.n / len(X))
        weights[-1] += locus.n - weights.sum()  # so that rounding leaves their sum at n
        if not isinstance(locus.names, PositionalNames):
            X = pd.DataFrame(X, columns=as_index(locus.names), copy=False)
        on_terms: Any = {name: options.get(name) for name in _TERM_OPTIONS}
        trait = pd.Series(rows[1], name="trait")
        dataset = dataset_from_arrays(X, trait, resolve_family("gaussian"), **on_terms)
        problem = replace(dataset.problem, weights=weights, summarised=True)
        return fit_dataset(replace(dataset, problem=problem, notes=notes), settings)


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
        panel = _own_or_panel(locus, math.inf)[1]
        return conditional_scores(locus, Leads.of(locus, panel), panel, np.arange(len(locus.z)))


def _own_or_panel(locus: Locus, given: float) -> tuple[Rows | None, float]:
    """The rows, if R is the study's own; and the size of the panel, which is inf if z shows no mismatch."""
    if given in (math.inf, locus.n) and (rows := own_rows(locus, given == locus.n)):
        return rows, math.inf
    estimated = estimate_panel(locus)
    # With no mismatch, a panel as large as the study is the study's own R, rounded.
    return None, math.inf if (estimated, given) == (math.inf, locus.n) else min(estimated, given)


def _settings(options: dict[str, Any]) -> Settings:
    defaults = l0fit.__kwdefaults__ or {}
    if options.get("family") == "gaussian":
        del options["family"]
    for name in options.keys() - {*_SEARCH_OPTIONS, *_TERM_OPTIONS}:
        if name not in (*defaults, "family", "hierarchy"):
            hint = suggestion(name, _SEARCH_OPTIONS + _TERM_OPTIONS)
            raise TypeError(f"l0sumstats has no option {name!r}.{hint}")
        raise ValueError(
            f"{name} needs the rows themselves: summary statistics give only a plain gaussian fit."
        )
    settings = resolve_settings(**{name: options.get(name, defaults[name]) for name in _SEARCH_OPTIONS})
    check_penalty_options(settings, options.get("penalty_factor"))
    if settings.holds_out:
        raise ValueError(
            "criterion='cv' and Holdout need rows, which summary statistics lack. Use the default criterion."
        )
    return settings


def _panel_note(noise: float, panel: float, given: float) -> str:
    """`panel` is the size that was allowed for, and `given` the caller's or inf."""
    if panel == math.inf:
        return "z and R disagree slightly, as by rounding or a large panel. That is allowed for."
    source = f"R is from a panel of {given:,.0f} people"
    if panel < given:
        source = f"z and R disagree as if R were from a panel of {float(f'{panel:.2g}'):,.0f} people"
    advice = " If R is the study's own, say so with ld_rows=n." * (given == math.inf)
    return f"{source}. So the noise is taken to have {noise:.2f} times the trait's variance.{advice}"


def _warn_of_doubts(locus: Locus, leads: Leads, panel: float, given: float) -> list[str]:
    """Warn of what makes the fit doubtful, and return the same for the summary."""
    largest = np.sort(np.argsort(-np.abs(locus.z), kind="stable")[:_MAX_CHECKED])
    table, notes = conditional_scores(locus, leads, panel, largest), []
    if len(flipped := table["standardised"][table["flipped"]].abs().sort_values(ascending=False)):
        notes.append(
            f"Alleles look flipped at {listed(flipped.index.tolist())}: the other variants imply the "
            "opposite sign of z. That can make false signals and spoil true ones. Check which allele z and R "
            "count; ld_check() has the figures."
        )
    if panel < min(_MIN_PLAUSIBLE_PANEL, given):
        notes.append(
            "z and R disagree too much for the fit to be trusted. Are the variants in the same order, and "
            "the people of the same ancestry?"
        )
    if len(locus.z) >= 20 and locus.z.min() >= 0 and locus.z.max() > 2 and locus.R.min() < -0.5:
        notes.append("z has no negative entry. If it came from p-values, give it the signs of the effects.")
    if locus.looks_squared:
        notes.append("R has no negative entry. If it holds squared correlations, the fit is wrong: give r.")
    if leads.chi_square > locus.n:
        notes.append(
            f"The signals explain more than all of the trait. Is n={locus.n:,} the size of the study?"
        )
    for note in notes:
        warn(DataWarning, note)
    return notes
