"""What a fit to summary statistics says of its input."""

import math

import numpy as np

from l0reg.exceptions import DataWarning, warn
from l0reg.sumstats.flips import conditional_scores
from l0reg.sumstats.locus import Locus
from l0reg.sumstats.mismatch import Leads
from l0reg.sumstats.restate import Rows
from l0reg.utils.labels import listed

# A fit looks for flips among so many of the largest z-scores.
_MOST_CHECKED = 500
# No real panel of the right people is as far off as one of this size.
_WORST_PANEL = 60
_SCALE = "Fitted to summary statistics. Effects are for a standardised trait and standardised variants."
_OWN = "z agrees with R, which is taken for the study's own."


def review(locus: Locus, rows: Rows, panel: float, given: float) -> tuple[str, ...]:
    """The summary's notes. `panel` is the size that was allowed for, and `given` the caller's or inf."""
    return (
        _SCALE,
        _OWN if rows.noise is None else _on_panel(rows.noise, panel, given),
        *_doubts(locus, panel, given),
    )


def _on_panel(noise: float, panel: float, given: float) -> str:
    if panel == math.inf:
        return "z and R disagree slightly, as by rounding or a large panel. That is allowed for."
    source = f"R is from a panel of {given:,.0f} people"
    if panel < given:
        source = f"z and R disagree as if R were from a panel of {float(f'{panel:.2g}'):,.0f} people"
    advice = " If R is the study's own, say so with ld_rows=n." * (given == math.inf)
    return f"{source}. So the noise is taken to have {noise:.2f} times the trait's variance.{advice}"


def _doubts(locus: Locus, panel: float, given: float) -> list[str]:
    """Warn of what makes the fit doubtful, and return the same for the summary."""
    largest = np.sort(np.argsort(-np.abs(locus.z), kind="stable")[:_MOST_CHECKED])
    table, notes = conditional_scores(locus, panel, largest), []
    if len(flipped := table["standardised"][table["flipped"]].abs().sort_values(ascending=False)):
        notes.append(
            f"Alleles look flipped at {listed(flipped.index.tolist())}: the other variants imply the "
            "opposite sign of z. That can make false signals and spoil true ones. Check which allele z and R "
            "count; ld_check() has the figures."
        )
    if panel < min(_WORST_PANEL, given):
        notes.append(
            "z and R disagree too much for the fit to be trusted. Are the variants in the same order, and "
            "the people of the same ancestry?"
        )
    if len(locus.z) >= 20 and locus.z.min() >= 0 and locus.z.max() > 2 and locus.R.min() < -0.5:
        notes.append("z has no negative entry. If it came from p-values, give it the signs of the effects.")
    if locus.looks_squared:
        notes.append("R has no negative entry. If it holds squared correlations, the fit is wrong: give r.")
    if Leads.of(locus, panel).chi_square > locus.n:
        notes.append(
            f"The signals explain more than all of the trait. Is n={locus.n:,} the size of the study?"
        )
    for note in notes:
        warn(DataWarning, note)
    return notes
