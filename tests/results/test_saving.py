"""Saved and pickled models: what survives, what is refused, and the files of every format version."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, draw
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal, assert_series_equal
from saved_cases import FOLDER, fits, table

from l0reg import Validation, l0fit, l0glm, load
from l0reg.families import registry
from l0reg.results import saving

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")

DATA = table()
X = np.random.default_rng(0).normal(size=(80, 6))
OLD = FOLDER / "version1" / "poisson.json"


def double(values):
    return 2 * values


def refuse(token):
    raise AssertionError(f"{token} is not JSON")


def assert_survives(fit, new, path, **functions):
    fit.save(path)
    json.loads(path.read_text(), parse_constant=refuse)
    for again in (load(path, functions), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(pd.DataFrame(again.predict(new)), pd.DataFrame(fit.predict(new)), rtol=1e-12)
        assert_frame_equal(pd.DataFrame(again.coef), pd.DataFrame(fit.coef), check_exact=True)
        assert_frame_equal(again.path, fit.path, check_exact=True)
        assert again.summary().as_text() == fit.summary().as_text()
        assert (again.selected, repr(again)) == (fit.selected, repr(fit))
        assert saving.to_state(again._record()) == saving.to_state(fit._record())
    return load(path, functions)


@pytest.mark.parametrize("size", [0, 2])
@pytest.mark.parametrize("case", CASES)
def test_every_family_survives(case, size, tmp_path):
    response = draw(case, np.random.default_rng(1), X[:, 0])
    assert_survives(l0fit(X, response, CASES[case][0], size=size), X, tmp_path / "model.json")


def test_unusual_fits_survive(tmp_path):
    y, Z = X[:, 0] + X[:, 5] ** 2, X + 1j * X[::-1]
    labelled = pd.DataFrame(X, columns=[1, 2.5, ("a", 1), "Größe", pd.Timestamp("2020"), "Intercept"])
    for fit, new in [
        (l0fit(Z, Z[:, 1] + y / 9), Z),
        (l0fit(labelled, y, size=6), labelled),
        (l0fit(X, y, penalty="mcp", criterion="cv"), X),
        (l0fit(X, y, size=0, intercept=False), X),
        (l0fit(X, y, groups=[0, 0, 1, 1, 2, 2], criterion="pic"), X),
        (l0fit(X[:, [0, 0, 1]], y, keep=[0, 1]), X[:, :3]),
        (l0fit(X, np.ones(80)), X),
        (l0fit(X, X[:, 0] > 0, "binomial"), X),
    ]:
        assert_survives(fit, new, tmp_path / "model.json")


def test_classes_keep_their_types(tmp_path):
    fit = l0fit(X, pd.Series(pd.qcut(X[:, 0] + X[::-1, 1], 3)), "multinomial")
    again = assert_survives(fit, X, tmp_path / "model.json")
    assert_series_equal(again.predict(X, "class"), fit.predict(X, "class"))


def test_a_new_process_predicts_the_same(tmp_path):
    models = fits(DATA)
    DATA.to_pickle(tmp_path / "rows")
    for name, fit in models.items():
        assert_survives(fit, DATA, tmp_path / f"{name}.json")
    assert_frame_equal(
        load(tmp_path / "cox.json").predict_survival(DATA), models["cox"].predict_survival(DATA)
    )
    script = (
        "import sys, l0reg, numpy, pandas, pathlib\n"
        "for file in pathlib.Path(sys.argv[1]).glob('*.json'):\n"
        "    rows = pandas.read_pickle(file.with_name('rows'))\n"
        "    numpy.save(file.with_suffix('.npy'), l0reg.load(file).predict(rows))"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True, timeout=120)
    for name, fit in models.items():
        assert_allclose(np.load(tmp_path / f"{name}.npy"), fit.predict(DATA), rtol=1e-12)


@pytest.mark.parametrize("version", range(1, saving.VERSIONS[saving.FORMAT] + 1))
@pytest.mark.parametrize(
    "name", ["poisson.json", "gaussian.json", "cox.json", "multinomial.json", "matrix.json", "poisson.pickle"]
)
def test_files_of_every_version_still_predict(version, name):
    path = FOLDER / f"version{version}" / name
    fit = load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    predicted = pd.DataFrame(fit.predict(pd.read_csv(path.with_name("rows.csv"))))
    assert_allclose(predicted, pd.read_csv(path.with_suffix(".csv")), rtol=1e-10)
    assert str(fit.selected[0]) in fit.summary().as_text()


def named_in(pickled):
    named = set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add((module, name))
            return super().find_class(module, name)

    Watcher(io.BytesIO(pickled)).load()
    return named


def test_a_pickle_names_only_the_public_class():
    for fit in fits(DATA).values():
        assert named_in(pickle.dumps(fit)) == {("l0reg", "L0Results")}


def assert_validation_survives(found):
    again = pickle.loads(pickle.dumps(found))
    assert_frame_equal(again.scores, found.scores, check_exact=True)
    assert_series_equal(again.selected, found.selected, check_exact=True)
    assert type(again.predictions) is type(found.predictions)
    assert_frame_equal(pd.DataFrame(again.predictions), pd.DataFrame(found.predictions), check_exact=True)
    assert (again.summary().as_text(), repr(again)) == (found.summary().as_text(), repr(found))
    assert (list(again._curves), again._forecast) == (list(found._curves), found._forecast)
    for label, curve in found._curves.items():
        assert_frame_equal(again._curves[label], curve, check_exact=True)


def test_a_validation_pickles_as_plain_data():
    for fit in fits(DATA).values():
        found = fit.validate(folds=2, repeats=1)
        assert_validation_survives(found)
        assert named_in(pickle.dumps(found)) == {("l0reg", "Validation")}


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"row{i}" for i in range(80)], name="id"),
        pd.Index([(i, "a") for i in range(80)], tupleize_cols=False),
        pd.date_range("2020", periods=80, tz="Europe/Paris"),
        pd.MultiIndex.from_product([range(40), ["a", "b"]], names=["subject", "visit"]),
        pd.CategoricalIndex(list("ab") * 40, ["b", "a"], ordered=True),
    ],
)
def test_a_pickled_validation_keeps_the_callers_labels(index):
    labelled = pd.DataFrame(X, index, [1, 2.5, ("a", 1), "Größe", pd.Timestamp("2020"), "Intercept"])
    assert_validation_survives(l0fit(labelled, X[:, 0] + X[::-1, 1], size=2).validate(folds=2, repeats=1))


def test_a_validation_of_version_1_still_opens():
    found = pickle.loads(Path(__file__).with_name("validation_version1.pickle").read_bytes())
    assert list(found.scores.columns) == ["apparent", "validated", "lower", "upper"]
    assert list(found.predictions.columns) == ["low", "mid", "high"]
    assert_allclose(found.predictions.sum(axis=1), np.ones(40))
    assert found.selected.index[0] == "b"
    assert "2 folds" in found.summary().as_text()
    assert_validation_survives(found)
    with pytest.raises(ValueError, match="newer l0reg"):
        Validation.__new__(Validation).__setstate__(found.__getstate__() | {"version": 99})


def test_rows_are_not_saved_but_a_copy_has_them(tmp_path):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(rng.normal(size=(40, 20_000))).add_prefix("g")
    fit = l0fit(wide, 5 * wide.g7 + rng.normal(size=40))
    fit.save(tmp_path / "model.json")
    assert (tmp_path / "model.json").stat().st_size < 200_000
    assert len(pickle.dumps(fit)) < 200_000
    again = load(tmp_path / "model.json")
    for call in (again.refit, again.inference, again.stability, again.predict, lambda: again.at(size=1)):
        with pytest.raises(ValueError, match="needs the training rows"):
            call()
    for twin in (copy.copy(fit), copy.deepcopy(fit)):
        assert_array_equal(twin.at(size=2).resid_response, fit.at(size=2).resid_response)


def test_the_callers_function_is_handed_over(tmp_path):
    fit = l0glm("y ~ double(`c d`) + offset(double(a))", DATA, size=1)
    assert_survives(fit, DATA, tmp_path / "model.json", double=double)
    with pytest.raises(ValueError, match="functions="):
        load(tmp_path / "model.json")


def test_a_method_pickles_but_does_not_save(tmp_path):
    fit = l0glm("y ~ I(a.clip(-1, 1))", DATA, size=1)
    assert_series_equal(pickle.loads(pickle.dumps(fit)).predict(DATA), fit.predict(DATA))
    with pytest.raises(TypeError, match="cannot be saved"):
        fit.save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path, fit = tmp_path / "model.json", load(OLD)
    path.write_text("old")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"model\.json"):
        fit.save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")
    with pytest.raises(FileNotFoundError, match=r"model\.json"):
        fit.save(tmp_path / "absent" / "model.json")
    with pytest.raises(ValueError, match="ordinary file"):
        fit.save(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1]", "not a model"),
        (lambda text: text.replace('"version":1', '"version":99'), "newer l0reg"),
        (lambda text: text.replace('"intercept":[', '"intercept":[1,'), "checksum"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    (tmp_path / "model.json").write_text(change(OLD.read_text()))
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "model.json")


@pytest.mark.parametrize("value", [np.inf, np.nan])
def test_a_coefficient_that_is_not_finite_is_refused(value):
    state = json.loads(OLD.read_text())
    state["model"]["coef"][0][0] = saving.to_json(value)
    with pytest.raises(ValueError, match="not finite"):
        saving.from_state(state, None)


@pytest.mark.parametrize(
    ("family", "field", "value"),
    [("binomial", "levels", [1]), ("ordinal", "cuts", [0.0, "a"]), ("ordinal", "cuts", [0.0, [1.0]])],
)
def test_a_family_that_no_fit_could_have_is_refused(family, field, value):
    y = np.digitize(X[:, 0] + X[:, 1], [0] if family == "binomial" else [-1, 1])
    state = saving.to_state(l0fit(X, y, family, size=1)._record())
    state["family"][field] = value
    with pytest.raises(ValueError, match="damaged"):
        saving.from_state(state, None)


def test_spacing_and_order_do_not_matter(tmp_path):
    (tmp_path / "model.json").write_text(json.dumps(json.loads(OLD.read_text()), indent=2, sort_keys=True))
    assert_series_equal(load(tmp_path / "model.json").params, load(OLD).params)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.data(), st.sampled_from([None, "text", -1, 1.5, [], [[1]], {}, True]))
def test_a_wrong_field_is_refused_or_harmless(data, value):
    state = json.loads(OLD.read_text())
    section = state[data.draw(st.sampled_from(["family", "model", "search", "statistics", "path"]))]
    section[data.draw(st.sampled_from(sorted(section)))] = value
    try:
        record = saving.from_state(state, None)
    except ValueError as error:
        record = error
    if isinstance(record, ValueError):
        assert "damaged" in str(record)
    else:
        assert_array_equal(record.predictor.coef, load(OLD)._source.predictor.coef)


def test_a_file_opens_after_a_field_is_added(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class LaterPoisson(registry.FAMILIES["poisson"]):
        added: float = 2.5

    @dataclass(frozen=True)
    class LaterSearch(saving.Search):
        added: int = 7

    X = np.random.default_rng(0).normal(size=(50, 3))
    fit = l0fit(X, np.round(np.exp(X[:, 0])), "poisson", size=1)
    fit.save(tmp_path / "model.json")
    monkeypatch.setitem(registry.FAMILIES, "poisson", LaterPoisson)
    monkeypatch.setattr(saving, "Search", LaterSearch)
    record = saving.from_state(saving.read(tmp_path / "model.json"), None)
    assert (record.predictor.family.added, record.search.added) == (2.5, 7)
    assert record.search.selected == fit.selected
