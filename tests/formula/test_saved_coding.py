"""A coding survives JSON and pickle, and a damaged one is refused."""

import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from input_cases import encoded, every_column, from_arrays, from_formula, matrix, restored, table
from numpy.testing import assert_allclose

from l0reg.formula import restore_coding

DATA = table().assign(band=lambda data: pd.cut(data.b, 3), day=lambda data: pd.to_datetime(data.k, unit="D"))
FORMULA = (
    "y ~ a*g + factor(k) + ns(b, df=3):h + bs(a, df=4) + poly(b, 2) + cc(a, df=3) + scale(b) + np.log(b)"
    " + C(g, contr.poly) + band + factor(day) + factor(a > 0) + cut(a, c(-Inf, 0, Inf)) + offset(log(b))"
)
DATASET = from_formula(FORMULA, DATA)
STATE = DATASET.coding.state(every_column(DATASET))


def test_round_trips():
    columns = every_column(DATASET)
    for coding in (restored(DATASET.coding, columns), pickle.loads(pickle.dumps(DATASET.coding))):
        assert_allclose(encoded(coding, DATA[:5], columns), matrix(DATASET)[:5], atol=1e-14)
        assert_allclose(coding.offset(DATA, None), np.log(DATA.b))
        assert coding.term_names(columns) == DATASET.term_labels
        assert coding.state(columns) == STATE


def test_the_format_of_version_one():
    log = {"call": "log", "args": [{"column": "b"}], "keywords": {}}
    variables = [
        {
            "label": "g",
            "recipe": {"column": "g"},
            "sees_missing": False,
            "levels": ["u", "v"],
            "contrasts": None,
        },
        {"label": "log(b)", "recipe": log, "sees_missing": False, "width": 1},
    ]
    state = {
        "kind": "formula",
        "formula": "y ~ a + g:log(b)",
        "response": "y",
        "responses": 1,
        "columns": ["a", "g[u]:log(b)", "g[v]:log(b)"],
        "plain": [0],
        "terms": [
            {
                "label": "g:log(b)",
                "columns": [1, 2],
                "variables": variables,
                "dummies": [True, False],
                "cells": [[0, 0], [1, 0]],
            }
        ],
        "offsets": [],
        "offset": False,
    }
    assert_allclose(encoded(restore_coding(state), {"a": 5, "g": "v", "b": np.e}, [0, 1, 2]), [[5, 0, 1]])
    rows = DATA[DATA.g != "w"]
    written = from_formula(state["formula"], rows).coding.state(np.arange(3))
    assert_allclose(written["terms"][0].pop("means"), [(np.log(rows.b) * (rows.g == g)).mean() for g in "uv"])
    assert written == state | {"strata": [], "fills": None}


def test_only_the_models_recipes_are_saved():
    assert DATASET.coding.state(np.array([0]))["terms"] == []
    assert len(json.dumps(from_arrays(np.zeros((60, 50_000)), DATA.y).coding.state(np.array([3])))) < 200


def test_the_callers_values_are_frozen_and_functions_asked_for():
    context = {"knots": [1.5], "s": 3, "shift": lambda x, by: x + by}
    dataset = from_formula("y ~ shift(a, s) + ns(b, knots=knots)", DATA, context=context)
    context["s"], context["knots"][0] = 0, 1.1
    coding = restored(dataset.coding, [0, 1, 2], {"shift": context["shift"]})
    assert_allclose(encoded(coding, DATA, [0, 1, 2]), matrix(dataset))
    assert_allclose(encoded(restored(dataset.coding, [1, 2]), DATA, [1]), matrix(dataset).iloc[:, [1]])
    with pytest.raises(ValueError, match=r"functions=\{'shift'"):
        restored(dataset.coding, [0])
    with pytest.raises(TypeError, match="cannot be pickled, because 'shift'"):
        pickle.dumps(dataset.coding)
    with pytest.raises(TypeError, match=r"cannot be saved.*\.abs\(\)"):
        restored(from_formula("y ~ a.abs()", DATA).coding, [0])


@pytest.mark.parametrize("call", ["eval", "getattr", "np.load", "__import__"])
def test_only_listed_functions_are_restored(call):
    with pytest.raises(ValueError, match="not one of the formula's functions"):
        restore_coding(json.loads(json.dumps(STATE).replace('"call": "log"', f'"call": "{call}"')))


def places(data, path=()):
    yield path
    if isinstance(data, dict | list):
        for key in data if isinstance(data, dict) else range(min(len(data), 20)):
            yield from places(data[key], (*path, key))


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.sampled_from(list(places(STATE))[1:]), st.sampled_from([None, -1, 10**30, 0.5, "x", [], {}, [[]], ...])
)
def test_damage_is_harmless_or_a_value_error(path, value):
    parent = state = copy.deepcopy(STATE)
    for key in path[:-1]:
        parent = parent[key]
    if value is ...:
        del parent[path[-1]]
    else:
        parent[path[-1]] = value
    try:
        assert encoded(restore_coding(state), DATA[:3], every_column(DATASET)).shape == (
            3,
            len(STATE["columns"]),
        )
    except ValueError:
        return
    except TypeError as error:
        message = str(error)
    else:
        return
    assert "Cannot evaluate" in message or "must be real" in message


def test_a_claim_of_billions_of_complex_columns_takes_no_memory():
    state = {"kind": "complex", "columns": 2**31 - 1, "response": "y", "offset": False, "responses": 1}
    names = restore_coding(state | {"centres": []}).column_names
    assert (len(names), names[3], names[-1]) == (2**32, "Im(x1)", "Im(Intercept)")
