"""The library as a guest in a process: Ctrl-C, threads, forks and scarce memory."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import long_fits
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from l0reg import CV, l0fit
from l0reg.utils.parallel import thread_map

_HUNG = 120  # seconds; only so that a failure ends
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and fork")
capped = pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="needs a cap on the address space, which AddressSanitizer cannot run under",
)


@posix
def test_ctrl_c_stops_every_kind_of_fit_and_the_next_one_works():
    command = [sys.executable, long_fits.__file__, *long_fits.LONG_FITS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        watchdog = threading.Timer(_HUNG, child.kill)
        watchdog.start()
        try:
            for name in long_fits.LONG_FITS:
                assert child.stdout.readline() == "started\n", name
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "interrupted\n", name
                assert child.stdout.readline() == "x2 x5\n", name
            assert child.wait() == 0
        finally:
            watchdog.cancel()
            child.kill()


def coefficients(job):
    rng = np.random.default_rng(job)
    X = rng.normal(size=(100, 2700))
    eta = 2 * X[:, 3] - X[:, 7] + rng.normal(size=100)
    family, y = ("binomial", eta > 0) if job % 2 else ("gaussian", eta)
    penalty = ("subset", "l0", "mcp")[job % 3]
    return l0fit(X, y, family, penalty=penalty, max_size=4, criterion=CV(3), n_jobs=2).coef.tolist()


@pytest.fixture(scope="module")
def serial():
    return [coefficients(job) for job in range(6)]


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
def test_fits_in_several_threads_equal_serial_ones_and_restore_blas(serial):
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(coefficients, range(6))) == serial
        assert threadpool_info() == before


@posix
@pytest.mark.filterwarnings("ignore::l0reg.L0Warning", "ignore:.*fork")
def test_fits_after_a_fork_equal_serial_ones(serial):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map_async(coefficients, range(6)).get(_HUNG) == serial


_UNDER_A_CAP = """
import resource
import numpy as np, pandas as pd
from l0reg import datasets, l0fit, l0glm

rng = np.random.default_rng(0)
small = pd.DataFrame(rng.normal(size=(50, 8))).add_prefix("x").eval("y = x2 - x5")
wide = pd.DataFrame(rng.normal(size=(20, 20_001))).add_prefix("x")
l0glm("y ~ .", small)
l0glm("x0 ~ .", wide, size=1)
datasets.read_libsvm("plain.txt")
with open("/proc/self/statm") as status:
    used = int(status.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
for call in CALLS:
    try:
        print("returned", eval(call))
    except (MemoryError, ValueError) as error:
        print("MemoryError" if isinstance(error, MemoryError) else "ValueError", repr(str(error)))
print(*l0glm("y ~ .", small).selected)
"""


@capped
def test_under_a_cap_on_memory_errors_are_clear_and_the_next_fit_works(tmp_path):
    (tmp_path / "plain.txt").write_text("1 1:1\n")
    (tmp_path / "huge.txt").write_text("1 2000000000:1\n")
    expected = {
        "l0fit(wide, wide.x0, groups=[0] * 20_001, ridge=1, size=1, n_jobs=1)": ("ValueError", "too many"),
        "l0fit(wide, wide.x0, size=20_000, ridge=1, solver='sdarl', n_jobs=1)": (
            "MemoryError",
            "l0reg could not",
        ),
        "l0glm('x0 ~ .^2', wide)": ("ValueError", "limits"),
        "l0glm('y ~ ' + '(' * 5000 + 'x1' + ')' * 5000, small)": ("ValueError", "nest"),
        "datasets.read_libsvm('huge.txt')": ("ValueError", "limit"),
    }
    script = f"CALLS = {list(expected)!r}\n{_UNDER_A_CAP}"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=_HUNG
    )
    assert done.returncode == 0, done.stderr
    *lines, last = done.stdout.splitlines()
    for line, (kind, words) in zip(lines, expected.values(), strict=True):
        assert line.startswith(kind)
        assert words in line
    assert last == "x2 x5"


def test_threads_leave_no_callback_in_which_a_ctrl_c_would_be_discarded():
    called = set()
    sys.setprofile(lambda frame, *_: called.add(os.path.basename(frame.f_code.co_filename)))
    try:
        assert thread_map(abs, [-1, -2, -3], 3) == [1, 2, 3]
    finally:
        sys.setprofile(None)
    assert "parallel.py" in called
    assert "_weakrefset.py" not in called
