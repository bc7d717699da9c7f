"""What a posterior's summary says."""

import numpy as np

from l0reg.inference.posterior.evidence import LEVEL, PURITY, CredibleSet, Evidence
from l0reg.inference.posterior.sampling import AGREEMENT, N_CHAINS
from l0reg.results.layout import Summary, Table
from l0reg.results.posterior_record import Facts
from l0reg.results.summary import number
from l0reg.utils.labels import listed, shortened

# Failing the level of a signal, a set of one of these levels is still worth a line.
_LEADS = (0.8, 0.5)
_MOST_LEADS = 3
# The likeliest terms: so many at least, and more if they are likelier than this.
_FEWEST_TERMS_SHOWN, _MOST_TERMS_SHOWN, _LIKELY = 5, 10, 0.2
_MEMBERS_WIDTH = 44


def summarise_posterior(evidence: Evidence, facts: Facts) -> Summary:
    signals = evidence.credible_sets(LEVEL, PURITY)
    leads: list[CredibleSet] = []
    for level in _LEADS:
        shown = {term for own in signals + leads for term in own.terms}
        leads += [lead for lead in evidence.credible_sets(level, PURITY) if shown.isdisjoint(lead.terms)]
    leads, some = sorted(leads, key=lambda lead: -lead.probability)[:_MOST_LEADS], 1 - evidence.sizes[0]
    low, high = np.searchsorted(evidence.sizes.cumsum(), [0.05, 0.95 - 1e-12])
    left = {"Dep. variable": shortened(facts.response, 60), "Family": facts.family}
    left |= {"Event": facts.event} if facts.event else {}
    left |= {"No. observations": str(facts.nobs), "Terms searched": str(len(facts.labels))}
    left |= {"Prior weights": "given"} if facts.prior_weights else {}
    prior = "learned" if facts.expected_size is None else f"mean {facts.expected_size:g}"
    unplaced = not signals and some >= LEVEL
    right = {"Some term matters": _probability(some)} if unplaced else {"Signals": str(len(signals))}
    right |= {
        "Terms in the model": f"{evidence.mean_size:.1f} (90%: {low} to {high})",
        "Prior on their number": prior,
        "Draws": f"{evidence.counts.sum():,} in {N_CHAINS} chains",
        "Chains agree": "yes" if evidence.disagreement <= AGREEMENT else "NO",
    }
    tables = [
        _sets(title, sets, evidence, facts) for title, sets in (("Signal", signals), ("Lead", leads)) if sets
    ]
    notes = []
    if signals:
        notes.append(
            f"A signal is a term, or a set of terms that the data cannot tell apart, of which at least one "
            f"matters with a probability of {LEVEL:.0%} or more."
        )
    elif unplaced:
        notes.append(
            f"At least one term matters, with a probability of {_probability(some)}, although no single one "
            f"is sure: no term, and no set of correlated terms, reaches {LEVEL:.0%}."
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
    return Summary(
        "Posterior over Subsets", left, right, [*tables, _terms(evidence, facts)], notes + facts.notes
    )


def _sets(title: str, sets: list[CredibleSet], evidence: Evidence, facts: Facts) -> Table:
    table = [[title, "terms", "probability", "purity"]]
    for own in sets:
        names = [shortened(str(facts.labels[term]), 30) + _direction(evidence, term) for term in own.terms]
        shown = max(int(np.cumsum([len(name) + 2 for name in names]).searchsorted(_MEMBERS_WIDTH)), 1)
        members = ", ".join(names[:shown]) + ", ..." * bool(shown < len(names))
        purity = f"{own.purity:.2f}" if len(names) > 1 else ""
        table.append([members, str(len(names)), _probability(own.probability), purity])
    return table


def _terms(evidence: Evidence, facts: Facts) -> Table:
    table = [["Likeliest terms", "probability", "effect"]]
    count = np.clip(np.count_nonzero(evidence.inclusion > _LIKELY), _FEWEST_TERMS_SHOWN, _MOST_TERMS_SHOWN)
    for term in np.argsort(-evidence.inclusion, kind="stable")[:count].tolist():
        effect = number(evidence.effects[term]) if term in evidence.effects else ""
        table.append([shortened(str(facts.labels[term]), 60), _probability(evidence.inclusion[term]), effect])
    return table


def _direction(evidence: Evidence, term: int) -> str:
    return "" if term not in evidence.effects else " (+)" if evidence.effects[term] > 0 else " (-)"


def _probability(value: float) -> str:
    """A finite run cannot show certainty."""
    return ">0.999" if value > 0.999 else "<0.001" if value < 0.001 else f"{value:.3f}"
