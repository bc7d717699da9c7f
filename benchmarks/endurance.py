"""How soon Ctrl-C stops each kind of long fit, and whether memory stays flat over 2,000 fits. Linux only.

python benchmarks/endurance.py [interrupts] [memory]
"""

import gc
import resource
import signal
import subprocess
import sys
import time
import warnings
from itertools import cycle, islice, product
from pathlib import Path

import numpy as np

from l0reg import CV, l0fit

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import long_fits

WAITS = (0.4, 1.5)  # seconds into the fit


def interrupts() -> None:
    names = [name for name in long_fits.LONG_FITS for _ in WAITS]
    with subprocess.Popen([sys.executable, long_fits.__file__, *names], stdout=subprocess.PIPE) as child:
        for name in long_fits.LONG_FITS:
            delays = []
            for wait in WAITS:
                child.stdout.readline()
                time.sleep(wait)
                sent = time.perf_counter()
                child.send_signal(signal.SIGINT)
                if child.stdout.readline() != b"interrupted\n":
                    raise RuntimeError(f"{name} was not interrupted")
                delays.append(time.perf_counter() - sent)
                child.stdout.readline()
            print(f"{name:36} stopped within {max(delays):.2f} s", flush=True)


def memory() -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 10))
    eta = X[:, 0] - X[:, 1] + rng.normal(size=80)
    responses = {"gaussian": eta, "binomial": eta > 0, "poisson": rng.poisson(np.exp(eta / 2))}
    methods = [
        {},
        {"criterion": CV(3)},
        *({"solver": solver, "size": 3} for solver in ("sdarl", "slowkill", "exact")),
        *({"penalty": "l0", "solver": solver} for solver in ("auto", "nspg+cd")),
        *({"penalty": "mcp", "solver": solver, "alpha": 0.1} for solver in ("auto", "ag")),
    ]
    for count, (family, options) in enumerate(islice(cycle(product(responses, methods)), 2000), 1):
        fit = l0fit(X, responses[family], family, **options)
        fit.predict(X)
        if count in (100, 500, 1000, 2000):
            gc.collect()
            resident = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
            print(f"after {count:4} fits: {resident / 2**20:.1f} MB resident", flush=True)


if __name__ == "__main__":
    for part in (interrupts, memory):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
