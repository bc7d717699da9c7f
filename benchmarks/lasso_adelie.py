"""adelie's side of the lasso race. It needs NumPy 1, so `races.py` runs this in another environment."""

import sys
from pathlib import Path

from timing import best_time  # isort: skip
import adelie
import numpy as np

folder, family = Path(sys.argv[1]), sys.argv[2]
y, alphas = np.fromfile(folder / "y"), np.fromfile(folder / "alphas")
X = np.fromfile(folder / "X").reshape(-1, len(y)).T


def path():
    loss = getattr(adelie.glm, family)(y)
    return adelie.grpnet(X, loss, lmda_path=alphas, early_exit=False, progress_bar=False, n_threads=1)


seconds, state = best_time(path, budget=float(sys.argv[3]))
np.column_stack([state.intercepts, state.betas.toarray()]).tofile(folder / "coefs")
print(seconds)
