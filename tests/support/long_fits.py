"""Fits that take far longer than anyone waits. Run as a script, it reports each start and each Ctrl-C."""

import signal
import sys
import warnings

import numpy as np
from family_cases import CASES, draw

from l0reg import AG, CV, Exact, SlowKill, l0fit

_THREADED = {"criterion": CV(20), "n_jobs": 3}
#: The family, the rows, the columns and the options.
LONG_FITS = {
    "auto": ("binomial", 1500, 2000, {"max_size": 500}),
    "auto, many short steps in threads": ("cox", 1000, 290, {"max_size": 290, "ridge": 0.01, **_THREADED}),
    "auto, folds in lockstep": ("gaussian", 1000, 9000, {"max_size": 600, "ridge": 0, **_THREADED}),
    "sdarl in threads": ("binomial", 1000, 2000, {"solver": "sdarl", "max_size": 600, **_THREADED}),
    "slow kill": ("poisson", 500, 2000, {"solver": SlowKill(steps=5000), "max_size": 300}),
    "exact": ("gaussian", 200, 90, {"solver": Exact(time_limit=600), "size": 30}),
    "exact in threads": ("binomial", 3000, 90, {"solver": Exact(time_limit=600), "size": 30, **_THREADED}),
    "nspg in threads": (
        "binomial",
        1000,
        2000,
        {"penalty": "l0", "solver": "nspg", "max_size": 600, **_THREADED},
    ),
    "l0 by cd": ("multinomial", 1500, 2000, {"penalty": "l0", "solver": "cd", "max_size": 700}),
    "ista": ("binomial", 1000, 2000, {"penalty": "mcp", "solver": AG(momentum="none"), "max_size": 900}),
    "scad in threads": ("multinomial", 1000, 2000, {"penalty": "scad", "max_size": 900, **_THREADED}),
    "posterior": ("gaussian", 100, 300, {"size": 1, "n_jobs": 1}),
    "posterior in threads": ("binomial", 100, 300, {"size": 1, "n_jobs": 3}),
}


def main(names):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    small = rng.normal(size=(50, 8))
    for name in names:
        case, n, p, options = LONG_FITS[name]
        X = rng.normal(size=(n, p))
        y = draw(case, rng, np.zeros(n))
        try:
            print("started", flush=True)
            fit = l0fit(X, y, CASES[case][0], **options)
            if name.startswith("posterior"):
                fit.posterior(10**9)
            print("finished", flush=True)
        except KeyboardInterrupt:
            print("interrupted", flush=True)
        print(*l0fit(small, small[:, 2] - small[:, 5]).selected, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
