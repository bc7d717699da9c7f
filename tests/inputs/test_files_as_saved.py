"""Tables as people save them: levels, headers and missing values."""

import io
import shutil
import subprocess
import sys
import unicodedata
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from input_cases import from_arrays, from_formula, matrix
from numpy.testing import assert_array_equal
from scipy import sparse

import l0reg
from l0reg import DataWarning
from l0reg.inputs.tables import sparse_table


def with_levels(levels):
    return pd.DataFrame({"g": levels * 10, "y": np.arange(10.0 * len(levels))})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "levels",
    [
        ["<25", "25-29", "30-35", ">35"],
        ["≤ 25", "> 25"],
        ["0", "0", "0", "0", "1–2", "3+"],
        ["<$10,000", "$10,000-$19,999", ">=$20,000"],
        ["<5%", "5 to 10%", ">10%", "unknown"],
        ["<18.5", "18.5 - 24.9", "≥25"],
    ],
)
def test_bands_are_levels(levels):
    assert matrix(from_formula("y ~ g", with_levels(levels))).shape[1] == len(set(levels)) - 1


def test_a_limit_among_measurements_is_not_a_band():
    with pytest.raises(ValueError, match=r"numbers read as text.*'<0\.5'"):
        from_formula("y ~ g", with_levels(["<0.5", "0.7", "1.3", "2.2"]))


@pytest.mark.parametrize(
    "twin",
    [
        unicodedata.normalize("NFD", "Nîmes"),
        "\uff2eîmes",
        "Nîmes\u200b",
        "NÎMES",
        "Nîmes\xa0",
        "Nîmes.",
        "\x1b[31mNîmes\x1b[0m",
        "Nîmes\x1a",
        "\x00Nîmes",
    ],
)
def test_levels_that_print_alike(twin):
    data = with_levels(["Lille", "Nîmes", twin])
    for read in (
        lambda: from_formula("y ~ g", data),
        lambda: from_formula("g ~ y", data, "multinomial"),
        lambda: from_arrays(data[["y"]], data.g, "multinomial"),
    ):
        with pytest.warns(DataWarning, match="differ only by"):
            read()


def test_none_read_as_missing():
    text = "y,pool,fence,a,b,c\n" + "1,None,None,,,\n" * 20 + "2,big,wood,1,2,3\n3,small,wire,4,5,6\n" * 3
    with pytest.warns(DataWarning, match="20 in 'c'.*level of 'pool', 'fence'.*keep_default_na=False"):
        from_formula("y ~ .", pd.read_csv(io.StringIO(text)))


def test_a_space_after_the_separator():
    data = pd.read_csv(io.StringIO("y, a, b\n1, 2, 3\n2, 1, 5\n4, 0, 1\n"))
    with pytest.raises(ValueError, match="skipinitialspace"):
        from_formula("y ~ a", data)
    with pytest.warns(DataWarning, match="skipinitialspace"):
        from_formula("y ~ .", data)
    with pytest.raises(ValueError, match=r"str\.strip"):
        from_formula("y ~ a", data.rename(columns={"y": "y "}))


def test_a_sparse_matrix_keeps_its_zeros_as_a_table():
    X = sparse.random(20, 3, 0.3, "csr", random_state=0)
    assert_array_equal(matrix(from_arrays(sparse_table(X, list("abc")), np.arange(20))), X.toarray())


def test_sources_that_were_never_built(tmp_path):
    (tmp_path / "l0reg" / "families").mkdir(parents=True)
    (tmp_path / "l0reg" / "families" / "loss.pyx").touch()
    for name in ("__init__.py", "_built.py"):
        shutil.copy(Path(l0reg.__file__).with_name(name), tmp_path / "l0reg")
    run = subprocess.run([sys.executable, "-c", "import l0reg"], cwd=tmp_path, capture_output=True, text=True)
    assert "not built" in run.stderr


@pytest.mark.parametrize(
    ("values", "advice"),
    [
        (["2,699", "850", "1,200"], r"with thousands=',' \(or decimal"),
        (["2,699", "1,200,000"], r"with thousands=','\. "),
        (["2,699", "12,50"], r"with decimal=','\. "),
        (["0,699", "1,250"], r"with decimal=','\. "),
        (["850,5", "2.699,50"], r"with thousands='\.' and decimal=','"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ g", "y ~ log(g)", "g ~ y"])
def test_the_advice_on_separators_fits_every_value(formula, values, advice):
    with pytest.raises(ValueError, match=advice):
        from_formula(formula, with_levels(values))


@pytest.mark.parametrize("units", ["kg,cm,", ",cm,", "kg,,"])
@pytest.mark.parametrize("formula", ["y ~ .", "log(y) ~ sqrt(a) + b"])
def test_a_row_of_units_is_blamed_even_if_it_was_dropped(formula, units):
    text = f"y,a,b\n{units}\n" + "".join(f"{k}.5,{k * k}.25,{k}\n" for k in range(30))
    with pytest.raises(ValueError, match=r"such as '(kg|cm)'.*row of units.*skiprows=\[1\]"):
        from_formula(formula, pd.read_csv(io.StringIO(text)))
