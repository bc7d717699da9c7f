"""The small real data sets that ship with the package. `data/README.md` gives their sources and licences."""

import gzip
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd


def load_leukemia() -> pd.DataFrame:
    """Golub's leukemia training set: 38 patients and 5000 gene probes.

    Returns
    -------
    DataFrame
        Indexed by sample. `y` is ``"ALL"`` (27 patients) or ``"AML"`` (11, the event in a binomial
        fit). The other columns are Affymetrix probes such as ``X95735_at``: unlogged expression,
        floored at 20. 188 of them are constant.

    Notes
    -----
    This is the filtered version in the nimfa package. ``fetch_libsvm("leu")`` has all 7129 probes.

    References
    ----------
    Golub et al. (1999), "Molecular Classification of Cancer: Class Discovery and Class Prediction by
    Gene Expression Monitoring".
    """
    return _read_expression("leukemia.csv.gz")


def load_khan(subset: Literal["train", "test", "all"] = "train") -> pd.DataFrame:
    """Four kinds of childhood tumour and the log expression of 2308 genes.

    Parameters
    ----------
    subset : {"train", "test", "all"}
        The study's 63 training samples, its 20 test samples, or both.

    Returns
    -------
    DataFrame
        `y` is ``"BL"`` (Burkitt lymphoma), ``"EWS"`` (Ewing sarcoma), ``"NB"`` (neuroblastoma) or
        ``"RMS"`` (rhabdomyosarcoma). The genes are ``G0001`` to ``G2308``.

    References
    ----------
    Khan et al. (2001), "Classification and Diagnostic Prediction of Cancers Using Gene Expression
    Profiling and Artificial Neural Networks".
    """
    if subset not in ("train", "test", "all"):
        raise ValueError(f"subset must be 'train', 'test' or 'all', not {subset!r}.")
    khan = _read_expression("khan.csv.gz")
    return khan if subset == "all" else khan[khan.index.str.startswith(subset)].copy()


def load_hitters() -> pd.DataFrame:
    """The 1986 records and 1987 salaries of 322 baseball players.

    Returns
    -------
    DataFrame
        `Salary`, in thousands of dollars, is missing for 59 players. There are 16 numeric columns (a
        leading ``C`` means a career total) and the factors `League`, `Division` and `NewLeague`.

    References
    ----------
    James, Witten, Hastie, Tibshirani and Taylor, "An Introduction to Statistical Learning".
    """
    factors = dict.fromkeys(["League", "Division", "NewLeague"], "category")
    return pd.read_csv(_locate("hitters.csv")).astype(factors)


def load_brain_cancer() -> pd.DataFrame:
    """The survival of 88 patients with a primary brain tumour.

    Returns
    -------
    DataFrame
        `time` is in months, and `status` is 1 for the 35 deaths. `ki` is the Karnofsky index and `gtv`
        the tumour's volume in cubic centimetres. The factors are `sex`, `diagnosis` (missing once),
        `loc` (location) and `stereo` (the stereotactic method).

    References
    ----------
    Selingerova, Dolezelova, Horova, Katina and Zelinka (2016), "Survival of Patients with Primary
    Brain Tumors: Comparison of Two Statistical Approaches".
    """
    factors = dict.fromkeys(["sex", "diagnosis", "loc", "stereo"], "category")
    return pd.read_csv(_locate("brain_cancer.csv")).astype(factors)


def load_credit() -> pd.DataFrame:
    """4,454 applications for a consumer loan, of which 415 have gaps.

    Returns
    -------
    DataFrame
        `Status` is ``"good"`` or ``"bad"`` (1,254 loans, the event in a binomial fit). `Seniority` is the
        years in the job, `Time` the months of the loan, `Amount` the sum asked for and `Price` that of the
        goods. The other numbers are `Age`, `Expenses`, `Income`, `Assets` and `Debt`, and the factors are
        `Home`, `Marital`, `Records` and `Job`.

    References
    ----------
    Kuhn, "modeldata: Data Sets Useful for Modeling Examples", which has them from Lluís Belanche.
    """
    factors = dict.fromkeys(["Home", "Marital", "Records", "Job"], "category")
    status = pd.CategoricalDtype(["good", "bad"])
    return pd.read_csv(_locate("credit.csv.gz")).astype(factors | {"Status": status})


def _locate(name: str) -> Path:
    here = Path(__file__).parent
    installed, checkout = here / "data" / name, here.parents[1] / "data" / name
    return checkout if checkout.exists() and not installed.exists() else installed


def _read_expression(name: str) -> pd.DataFrame:
    """A sample, its class and its genes on each line. `read_csv` would make a block of each gene."""
    with gzip.open(_locate(name), "rt", encoding="ascii") as file:
        header, *lines = file.read().splitlines()
    samples, classes, values = zip(*(line.split(",", 2) for line in lines), strict=True)
    frame = pd.DataFrame(
        np.loadtxt(values, delimiter=","), pd.Index(samples, name="sample"), header.split(",")[2:], copy=False
    )
    frame.insert(0, "y", pd.Series(classes, frame.index, "category"))
    return frame
