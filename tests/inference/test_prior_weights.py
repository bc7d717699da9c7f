"""Prior weights and positions as a caller gives them. `test_posterior_exact.py` checks the probabilities."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from l0reg import l0fit, load


def fitted(p=40, **options):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(120, p))).add_prefix("v")
    X["v1"] = X["v0"]
    return l0fit(X, X["v0"] + rng.normal(size=120), **options), pd.Series(1.0, X.columns)


@pytest.mark.parametrize("p", [40, 6000])
def test_copies_share_their_probability_by_their_weights(p):
    fit, weights = fitted(p)
    weights["v1"] = 3
    assert fit.posterior(prior_weights=weights).inclusion[["v0", "v1"]].tolist() == pytest.approx(
        [0.25, 0.75], abs=0.04
    )
    weights["v1"] = 1e4
    assert fit.posterior(prior_weights=weights).credible_sets()["terms"].tolist() == [["v1"]]


def test_a_zero_rules_a_term_out():
    fit, weights = fitted()
    weights[fit.selected] = 0
    post = fit.posterior(prior_weights=weights)
    assert post.inclusion[fit.selected[0]] == post.coef[fit.selected[0]] == 0
    assert post.inclusion.max() > 0.99


def test_only_ratios_and_labels_matter(tmp_path):
    fit, weights = fitted(keep=["v5"])
    pd.testing.assert_series_equal(
        fit.posterior(prior_weights=7 * weights).inclusion, fit.posterior().inclusion
    )
    weights[:] = 2.0 ** (np.arange(40) % 4)
    post = fit.posterior(prior_weights=weights)
    for same in (weights.iloc[::-1] / 64, weights.to_dict(), weights.to_numpy(), weights.drop("v5").tolist()):
        pd.testing.assert_series_equal(fit.posterior(prior_weights=same).inclusion, post.inclusion)
    post.save(tmp_path / "post.json")
    assert "Prior weights" in load(tmp_path / "post.json").summary().as_text()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w: w.drop("v3"), "no value for 'v3'"),
        (lambda w: pd.concat([w, w[:1]]), "more than one value for 'v0'"),
        (lambda w: w.to_numpy()[1:], "each of the 40 terms"),
        (lambda w: w.mask(w.index == "v3"), "NaN.* for 'v3'"),
        (lambda w: w.mask(w.index == "v3", -1), "negative for v3"),
        (lambda w: 0 * w, "prior_weights are all 0"),
        (lambda w: np.array(2.0), "each of the 40 terms"),
        (lambda w: w.astype(str), "must be numbers"),
    ],
)
def test_bad_weights_name_their_cause(spoil, message):
    fit, weights = fitted()
    with pytest.raises((ValueError, TypeError), match=message):
        fit.posterior(prior_weights=spoil(weights))


def test_terms_stand_at_their_positions():
    fit, ones = fitted()
    post, positions = fit.posterior(), 1e7 + 500 * ones.cumsum()
    for given in (positions.iloc[::-1], positions.to_numpy()):
        ax = post.plot(positions=given)
        points = dict(np.vstack([line.get_xydata() for line in ax.lines]))
        assert points == dict(zip(positions, post.inclusion[positions.index], strict=True))
        plt.close(ax.figure)
    with pytest.raises(ValueError, match="positions has no value for 'v0'"):
        post.plot(positions=positions[1:])
