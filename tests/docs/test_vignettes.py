"""The vignettes run, and their pages are those of the scripts as they now stand."""

import os
import re
from pathlib import Path

import pytest
from scripts import ROOT, load_script, sandbox  # noqa: F401

render = load_script("vignettes/render.py")
pytestmark = pytest.mark.usefixtures("sandbox")

# What each vignette's prose concludes, in the variables that it leaves behind.
CLAIMS = {
    "1": lambda v: v["fit"].optimal and any(name.startswith("log(") for name in v["curved"].selected),
    "2": lambda v: all(
        post.credible_sets().empty
        and post.sizes[0] < 0.02
        and v["scores"]["deviance"][name][["the mistake", "posterior", "one list"]].is_monotonic_increasing
        for name, post in v["posteriors"].items()
    ),
    "3": lambda v: v["score"](v["data"], "auto")["false"] == 0 and v["score"](v["data"], "hbic")["false"] > 5,
    "4": lambda v: v["proved"].optimal and min(r["real"] for r in v["rows"] if r["solver"] == "auto") >= 9,
    "5": lambda v: (
        v["visits"].selected == v["costs"].selected == ["lab7", "region", "smoker"]
        and v["grades"].selected == ["wait"]
        and v["survival"].selected == ["diagnosis", *v["within"].selected] == ["diagnosis", "ki"]
        and v["survival"].proportional_hazards()["pvalue"].min() > 0.05
        and v["check"].scores["validated"]["concordance"]
        < v["check"].scores["apparent"]["concordance"] - 0.02
    ),
    "6": lambda v: set(v["table"].query("pvalue < 0.05").index) == {"x0", "x250", "x500", "x750"},
    "7": lambda v: (
        (v["means"]["default"] < 1.2 * v["means"]["oracle"]).all()
        and v["counts"]["8 busy"] == {"auto": [8] * 3, "pic": [9] * 3, "cv": [8] * 3}
    ),
    "8": lambda v: v["rows"]["L0Classifier"]["accuracy"] > 0.94 and v["rows"]["L0Classifier"]["columns"] < 10,
    "9": lambda v: (
        "is.na(Income)" in v["straight"].selected
        and v["scores"].loc[("in folds", "auc"), ["straight", "rules", "curved"]].is_monotonic_increasing
    ),
    "10": lambda v: (
        all(
            sorted(len(set(v["causes"]) & set(terms)) for terms in v[name].credible_sets()["terms"]) == [1, 1]
            for name in ("post", "from_summary", "informed")
        )
        and v["check"].index[v["check"]["flipped"]].tolist() == [v["victim"]]
    ),
}


@pytest.fixture(autouse=True)
def _data_folder(monkeypatch):
    if folder := os.environ.get("L0REG_DATA"):
        monkeypatch.setenv("L0REG_DATA", str(ROOT / Path(folder).expanduser()))


def without_output(page):
    return re.sub(r"```text\n.*?\n```\n+", "", page.read_text(encoding="utf-8"), flags=re.DOTALL).strip()


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
@pytest.mark.parametrize("script", render.SCRIPTS, ids=lambda script: script.stem)
def test_vignette_runs_and_bears_out_its_page(script, tmp_path):
    variables = {}
    try:
        page = render.render(script, tmp_path, variables)
    except SystemExit as reason:
        if "L0REG_DATA" not in str(reason):
            raise
        pytest.skip(str(reason))
    assert CLAIMS[script.name.partition("_")[0]](variables)
    # The last digits of the output vary between platforms, so only the prose, code and figures are compared.
    assert without_output(page) == without_output(script.with_suffix(".md")), "run `make vignettes`"
    assert str(ROOT) not in page.read_text(encoding="utf-8")


def test_without_its_files_the_cancer_vignette_says_how_to_get_them(tmp_path, monkeypatch):
    monkeypatch.delenv("L0REG_DATA", raising=False)
    with pytest.raises(SystemExit, match=r"colon-cancer\.bz2.*L0REG_DATA"):
        render.render(ROOT / "vignettes/2_cancer_genes.py", tmp_path, {})
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("error")
def test_the_demo_fits_one_screen_without_a_warning(capsys):
    demo = load_script("vignettes/demo.py")
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) <= 30
    assert demo.some > 0.95 > demo.leads.max()
    assert demo.averaged.scores["lower"]["auc"] > 0.8


def test_the_index_lists_every_vignette():
    index = (ROOT / "vignettes/README.md").read_text(encoding="utf-8")
    assert re.findall(r"\((\w+)\.md\)", index) == [script.stem for script in render.SCRIPTS]


def test_a_cell_shows_each_warning_once_and_without_its_file():
    source = "import warnings\nfor _ in 'ab': warnings.warn('look')\nprint(' x  ')"
    assert render.run_cell(source, {}) == "UserWarning: look\n x"
