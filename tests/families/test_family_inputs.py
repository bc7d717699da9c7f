"""The `family` argument, and the responses that each family takes and refuses."""

import numpy as np
import pandas as pd
import pytest
from family_cases import learned
from numpy.testing import assert_array_equal
from statsmodels.genmod import families

from l0reg.exceptions import DataWarning
from l0reg.families import resolve_family, restore_family


@pytest.mark.parametrize(
    ("first", "second", "dtype"),
    [
        (0, 1, "int8"),
        (-1, 1, float),
        (1, 2, "Int64"),
        (False, True, bool),
        (False, True, "boolean"),
        ("no", "yes", object),
        ("no", "yes", "string"),
        ("well", "ill", pd.CategoricalDtype(["unused", "well", "ill"])),
    ],
)
def test_the_second_level_is_the_event(first, second, dtype):
    family, y = learned("binomial", pd.Series([second, first, second], dtype=dtype))
    assert_array_equal(y, [1, 0, 1])
    assert family.classify(np.array([[-1.0, 1.0]])).tolist() == [first, second]
    assert pd.isna(family.classify(np.array([[np.nan, 1.0]]))).tolist() == [True, False]


def test_a_class_with_no_weight_is_no_class():
    family, _ = learned("binomial", pd.Series(list("abca")), np.array([1.0, 0, 1, 1]))
    assert family.levels == ("a", "c")


def test_held_out_classes_are_coded_as_in_training():
    family, _ = learned("multinomial", pd.Series(list("abc")))
    assert_array_equal(family.read(pd.Series(list("cb"))), [2, 1])
    with pytest.raises(ValueError, match="'d', which is not a class"):
        family.read(pd.Series(list("ad")))


def test_proportions_warn_unless_the_weights_are_their_trials():
    response = pd.Series([0.25, 0.5, 1.0])
    with pytest.warns(DataWarning, match="trials"):
        learned("binomial", response)
    assert_array_equal(learned("binomial", response, np.array([4.0, 2, 3]))[1], response)


def test_a_status_of_one_and_two_is_read_as_in_r():
    assert_array_equal(learned("cox", pd.DataFrame({"t": [3, 4], "s": [2, 1]}))[1], [[3, 1], [4, 0]])


@pytest.mark.parametrize(
    ("family", "response", "message"),
    [
        ("gaussian", ["1.5", "n/a"], "'y' holds 'n/a'"),
        ("gaussian", [1, np.inf], "'y' holds inf"),
        ("gaussian", pd.to_datetime(["2020-01-01"]), "needs numbers"),
        ("binomial", [1, 1], "only one class"),
        ("binomial", [0, 1, 2], "3 classes.*multinomial"),
        ("binomial", {"hits": [1, 5], "misses": [2, -1]}, "'misses' holds -1"),
        ("binomial", {"hits": [0, 0], "misses": [2, 1]}, "only one class"),
        ("binomial", {"a": [1], "b": [1], "c": [1]}, "not 3"),
        ("squared_hinge", [0, 0.5, 1], "3 classes"),
        ("poisson", [1, -2], "holds -2"),
        ("poisson", {"a": [1], "b": [1]}, "one column"),
        ("negbin", [0, 0], "zero in every row"),
        ("gamma", [1, 0], "positive"),
        ("multinomial", ["a", "a"], "only one class"),
        ("multinomial", np.linspace(0, 1, 50), "too many"),
        ("cox", [1, 2], "Surv"),
        ("cox", {"event": [0, 1], "time": [3.5, 9]}, "comes after the time"),
        ("cox", {"time": [1, 2, 3], "event": [0, 1, 2]}, "mixes"),
        ("cox", {"time": [-1, 2], "event": [0, 1]}, "negative"),
        ("cox", {"time": [1, 2], "event": [0, 0]}, "no event"),
    ],
)
def test_bad_responses(family, response, message):
    with pytest.raises(ValueError, match=message):
        learned(
            family, pd.DataFrame(response) if isinstance(response, dict) else pd.Series(response, name="y")
        )


def test_statsmodels_objects():
    assert resolve_family(families.Gaussian()) == resolve_family("gaussian")
    assert resolve_family(families.Gamma(families.links.Log())) == resolve_family("gamma")
    assert resolve_family(families.Binomial(families.links.CLogLog())).link == "cloglog"
    fixed = resolve_family(families.NegativeBinomial(alpha=0.25))
    assert (fixed.theta, fixed.has_nuisance) == (4, False)


@pytest.mark.parametrize(
    ("family", "error", "message"),
    [
        ("binomal", ValueError, "Did you mean 'binomial'"),
        ("logistic", ValueError, "Did you mean 'binomial'"),
        (None, TypeError, "family must be"),
        (families.Poisson, TypeError, "call it"),
        (families.Gamma(), ValueError, "InversePower.*log link"),
        (families.Binomial(families.links.Cauchy()), ValueError, "Cauchy"),
        (families.Tweedie(), ValueError, "Tweedie"),
    ],
)
def test_bad_families(family, error, message):
    with pytest.raises(error, match=message):
        resolve_family(family)


@pytest.mark.parametrize(
    "state", [None, {}, {"name": "beta"}, {"name": "negbin", "phi": 1.0}, {"name": "negbin", "theta": "1"}]
)
def test_a_damaged_state(state):
    with pytest.raises(ValueError, match="damaged"):
        restore_family(state)
