"""The object that `L0Results.posterior` returns, and its summary."""

import os
from typing import Any

import numpy as np
import pandas as pd

from l0reg.core.model import linear_predictor
from l0reg.design.base import Design
from l0reg.design.view import ColumnView
from l0reg.exceptions import DataWarning, warn
from l0reg.families.response import decode_levels
from l0reg.inference.posterior.evidence import LEVEL, PURITY, CredibleSet, Evidence
from l0reg.inference.posterior.sampling import AGREEMENT, N_CHAINS
from l0reg.inputs.terms import term_numbers
from l0reg.options.checks import check_choice, check_integer, check_number
from l0reg.results import plots, saving
from l0reg.results.curves import Curves, require_cox, stratum_codes
from l0reg.results.intervals import interval_table
from l0reg.results.layout import Summary, Table, number
from l0reg.results.posterior_record import Facts, LivePosterior, PosteriorRecord
from l0reg.results.predictor import check_reference, check_row_options, labelled, names_index
from l0reg.utils.arrays import Floats
from l0reg.utils.labels import listed, shortened

# A set that falls short of a signal's probability, but reaches one of these, is shown as a lead.
_LEAD_LEVELS, _MAX_LEADS = (0.8, 0.5), 3
# The table of terms has the likeliest few, and then more while their probability exceeds `_LIKELY`.
_MIN_TERMS_SHOWN, _MAX_TERMS_SHOWN, _LIKELY = 5, 10, 0.2
_MEMBERS_WIDTH = 44


