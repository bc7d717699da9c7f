"""The default search on the bundled tables, against brute force and the best subsets known."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from transcriptions import newton, with_intercept

from l0reg import Auto, l0fit
from l0reg.datasets import load_hitters, load_khan

pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")

# By `Thorough(effort=2)` or more. A gene is regressed on the others; a class on all, with a ridge of 0.01.
BEST_KNOWN = {
    "G0187": [[509, 1799], [509, 1799, 1959], [353, 509, 661, 1799], [509, 963, 1109, 1795, 1799]],
    "G0509": [[187, 447], [187, 447, 1208], [187, 377, 957, 1630], [187, 341, 1242, 1589, 1630]],
    "G2046": [[554, 2146], [372, 554, 2146], [554, 1075, 2038, 2146], [554, 600, 1075, 2038, 2146]],
    "EWS": [[1954, 2050], [246, 1954, 2050], [246, 1389, 1954, 2050]],
    "NB": [[255, 842], [255, 842, 1343], [255, 695, 842, 1091]],
    "RMS": [[509, 1955], [1003, 1105, 1955], [1003, 1055, 1105, 1955]],
}


@pytest.mark.parametrize("as_path", [False, True])
def test_it_reaches_most_of_the_best_known_subsets_of_genes(as_path):
    genes, ratios = load_khan(), []
    tumour = genes.pop("y")
    for name, subsets in BEST_KNOWN.items():
        X, y, family, ridge = genes, (tumour == name).astype(float), "binomial", 0.01
        if name in genes:
            X, y, family, ridge = genes.drop(columns=name), genes[name], "gaussian", 0.0
        for best in subsets:
            sizes = range(7) if as_path else len(best)
            found = l0fit(X, y, family, size=sizes, ridge=ridge).at(size=len(best)).selected
            ours, known = (
                newton(family, with_intercept(X[names].to_numpy()), y.to_numpy(), ridge)[1]
                for names in (found, [f"G{number:04}" for number in best])
            )
            ratios.append(ours / known)
    assert np.mean(np.less(ratios, 1 + 1e-7)) >= 0.85
    assert max(ratios) < 1.1


@pytest.mark.parametrize("size", [2, 3, 4, 5, 6])
def test_it_finds_the_best_subset_of_the_hitters_without_a_proof(size):
    table = load_hitters().dropna()
    y, X = np.log(table.pop("Salary")), pd.get_dummies(table, drop_first=True, dtype=float)
    Z, centred = with_intercept(X.to_numpy(float))[:, 1:], (y - y.mean()).to_numpy()
    subsets = np.array(list(combinations(range(X.shape[1]), size)))
    cross = (Z.T @ centred)[subsets, None]
    explained = np.linalg.solve((Z.T @ Z)[subsets[:, :, None], subsets[:, None, :]], cross) * cross
    best = subsets[explained.sum(axis=(1, 2)).argmax()]
    assert l0fit(X, y, size=size, solver=Auto(prove=False)).selected == X.columns[best].tolist()
