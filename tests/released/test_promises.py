"""A program written against a release keeps working, and what it stored keeps opening."""

import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from record import NUMBERS, behaviour, signatures, table
from sklearn.base import clone

import l0reg

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/expected.txt"))
STORED = [path for folder in RELEASES for kind in ("*.json", "*.gz") for path in sorted(folder.glob(kind))]


def opened(path):
    if path.suffix == ".json":
        return l0reg.load(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Trying to unpickle estimator")  # from another scikit-learn
        return pickle.loads(gzip.decompress(path.read_bytes()))


def short(path):
    return f"{path.parent.name}/{path.name}"


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_every_call_is_still_accepted(release):
    now = signatures()
    for name, before in json.loads((release / "signatures.txt").read_text()).items():
        assert name in now
        if before is not None:
            positional = [part for part in before if part[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(positional)] == positional, name
            assert all(part in now[name] for part in before), name
            assert all(
                default is not None for part in now[name] if part not in before for default in part[2:]
            )


@pytest.mark.parametrize("path", STORED, ids=short)
def test_a_stored_model_opens_whole(path):
    if path.name.endswith("objects.pickle.gz"):
        pytest.importorskip("pandas", "3", "it holds objects of pandas 3, which an older pandas cannot read")
    expected = json.loads((path.parent / "expected.txt").read_text())[path.name.split(".")[0]]
    model = opened(path)
    for copy in (model, pickle.loads(pickle.dumps(model))):
        found = behaviour(copy, table()[:4])
        assert found.keys() == expected.keys()
        assert found.get("selected") == expected.get("selected")
        for name in expected.keys() - {"selected"}:
            np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, err_msg=name)


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
@pytest.mark.parametrize("path", [path for path in STORED if "regressor" in path.name], ids=short)
def test_a_stored_estimator_can_be_fitted_again(path):
    model, data = opened(path), table()
    assert repr(model).startswith("L0Regressor")
    assert clone(model).fit(data[NUMBERS], data.y).support_[0]
