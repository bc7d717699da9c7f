"""Time, memory and passes on sparse, memory-mapped and Dask data, a wide factor, and three families.

Linux only. Files of up to 8 GB go to the temporary folder (TMPDIR), and are deleted afterwards.
"""

import argparse
import multiprocessing
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import timing  # isort: skip
import numpy as np
import pandas as pd
from scipy import sparse as sp
from scipy.special import expit
from timing import duration, status_bytes, table

from l0reg import l0fit, l0glm
from l0reg.datasets import simulate
from l0reg.design.dense import DenseDesign
from l0reg.design.sparse import SparseDesign

OPERATIONS = ("moments", "crossprod", "times", "columns", "gram")


@contextmanager
def counted(kind, shape):
    """Counts the operations on a design of this shape, and the bytes of their operands and results."""
    tally = Counter()

    def counting(name):
        operation = getattr(kind, name)

        def call(design, operand, *rest):
            if design.shape != shape or not len(operand) or getattr(inside, "busy", False):
                return operation(design, operand, *rest)
            inside.busy = True
            try:
                result = operation(design, operand, *rest)
            finally:
                inside.busy = False
            tally.update(passes=1, gathers=name == "columns", sent=operand.nbytes)
            tally.update(returned=np.asarray(result).nbytes)
            return result

        return call

    inside = threading.local()
    with ExitStack() as stack:
        for name in OPERATIONS:
            stack.enter_context(patch.object(kind, name, counting(name)))
        yield tally


@contextmanager
def watched(read, interval=0.01):
    """Samples `read` on a thread, into the list that it yields."""
    samples, done = [read()], threading.Event()

    def watch():
        while not done.wait(interval):
            samples.append(read())

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield samples
    finally:
        done.set()
        thread.join()


def megabytes(count):
    return f"{count / 1e6:,.0f} MB" if count >= 1e7 else f"{count / 1e6:.1f} MB"


def measure(X, y, planted, kind, options):
    """One fit, then its summary and predictions. Memory is the process's own, without mapped files."""
    warnings.simplefilter("ignore")
    with watched(lambda: status_bytes("RssAnon")) as memory:
        with counted(kind, X.shape) as tally:
            start = time.perf_counter()
            fit = l0fit(X, y, **options)
            seconds = time.perf_counter() - start
        fit.summary()
        fit.predict(X)
    found = len({f"x{j}" for j in planted} & set(fit.selected))
    call = ", ".join(f"{name}={value!r}" for name, value in options.items() if name != "family")
    row = [
        f"`{call}`" if call else "default",
        duration(seconds),
        megabytes(max(memory)),
        f"{tally['passes']} ({tally['gathers']})",
        f"{found} of {len(planted)}",
        len(fit.selected) - found,
    ]
    print(row, file=sys.stderr, flush=True)
    return row, tally


HEADER = ["Options", "Time", "Peak memory", "Passes (gathers)", "Planted found", "Others"]


def apart(function, *arguments):
    """In a new process, so that nothing earlier counts towards its memory."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def signs(rng, count):
    return rng.choice([-1, 1], count)


def fit_words(folder, y, planted, options):
    return measure(sp.load_npz(folder / "X.npz"), y, planted, SparseDesign, options)[0]


def sparse(folder, shrink, cv):
    """Word counts by Zipf's law, with the signal in 50 of the 2,000 commonest words."""
    n, p, entries = 50_000 // shrink, 1_000_000 // shrink, 25_000_000 // shrink**2
    rng = np.random.default_rng(0)
    frequency = 1 / (np.arange(p) + 50.0)
    counts = rng.multinomial(int(1.04 * entries), frequency / frequency.sum())  # some draws coincide
    rows = rng.integers(n, size=counts.sum(), dtype=np.int32)
    X = sp.csc_array((np.ones(len(rows)), rows, np.r_[0, counts.cumsum()].astype(np.int32)), shape=(n, p))
    X.sum_duplicates()
    planted = rng.choice(2000, 50, replace=False)
    signal = X[:, planted].toarray()
    eta = (signal - signal.mean(axis=0)) / signal.std(axis=0) @ (0.3 * signs(rng, 50))
    y = rng.random(n) < expit(eta)
    sp.save_npz(folder / "X.npz", X.tocsr(), compressed=False)
    cases = [{"size": 50}, {}, *cv]
    rows = [apart(fit_words, folder, y, planted, {"family": "binomial", **case}) for case in cases]
    size = megabytes(X.data.nbytes + X.indices.nbytes)
    return f"{table(HEADER, rows)}\n\nX has {X.nnz:,} entries in CSR form, and its {size} are in the peak."


def fit_genotypes(folder, y, planted, options):
    return measure(np.load(folder / "X.npy", mmap_mode="r"), y, planted, DenseDesign, options)[0]


def mapped(folder, shrink, cv):
    """Independent genotypes with allele frequencies from 5% to 50%. Ten explain half the variance."""
    n, p = 2000 // shrink, 1_000_000 // shrink
    rng = np.random.default_rng(0)
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.int8, (n, p))
    threshold = rng.integers(13, 129, p, np.uint8)
    for row in X:
        row[:] = (rng.integers(256, size=(2, p), dtype=np.uint8) < threshold).sum(axis=0, dtype=np.int8)
    X.flush()
    planted = rng.choice(p, 10, replace=False)
    signal = X[:, planted].astype(float)
    y = signal / signal.std(axis=0) @ signs(rng, 10) / np.sqrt(10) + rng.standard_normal(n)
    cases = [{"size": 10}, {}, *cv]
    return table(HEADER, [apart(fit_genotypes, folder, y, planted, case) for case in cases])


