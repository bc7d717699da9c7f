"""What the tests of the manual and the vignettes share."""

import importlib.util
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[2]


def load_script(path):
    """A script of the repository as a module."""
    spec = importlib.util.spec_from_file_location(Path(path).stem, ROOT / path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """An empty working directory, no windows and no downloads."""

    def refuse(*args, **kwargs):
        pytest.fail("an example tried to download")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pooch.retrieve", refuse)
    monkeypatch.setattr("urllib.request.OpenerDirector.open", refuse)
    plt.switch_backend("Agg")
    yield tmp_path
    plt.close("all")
