"""Rewrites the tables of docs/large-data.md. Linux only.

    python benchmarks/large_data.py [sparse] [mapped] [cluster] [factor]

Files of up to 8 GB are written to the temporary folder (set TMPDIR to move it) and deleted afterwards.
"""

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


def sparse(folder, n=50_000, p=1_000_000, entries=25_000_000):
    """Word counts by Zipf's law, with the signal in 50 of the 2,000 commonest words."""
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
    cases = [{"size": 50}, {}]
    rows = [apart(fit_words, folder, y, planted, {"family": "binomial", **case}) for case in cases]
    size = megabytes(X.data.nbytes + X.indices.nbytes)
    return f"{table(HEADER, rows)}\n\nX has {X.nnz:,} entries in CSR form, and its {size} are in the peak."


def fit_genotypes(folder, y, planted, options):
    return measure(np.load(folder / "X.npy", mmap_mode="r"), y, planted, DenseDesign, options)[0]


def mapped(folder, n=2000, p=1_000_000):
    """Independent genotypes with allele frequencies from 5% to 50%. Ten explain half the variance."""
    rng = np.random.default_rng(0)
    X = np.lib.format.open_memmap(folder / "X.npy", "w+", np.int8, (n, p))
    threshold = rng.integers(13, 129, p, np.uint8)
    for row in X:
        row[:] = (rng.integers(256, size=(2, p), dtype=np.uint8) < threshold).sum(axis=0, dtype=np.int8)
    X.flush()
    planted = rng.choice(p, 10, replace=False)
    signal = X[:, planted].astype(float)
    y = signal / signal.std(axis=0) @ signs(rng, 10) / np.sqrt(10) + rng.standard_normal(n)
    cases = [{"size": 10}, {}, {"criterion": "cv"}]
    return table(HEADER, [apart(fit_genotypes, folder, y, planted, case) for case in cases])


def cluster(folder, n=20_000, p=100_000):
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

    rng = np.random.default_rng(0)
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
        before = received()
        row, tally = measure(X, y, planted, DaskDesign, {"size": range(1, 31)})
        row += map(megabytes, (tally["sent"], tally["returned"], received() - before))
        peak = max(client.run(status_bytes, "VmHWM").values())
    header = [*HEADER, "Operands", "Results", "All traffic"]
    return (
        f"{table(header, [row])}\n\nPeak memory is the client's. No worker rose above {megabytes(peak)}. "
        '"All traffic" is every byte on the loopback interface, `predict` included.'
    )


def fit_factor(family, effect, options, n=30_000, levels=3000):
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


def factor(folder):
    cases = [("gaussian", 0, {}), ("gaussian", 4, {}), ("gaussian", 4, {"criterion": "cv"})]
    cases += [("poisson", 4, {}), ("binomial", 0, {}), ("binomial", 2, {"keep": ["zip"]})]
    header = ["Family", "`zip` matters", "Options", "Time", "Peak memory", "Selected"]
    return table(header, [apart(fit_factor, *case) for case in cases])


SECTIONS = {section.__name__: section for section in (sparse, mapped, cluster, factor)}

if __name__ == "__main__":
    for name in sys.argv[1:] or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            timing.publish("large-data.md", name, SECTIONS[name](Path(scratch)))
    timing.publish("large-data.md", "machine", timing.machine("dask"))