class Posterior(saving.Saveable):
    """How likely each subset of the terms is, and predictions averaged over the subsets.

    `L0Results.posterior` makes it, and states the prior. A group counts as one term.
    """

    __module__ = "l0reg"  # pickles name the class by its public path
    _source: LivePosterior | PosteriorRecord

    def __repr__(self) -> str:
        facts, size = self._source.facts, self._source.evidence.mean_size
        return f"<Posterior: {facts.family}, about {size:.1f} of {len(facts.labels)} terms>"

    def _named(self, terms: Any) -> list[Any]:
        return [self._source.facts.labels[term] for term in terms]

    @property
    def inclusion(self) -> pd.Series:
        """The probability that each term is in the model, highest first."""
        chances, labels = self._source.evidence.inclusion, names_index(self._source.facts.labels)
        order = np.argsort(-chances, kind="stable")
        return pd.Series(chances[order], labels[order].rename("term"), name="inclusion")

    @property
    def sizes(self) -> pd.Series:
        """The probability of each number of terms."""
        return pd.Series(self._source.evidence.sizes, name="probability").rename_axis("size")

    @property
    def converged(self) -> bool:
        """Whether independent chains agree on the probability of every term."""
        return self._source.evidence.disagreement <= AGREEMENT

    def credible_sets(self, level: float = 0.95, purity: float = 0.5) -> pd.DataFrame:
        """Sets of correlated terms of which at least one is in the model. They do not overlap.

        Parameters
        ----------
        level : float, default 0.95
            The least probability of a set.
        purity : float, default 0.5
            The least absolute correlation of two members; for a factor, the canonical correlation.

        Returns
        -------
        DataFrame
            A row for each signal: ``terms`` (the likeliest first), ``probability`` and ``purity``.

        References
        ----------
        Wang, Sarkar, Carbonetto and Stephens, "A simple new approach to variable selection in regression,
        with application to genetic fine mapping".
        """
        level, purity = check_number("level", level, high=1, strict=True), check_number("purity", purity)
        if purity > 1:
            raise ValueError(f"purity is a correlation, so it must be at most 1, not {purity}.")
        sets = self._source.evidence.credible_sets(level, purity)
        return pd.DataFrame(
            {
                "terms": pd.Series([self._named(own.terms) for own in sets], dtype=object),
                "probability": np.array([own.probability for own in sets]),
                "purity": np.array([own.purity for own in sets]),
            }
        )

    def models(self, n: int = 10) -> pd.DataFrame:
        """The `n` likeliest subsets: ``terms`` and ``probability``."""
        evidence, n = self._source.evidence, check_integer("n", n, 1)
        terms = pd.Series([self._named(subset) for subset in evidence.subsets[:n]], dtype=object)
        return pd.DataFrame({"terms": terms, "probability": evidence.subset_probabilities[:n]})

    @property
    def coef(self) -> Any:
        """The mean coefficient of every column, with any ridge regression that `predict` mixes in."""
        return self._source.average.predictor.all_coefficients()

    @property
    def intercept(self) -> Any:
        """The intercept that goes with `coef`."""
        return self._source.average.predictor.named_intercept()

    def predict(
        self,
        new: Any = None,
        which: str = "mean",
        offset: Any = None,
        *,
        unknown: str = "raise",
        reference: str = "zero",
    ) -> Any:
        """As `L0Results.predict`, averaged over subsets. "mean" averages means, not linear predictors.

        With many terms, the linear predictor is mixed with that of a ridge regression on all of them, by
        a weight that cross-validation gives. So the first prediction takes longer than later ones.
        """
        check_choice("which", which, ("mean", "linear", "class"))
        average, (eta, design, index) = self._source.average, self._linear(new, offset, unknown, reference)
        family = average.predictor.family
        at_the_mean = average.predictor.predict(eta, index, which)
        if which == "linear" or family.least_squares:
            return at_the_mean
        mean = average.scatter.mean(family, eta, design, self._drawn_places, 1 - average.dense_weight)
        if which == "mean" and family.exponential_mean:  # the mean is NaN where one draw outweighs the rest
            if len(far := index[np.isnan(mean) & np.isfinite(at_the_mean)]):
                warn(
                    DataWarning,
                    "Some rows are so far from the rest that the posterior does not settle their means: "
                    f"{listed(far.tolist())}. They are predicted at its mean coefficients. Look for a stray "
                    "value.",
                )
            return at_the_mean.where(np.isnan(mean), mean)
        if which == "mean":
            return labelled(mean, index, family.mean_labels)
        codes = (mean > 0.5).astype(np.intp) if mean.ndim == 1 else mean.argmax(axis=1)
        return pd.Series(decode_levels(family.classes, codes, np.isnan(eta).any(axis=0)), index)

    def predict_interval(
        self,
        new: Any = None,
        alpha: float = 0.05,
        kind: str = "mean",
        *,
        offset: Any = None,
        unknown: str = "raise",
        reference: str = "zero",
    ) -> pd.DataFrame:
        """Credible intervals, which allow for the doubt about the subset.

        Parameters
        ----------
        new, offset, unknown, reference : optional
            As for `predict`.
        alpha : float
            One less the level.
        kind : {"mean", "observation"}
            For the mean of each row, or for a new response.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``; with several classes or responses, each has a column for every one.
        """
        check_choice("kind", kind, ("mean", "observation"))
        alpha, average = check_number("alpha", alpha, high=1, strict=True), self._source.average
        (eta, design, index), family = self._linear(new, offset, unknown, reference), average.predictor.family
        family.check_predictions(eta)
        lower, upper = average.scatter.interval(family, eta, design, self._drawn_places, alpha, kind)
        return interval_table(lower, upper, index, family.mean_labels)

    def predict_survival(
        self,
        new: Any = None,
        times: Any = None,
        offset: Any = None,
        *,
        strata: Any = None,
        unknown: str = "raise",
    ) -> pd.DataFrame:
        """As `L0Results.predict_survival`, averaged over up to 250 draws, each with its own baseline."""
        source, average = self._source, self._source.average
        family = require_cox(average.predictor, "predict_survival()")
        if (baselines := source.baselines) is None:
            raise ValueError(
                "predict_survival() needs baseline hazards, which an earlier release did not save."
            )
        eta, design, index = self._linear(new, offset, unknown)
        training = source.run.training if isinstance(source, LivePosterior) else None
        codes = stratum_codes(average.predictor, new, len(index), strata, unknown, training)
        curves = Curves(family, baselines.steps, baselines.follow_up, index, codes, times)
        scatter = average.scatter.thinned(len(baselines.log_hazards) // 2)
        etas = scatter.linear(eta, design, self._drawn_places, 1 - average.dense_weight)
        return curves.table(baselines.survival(family, etas, curves.times, codes))

    @property
    def _drawn_places(self) -> Any:
        """Where the columns of the drawn coefficients stand among those of the mean."""
        average = self._source.average
        return np.searchsorted(average.predictor.columns, average.scatter.columns)

    def _linear(
        self, new: Any, offset: Any, unknown: str, reference: str = "zero"
    ) -> tuple[Floats, Design, pd.Index]:
        """The mean linear predictor, the design of its columns, and the rows' index."""
        check_row_options(new, offset, unknown)
        predictor, source = self._source.average.predictor, self._source
        if (origin := source.average.mean_row if check_reference(reference, predictor.family) else 0) is None:
            raise ValueError(
                "reference='mean' needs the training means, which an earlier release did not save."
            )
        if new is not None:
            eta, design, index = predictor.new_rows(new, offset, unknown)
            return eta - origin, design, index
        if isinstance(source, PosteriorRecord):
            raise ValueError("A prediction without new rows needs the training rows, which were not saved.")
        training = source.run.training
        training.require_rows("A prediction without new rows")
        design = ColumnView(training.held.design(), predictor.columns)
        eta = linear_predictor(design, predictor.coef, predictor.intercept, training.dataset.problem.offset)
        return eta - origin, design, training.index

    def summary(self) -> Summary:
        """A line for each signal, and the likeliest terms. It prints as the summary of a fit does."""
        return _summarise(self._source.evidence, self._source.facts)

    def plot(self, ax: Any = None, positions: Any = None) -> Any:
        """Plot each term's probability against its position, with the 95% sets marked. Returns the Axes.

        Parameters
        ----------
        ax : Axes, optional
        positions : Series or array, optional
            Where each term stands on the horizontal axis, such as its base pair. By default, in order.
        """
        evidence, labels = self._source.evidence, self._source.facts.labels
        x = np.arange(len(labels)) if positions is None else term_numbers(positions, labels, "positions")
        sets = [own.terms for own in evidence.credible_sets(LEVEL, PURITY)]
        return plots.plot_inclusion(x, evidence.inclusion, labels, sets, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file for `l0reg.load`, with all that needs no training rows. The write is atomic."""
        saving.write(saving.to_state(self._record()), path)


def _summarise(evidence: Evidence, facts: Facts) -> Summary:
    signals = evidence.credible_sets(LEVEL, PURITY)
    leads: list[CredibleSet] = []
    for level in _LEAD_LEVELS:
        shown = {term for own in signals + leads for term in own.terms}
        leads += [lead for lead in evidence.credible_sets(level, PURITY) if shown.isdisjoint(lead.terms)]
    leads = sorted(leads, key=lambda lead: -lead.probability)[:_MAX_LEADS]
    any_term = 1 - evidence.sizes[0]
    low, high = np.searchsorted(evidence.sizes.cumsum(), [0.05, 0.95 - 1e-12])
    left = {"Dep. variable": shortened(facts.response, 60), "Family": facts.family}
    left |= {"Event": facts.event} if facts.event else {}
    left |= {"No. observations": str(facts.nobs), "Terms searched": str(len(facts.labels))}
    left |= {"Prior weights": "given"} if facts.prior_weights else {}
    prior = "learned" if facts.expected_size is None else f"mean {facts.expected_size:g}"
    only_collectively = not signals and any_term >= LEVEL
    right = (
        {"Some term matters": _probability(any_term)} if only_collectively else {"Signals": str(len(signals))}
    )
    right |= {
        "Terms in the model": f"{evidence.mean_size:.1f} (90%: {low} to {high})",
        "Prior on their number": prior,
        "Draws": f"{evidence.counts.sum():,} in {N_CHAINS} chains",
        "Chains agree": "yes" if evidence.disagreement <= AGREEMENT else "NO",
    }
    tables = [_sets_table("Signal", signals, evidence, facts)] if signals else []
    tables += [_sets_table("Lead", leads, evidence, facts)] if leads else []
    tables.append(_terms_table(evidence, facts))
    notes = []
    if signals:
        notes.append(
            f"A signal is a term, or a set of terms that the data cannot tell apart, of which at least one "
            f"matters with a probability of {LEVEL:.0%} or more."
        )
    elif only_collectively:
        notes.append(
            f"At least one term matters, with a probability of {_probability(any_term)}, although no single "
            f"one is sure: no term, and no set of correlated terms, reaches {LEVEL:.0%}."
        )
        if not facts.summarised:
            notes[-1] += " The data may still predict well; validate(average=True) on the fit says how well."
    else:
        notes.append(f"No term, and no set of correlated terms, matters with a probability of {LEVEL:.0%}.")
    if leads:
        notes.append(f"A lead is such a set that is only likelier than not; it falls short of {LEVEL:.0%}.")
    if signals or leads:
        notes.append(
            "(+) and (-) are the direction of an effect. Purity is the least correlation within a set."
        )
    notes.append("The effect of a term is its mean coefficient in the models that have it.")
    if facts.kept:
        notes.append(f"Kept in every model: {listed(facts.kept)}.")
    return Summary("Posterior over Subsets", left, right, tables, notes + facts.notes)


def _sets_table(title: str, sets: list[CredibleSet], evidence: Evidence, facts: Facts) -> Table:
    table = [[title, "terms", "probability", "purity"]]
    for own in sets:
        names = [shortened(str(facts.labels[term]), 30) + _direction(evidence, term) for term in own.terms]
        shown = max(int(np.cumsum([len(name) + 2 for name in names]).searchsorted(_MEMBERS_WIDTH)), 1)
        members = ", ".join(names[:shown]) + ", ..." * bool(shown < len(names))
        purity = f"{own.purity:.2f}" if len(names) > 1 else ""
        table.append([members, str(len(names)), _probability(own.probability), purity])
    return table


def _terms_table(evidence: Evidence, facts: Facts) -> Table:
    table = [["Likeliest terms", "probability", "effect"]]
    count = np.clip(np.count_nonzero(evidence.inclusion > _LIKELY), _MIN_TERMS_SHOWN, _MAX_TERMS_SHOWN)
    for term in np.argsort(-evidence.inclusion, kind="stable")[:count].tolist():
        effect = number(evidence.effects[term]) if term in evidence.effects else ""
        table.append([shortened(str(facts.labels[term]), 60), _probability(evidence.inclusion[term]), effect])
    return table


def _direction(evidence: Evidence, term: int) -> str:
    return "" if term not in evidence.effects else " (+)" if evidence.effects[term] > 0 else " (-)"


def _probability(value: float) -> str:
    """A finite run cannot show certainty."""
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"
