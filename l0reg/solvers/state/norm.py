"""The largest eigenvalue of Z'WZ / N, which sets a gradient method's first step."""

import numpy as np

from l0reg.solvers.state.operator import Operator
from l0reg.utils.arrays import Floats


def largest_eigenvalue(columns: Operator, share: Floats, steps: int) -> float:
    """By `steps` steps of Lanczos's method, of two products each. It errs on the low side."""
    root = np.sqrt(share)
    vector = np.random.default_rng(0).standard_normal(columns.n) * root
    basis, images = [], []
    for _ in range(min(steps, columns.n)):
        basis.append(vector / np.linalg.norm(vector))
        images.append(root * columns.forward(columns.backward((root * basis[-1])[None]))[0])
        known = np.array(basis)
        vector = images[-1] - (known @ images[-1]) @ known
        vector -= (known @ vector) @ known
        if np.linalg.norm(vector) <= 1e-8 * np.linalg.norm(images[-1]):
            break
    return float(np.linalg.eigvalsh(np.array(basis) @ np.array(images).T)[-1])
