"""Clocks, memory and tables for the benchmarks. Import it before NumPy: it holds BLAS to one thread."""

import argparse
import ctypes
import os
import platform
import re
import time
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"

DOCS = Path(__file__).resolve().parents[1] / "docs"
#: How this run differs from the one that the pages describe. Such a run prints its tables and writes nothing.
DEPARTURES: list[str] = []


def best_time(call: Callable[[], Any], runs: int = 5, budget: float = 2.0) -> tuple[float, Any]:
    """The least wall time of up to `runs` calls, and the last result."""
    seconds: list[float] = []
    while len(seconds) < runs and sum(seconds) < budget:
        start = time.perf_counter()
        result = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def status_bytes(field: str) -> int:
    """A line of Linux's /proc/self/status."""
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def extra_memory(call: Callable[[], Any]) -> int:
    """How far the resident size rises during the call, in bytes (Linux)."""
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse what earlier ones freed
    Path("/proc/self/clear_refs").write_text("5")
    before = status_bytes("VmRSS")
    call()
    return status_bytes("VmHWM") - before


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def machine(*packages: str) -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    from l0reg import __version__  # a tree that is built in place has no package metadata

    others = (f"{package} {version(package)}" for package in ("numpy", "scipy", *packages))
    versions = ", ".join([f"l0reg {__version__}", *others])
    processor = name[1] if name else platform.processor()
    hardware = f"{processor}, {os.cpu_count()} cores, {platform.system()}"
    return f"{hardware}; Python {platform.python_version()}, {versions}."


def options(parser: argparse.ArgumentParser, *selectors: str) -> argparse.Namespace:
    """The command's options. All but `selectors`, which say what to run, depart unless at their defaults."""
    given = parser.parse_args()
    DEPARTURES.extend(
        f"--{name} is not at its default"
        for name, value in vars(given).items()
        if name not in selectors and value != parser.get_default(name)
    )
    return given


def publish(section: str, text: str, page: str = "performance.md") -> None:
    """Print `text`, and put it between the page's two comments that name `section`."""
    print(f"\n{section}\n\n{text}", flush=True)
    if DEPARTURES:
        print(f"\n{page} is left as it is: {'; '.join(dict.fromkeys(DEPARTURES))}.")
        return
    path, start, end = DOCS / page, f"<!-- {section} -->", f"<!-- end {section} -->"
    before, rest = path.read_text().split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}")


def publish_figure(figure: Any, name: str, dpi: int) -> None:
    if not DEPARTURES:
        figure.savefig(DOCS / name, dpi=dpi)
