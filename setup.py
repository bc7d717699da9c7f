"""Builds the Cython kernels.

L0REG_CHECKED=1 turns on bounds checks and AddressSanitizer. L0REG_NO_VECTORS=1 builds the code that is
meant for compilers without GNU C's vector types.
"""

import os
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

CHECKED = os.environ.get("L0REG_CHECKED") == "1"
NO_VECTORS = os.environ.get("L0REG_NO_VECTORS") == "1"
# One copy of Cython's memoryview code for all kernels: the build takes a third of the time.
SHARED = "l0reg.kernels._shared"
# setuptools compares only dates, so it would take the objects of one kind of build for those of another.
BUILD = "build" + "/checked" * CHECKED + "/no-vectors" * NO_VECTORS
GENERATED = f"{BUILD}/cython"

if sys.platform == "win32":
    compile_flags, link_flags = ["/O2"], []
elif CHECKED:
    link_flags = ["-fsanitize=address"]
    compile_flags = ["-O1", "-g", "-fno-omit-frame-pointer", *link_flags]
else:
    # The last two let loops with a division or a comparison vectorise. Neither changes a result.
    compile_flags, link_flags = ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"], []


def extension(name: str, source: str) -> Extension:
    macros = [("L0REG_NO_VECTORS", None)] if NO_VECTORS else []
    return Extension(
        name, [source], define_macros=macros, extra_compile_args=compile_flags, extra_link_args=link_flags
    )


kernels = [
    extension(".".join(path.with_suffix("").parts), path.as_posix())
    for path in sorted(Path("l0reg").rglob("*.pyx"))
]
Path(GENERATED).mkdir(parents=True, exist_ok=True)

setup(
    packages=[*find_packages(include=["l0reg*"]), "l0reg.datasets.data"],
    package_dir={"l0reg.datasets.data": "data"},
    package_data={"": ["*.pyi", "py.typed"], "l0reg.datasets.data": ["*"]},
    include_package_data=False,
    ext_modules=cythonize(
        [extension(SHARED, f"{GENERATED}/_shared.c"), *kernels],
        build_dir=GENERATED,
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build": {"build_base": BUILD}, "build_ext": {"parallel": os.cpu_count()}},
)
