# %% [markdown]
# # Large data, and scikit-learn pipelines
#
# Can you search a matrix that you would rather not load, or could not store densely? And can the search be
# one step of a pipeline? The matrices here are modest so that the page runs quickly; the calls are the same
# at any size. [Large data](../docs/large-data.md) and [Performance](../docs/performance.md) have the
# measurements.
#
# ## A file on disk
#
# We write 400 rows of 20,000 columns to a file. Five of the columns matter.

# %%
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from l0reg import datasets, l0fit
from l0reg.sklearn import L0Classifier

data = datasets.simulate(400, 20_000, 5, correlation=0.5)
folder = tempfile.TemporaryDirectory()
file = Path(folder.name, "X.npy")
np.save(file, data.X.astype(np.float32))
print("true columns:", data.support)

# %% [markdown]
# `l0fit` reads a memory-mapped array where it lies, in single or double precision. It standardises as it
# reads, and copies only the columns that it is working on. A Dask array is read a chunk at a time, which
# suits formats that cannot be mapped.

# %%
mapped = np.load(file, mmap_mode="r")
matrices = {"in memory": data.X, "mapped": mapped, "Dask": da.from_array(mapped, chunks=(400, 5000))}
for name, X in matrices.items():
    print(f"{name:10}", l0fit(X, data.y).selected)

del mapped, matrices, X  # Windows cannot remove a file that is still mapped
folder.cleanup()

# %% [markdown]
# The storage does not change the answer.
#
# ## A sparse matrix
#
# Think of 5,000 documents and a vocabulary of 100,000 words, a few common and most rare. Four words decide a
# document's class.

# %%
rng = np.random.default_rng(0)
n, p, length = 5000, 100_000, 60
frequency = 1 / np.arange(10, p + 10)
words = rng.choice(p, n * length, p=frequency / frequency.sum())
counts = sparse.csc_array((np.ones(n * length), (np.repeat(np.arange(n), length), words)), shape=(n, p))
log_odds = counts[:, [5, 20, 50, 100]] @ np.array([1.5, -1.5, 2, -2])
label = log_odds + rng.logistic(size=n) > 0

stored = counts.data.nbytes + counts.indices.nbytes + counts.indptr.nbytes
print(f"{stored / 1e6:.0f} MB as stored, {8 * n * p / 1e6:.0f} MB if dense")
print(l0fit(counts, label, "binomial").params.round(2))

# %% [markdown]
# The four words are found, with about their true coefficients. The matrix is never made dense.
#
# ## In a pipeline
#
# `L0Classifier` and `L0Regressor` are scikit-learn estimators. In a pipeline the selection is repeated inside
# each fold, as an honest score requires. The Wisconsin breast cancer data (Wolberg, Street and Mangasarian)
# has 30 measurements of cell nuclei; with their squares and products that makes 495 candidates.

# %%
X, y = load_breast_cancer(return_X_y=True, as_frame=True)


def pipeline(model):
    steps = StandardScaler(), PolynomialFeatures(2, include_bias=False), model
    return make_pipeline(*steps).set_output(transform="pandas")


models = {"L0Classifier": L0Classifier(), "LogisticRegression": LogisticRegression(max_iter=1000)}
rows = {}
for name, model in models.items():
    folds = cross_validate(pipeline(model), X, y, return_estimator=True)
    used = [np.count_nonzero(fitted[-1].coef_) for fitted in folds["estimator"]]
    rows[name] = {"accuracy": folds["test_score"].mean(), "columns": np.mean(used)}
print(pd.DataFrame(rows).T.round(3))

# %% [markdown]
# A handful of columns comes close to a ridge on all of them. `results_` is the usual results object,
# with the names that the pipeline gave the columns.

# %%
fitted = pipeline(L0Classifier()).fit(X, y)
print(fitted[-1].results_.params.round(2))

# %% [markdown]
# Both estimators also have `transform`, which keeps the selected columns, so they can select for another
# model: see [scikit-learn](../docs/sklearn.md#as-a-selector).
