"""What the summary says, and that names stay text in each of its forms."""

import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from l0reg import l0fit, l0glm
from l0reg.exceptions import DataWarning, SeparationWarning

NAMES = [
    "<script>alert(1)</script>",
    r"\input{nothing} & $x_1^2$ 5% #~",
    "[first]",
    "*star",
    "Größe ą þ",
    "TNF-α 基因 \U0001f600",  # noqa: RUF001
    'a--b "c" |d|',
    "two\nlines\x1b[31m",
]


def prose(summary):
    return " ".join(summary.as_text().split())


@pytest.fixture(scope="module")
def odd_names():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(90, len(NAMES))), columns=NAMES)
    y = pd.Series(rng.choice(["<b>", "$&", "100%"], 90), name="<i>_")
    return l0fit(X, y, "multinomial", keep=NAMES[:2], size=len(NAMES) - 2).summary()


def test_it_says_how_the_model_was_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(200, 6)), columns=["age", "b", "c", "d", "e", "f"])
    data["status"] = np.where(2 * data.c + rng.logistic(size=200) > 0, "tumour", "normal")
    data.loc[:2, "e"] = np.nan
    with pytest.warns(DataWarning):
        fit = l0glm("status ~ .", data, "binomial", keep=["age"], solver="sdarl", criterion="bic")
    text = prose(fit.summary()).lower()
    for phrase in [
        "event: tumour (against normal)",
        "sdarl",
        "criterion: bic",
        "3 rows with missing values were dropped",
        "terms searched: 5",
        "kept in every model: age",
        "proved optimal: no",
        "ignore the selection",
        "inference()",
        f"c {fit.params['c']:.4f} {fit.bse['c']:.4f}",
    ]:
        assert phrase in text
    assert max(map(len, str(fit.summary()).splitlines())) <= 80
    assert "the criterion chose another" in prose(fit.at(size=2).summary())
    assert f"{fit.conf_int(0.2).loc['c', 1]:.4f}" in prose(fit.summary(alpha=0.2))


def test_separation_gives_no_p_values():
    X = np.random.default_rng(0).normal(size=(60, 4))
    with pytest.warns(SeparationWarning):
        fit = l0fit(X, X[:, 1] > 0, "binomial")
    assert "separate the outcomes" in prose(fit.summary())
    assert "P>|z|" not in prose(fit.summary())
    with pytest.raises(ValueError, match="no maximum-likelihood fit"):
        _ = fit.pvalues


def test_cox_shows_hazard_ratios_and_concordance():
    X = np.random.default_rng(0).normal(size=(80, 3))
    time = np.random.default_rng(1).exponential(np.exp(-X[:, 0]))
    fit = l0fit(X, np.column_stack([time, np.ones(80)]), "cox", size=1)
    agreeing = np.mean((X[:, None, 0] > X[:, 0])[time[:, None] < time])
    assert f"Concordance: {agreeing:.5g}" in prose(fit.summary())
    figures = np.exp([fit.params["x0"], *fit.conf_int().loc["x0"]])
    assert " ".join(f"{figure:.4f}" for figure in figures) in prose(fit.summary())


def test_names_stay_text_in_a_terminal(odd_names):
    assert NAMES[0] in odd_names.as_text()
    assert r"two\nlines\x1b[31m" in odd_names.as_text()


def test_names_stay_text_in_html(odd_names):
    page = ElementTree.fromstring(odd_names._repr_html_())
    assert {element.tag for element in page.iter()} == {"div", "table", "caption", "tr", "th", "td", "p"}
    assert {cell.text for cell in page.iter("th")} >= set(NAMES[:-1])


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="pdflatex is not installed")
def test_the_latex_compiles(odd_names, tmp_path):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 60))).rename(columns={0: "A long [name] " * 6})
    large = l0fit(X, np.arange(90), size=60).summary()
    body = odd_names.as_latex() + large.as_latex()
    source = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "summary.tex").write_text(source, encoding="ascii")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape", "summary.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert run.returncode == 0, run.stdout
    assert "Overfull" not in run.stdout