def cluster(folder, shrink, cv):
    """Standard normal float32 in 200 files, each a chunk of 2,000 x 5,000."""
    import dask
    import dask.array as da
    from distributed import Client, LocalCluster

    from l0reg.design.chunked import DaskDesign

    def write(chunk, block_id=None):
        np.save(folder / f"{block_id}.npy", chunk)
        return np.zeros((1, 1))

    def read(block_id=None):
        return np.load(folder / f"{block_id}.npy")

    def received():
        """By every socket on loopback: tasks, operands, results, and traffic between the workers."""
        return int(Path("/sys/class/net/lo/statistics/rx_bytes").read_text())

    n, p, rng = 20_000 // shrink, 100_000 // shrink, np.random.default_rng(0)
    workers = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="2GB",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
    )
    with workers, Client(workers) as client:
        source = da.random.default_rng(0).standard_normal((n, p), chunks=(2000, 5000), dtype=np.float32)
        dask.compute(source.map_blocks(write, chunks=(1, 1), meta=np.empty((0, 0))))
        X = da.map_blocks(read, chunks=source.chunks, meta=np.empty((0, 0), np.float32))
        planted = np.sort(rng.choice(p, 20, replace=False))
        y = X[:, planted].compute() @ signs(rng, 20) / np.sqrt(20) + rng.standard_normal(n)
        rows = []
        for case in [{"size": range(1, 31)}, *cv]:
            before = received()
            row, tally = measure(X, y, planted, DaskDesign, case)
            rows.append([*row, *map(megabytes, (tally["sent"], tally["returned"], received() - before))])
        peak = max(client.run(status_bytes, "VmHWM").values())
    header = [*HEADER, "Operands", "Results", "All traffic"]
    return (
        f"{table(header, rows)}\n\nPeak memory is the client's. No worker rose above {megabytes(peak)}. "
        '"All traffic" is every byte on the loopback interface, `predict` included.'
    )


def fit_factor(family, effect, options, n, levels):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((n, 8)), columns=list("abcdefgh"))
    data["zip"] = pd.Categorical(codes := rng.integers(levels, size=n))
    eta = (data.a - data.b + effect * rng.standard_normal(levels)[codes]) / 2
    draws = {
        "gaussian": rng.normal(eta),
        "binomial": rng.random(n) < expit(eta),
        "poisson": rng.poisson(np.exp(eta)),
    }
    data["y"] = draws[family]
    with watched(lambda: status_bytes("RssAnon")) as memory:
        seconds, fit = timing.best_time(lambda: l0glm("y ~ .", data, family, **options), runs=1)
    call = ", ".join(f"{name}={value!r}" for name, value in options.items())
    cells = [f"`{call}`" if call else "default", duration(seconds), megabytes(max(memory))]
    return [family, "yes" if effect else "no", *cells, ", ".join(fit.selected)]


def factor(folder, shrink, cv):
    cases = [("gaussian", 0, {}), ("gaussian", 4, {}), *(("gaussian", 4, case) for case in cv)]
    cases += [("poisson", 4, {}), ("binomial", 0, {}), ("binomial", 2, {"keep": ["zip"]})]
    header = ["Family", "`zip` matters", "Options", "Time", "Peak memory", "Selected"]
    return table(header, [apart(fit_factor, *case, 30_000 // shrink, 3000 // shrink) for case in cases])


def fit_family(family, n, p):
    warnings.simplefilter("ignore")
    data = simulate(n, p, 10, family, correlation=0.5, coef=0.4)
    options = {"strata": np.arange(n) % 20} if family == "cox" else {}
    with watched(lambda: status_bytes("RssAnon")) as memory:
        seconds, fit = timing.best_time(lambda: l0fit(data.X, data.y, family, **options), runs=1)
        fit.summary()
    found = np.count_nonzero(np.asarray(fit.coef)[data.support])
    cells = [megabytes(data.X.nbytes), duration(seconds), megabytes(max(memory) - memory[0])]
    return [
        family + ", 20 strata" * bool(options),
        f"{n:,} x {p:,}",
        *cells,
        f"{found} of 10",
        fit.size - found,
    ]


def families(folder, shrink, cv):
    """The default fit at 1,000 x 10,000, and with ten times the rows or the columns."""
    shapes = [(n // shrink, p // shrink) for n, p in ((1000, 10_000), (10_000, 10_000), (1000, 100_000))]
    rows = [apart(fit_family, family, *shape) for family in ("ordinal", "tweedie", "cox") for shape in shapes]
    return table(["Family", "Shape", "X", "Time", "Extra memory", "Planted found", "Others"], rows)


def main():
    sections = {section.__name__: section for section in (sparse, mapped, cluster, factor, families)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=list(sections), default=list(sections))
    parser.add_argument("--no-cv", action="store_true", help="leave out cross-validation, the longest part")
    parser.add_argument("--shrink", type=int, default=1, help="divide the rows and the columns by this")
    arguments = timing.options(parser, "sections")
    cv = [] if arguments.no_cv else [{"criterion": "cv"}]
    for name in arguments.sections:
        with tempfile.TemporaryDirectory() as scratch:
            text = sections[name](Path(scratch), arguments.shrink, cv)
        timing.publish(f"large {name}", text)
    print(timing.machine("dask"))


if __name__ == "__main__":
    main()
