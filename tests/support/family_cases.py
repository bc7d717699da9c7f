"""A response of every family, drawn around a given linear predictor."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr
from statsmodels.genmod import families

from l0reg.families import resolve_family


def _survival(rng, eta):
    time, limit = rng.exponential(np.exp(-eta)), rng.exponential(3, len(eta))
    return pd.DataFrame({"time": np.minimum(time, limit), "event": time <= limit})


def _trials(rng, eta):
    trials = rng.integers(1, 9, len(eta))
    hits = rng.binomial(trials, expit(eta))
    return pd.DataFrame({"hits": hits, "misses": trials - hits})


def _classes(rng, eta):
    scores = np.outer(eta, [-1, 0, 1.2]) + rng.gumbel(size=(len(eta), 3))
    return np.array(["a", "b", "c"])[scores.argmax(axis=1)]


def _overdispersed(rng, eta):
    return rng.poisson(np.exp(1 + eta) * rng.gamma(2, 0.5, len(eta)))


def _delayed(rng, eta):
    start = rng.integers(0, 8, len(eta)) / 4
    stop = start + np.ceil(4 * rng.exponential(np.exp(-eta)) + 1e-9) / 4
    return pd.DataFrame({"start": start, "stop": stop, "event": rng.random(len(eta)) < 0.7})


def _grades(rng, eta):
    return np.digitize(1.5 * eta + rng.logistic(size=len(eta)), [-1.2, 0, 1.2])


def _claims(rng, eta):
    return rng.gamma(rng.poisson(np.exp(eta / 2) * 2), np.exp(eta / 2) / 2)


def _pair(rng, eta):
    return pd.DataFrame(np.outer(eta, [1, -2]) + rng.normal(size=(len(eta), 2)), columns=["u", "v"])


#: The `family` argument, and how to draw a response.
CASES = {
    "gaussian": ("gaussian", lambda rng, eta: rng.normal(eta + 3)),
    "responses": ("gaussian", _pair),
    "binomial": ("binomial", lambda rng, eta: rng.binomial(1, expit(eta))),
    "trials": ("binomial", _trials),
    "probit": (families.Binomial(families.links.Probit()), lambda rng, eta: rng.binomial(1, ndtr(eta))),
    "cloglog": (families.Binomial(families.links.CLogLog()), _trials),
    "poisson": ("poisson", lambda rng, eta: rng.poisson(np.exp(eta))),
    "gamma": ("gamma", lambda rng, eta: rng.gamma(3, np.exp(eta) / 3)),
    "negbin": ("negbin", _overdispersed),
    "fixed_negbin": (families.NegativeBinomial(alpha=0.4), _overdispersed),
    "multinomial": ("multinomial", _classes),
    "cox": ("cox", _survival),
    "tied_cox": ("cox", lambda rng, eta: _survival(rng, eta).round({"time": 1})),
    "delayed_cox": ("cox", _delayed),
    "ordinal": ("ordinal", _grades),
    "tweedie": ("tweedie", _claims),
    "quasipoisson": ("quasipoisson", lambda rng, eta: rng.poisson(rng.gamma(np.exp(1 + eta) / 2, 2))),
    "quasibinomial": ("quasibinomial", lambda rng, eta: _trials(rng, eta + rng.normal(0, 0.7, len(eta)))),
    "huber": ("huber", lambda rng, eta: eta + rng.standard_t(3, len(eta))),
    "squared_hinge": ("squared_hinge", lambda rng, eta: 2 * rng.binomial(1, expit(2 * eta)) - 1),
}


def draw(case, rng, eta):
    response = CASES[case][1](rng, eta)
    return response if isinstance(response, pd.DataFrame) else pd.Series(response, name="y")


def learned(family, response, weights=None):
    """The family and its `y`."""
    weights = np.ones(len(response)) if weights is None else weights
    family = resolve_family(family).learn(response, weights)
    return family, family.read(response)
