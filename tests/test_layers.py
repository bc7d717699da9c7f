"""import-linter reads only Python, so the Cython sources are held to its contract here."""

import re
import tomllib

from scripts import ROOT


def test_cython_imports_only_its_own_layer_and_lower_ones():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    (contract,) = settings["tool"]["importlinter"]["contracts"]
    depth = {name: place for place, layer in enumerate(contract["layers"]) for name in layer.split(" | ")}
    imports = {
        (source.relative_to(ROOT / "l0reg").parts[0], imported)
        for source in ROOT.glob("l0reg/**/*.p[yx][xd]")
        for imported in re.findall(r"(?:from|import) l0reg\.(\w+)", source.read_text(encoding="utf-8"))
    }
    assert ("solvers", "kernels") in imports
    assert not [(own, other) for own, other in imports if own != other and depth[other] <= depth[own]]
