"""When a bar shows, and what it counts."""

import io
import logging
import os
import sys
import threading

import numpy as np
import pytest

from l0reg import l0fit
from l0reg.utils import progress
from l0reg.utils.parallel import thread_map

X = np.random.default_rng(0).normal(size=(50, 30))
Y = X[:, 0] + X[::-1, 1]


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        self.written.set()
        return super().write(text)


def test_silence_when_piped_and_a_bar_when_asked(capsys, monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    l0fit(X, Y).stability(2)
    assert capsys.readouterr() == ("", "")
    fit = l0fit(X, Y, progress=True)
    assert "Searching" in capsys.readouterr().err
    fit.inference(3)
    out, err = capsys.readouterr()
    assert (out, "Inference" in err, "0/3" in err, "Searching" in err) == ("", True, True, False)


@pytest.mark.parametrize(("setting", "delay"), [("auto", 1e6), (False, 0)])
def test_silence_in_a_terminal_when_quick_or_unwanted(setting, delay, monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY", delay)
    l0fit(X, Y, progress=setting).inference(2)
    assert sys.stderr.getvalue() == ""


def test_it_appears_during_one_long_step_and_goes_after_an_error(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(progress, "DELAY", 0.01)

    def interrupted():
        with progress.bar("auto", "Working", " steps"):
            bars.append(progress._current.get())
            assert sys.stderr.written.wait(30)
            raise KeyboardInterrupt

    bars = []
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    bars[0].join()
    assert bars[0].finished.is_set()
    assert "Working" in sys.stderr.getvalue()
    assert not sys.stderr.getvalue().split("\r")[-2].strip()


def test_threads_share_a_count_that_leaves_out_hidden_work(capsys):
    def work(_):
        with progress.hidden():
            progress.advance(100)
        progress.advance()

    with progress.bar(True, "Working", " steps", 40):
        thread_map(work, range(40), 2)
        assert progress._current.get().shown.n == 40


@pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
def test_a_real_terminal_gets_a_bar(monkeypatch):
    import termios

    reader, writer = os.openpty()
    termios.tcsetwinsize(writer, (24, 80))
    os.set_blocking(reader, False)
    monkeypatch.setattr(progress, "DELAY", 0)
    with open(writer, "w") as terminal, open(reader, "rb", buffering=0) as screen:
        monkeypatch.setattr(sys, "stderr", terminal)
        l0fit(X, Y)
        assert b"Searching" in screen.read(4096)


def test_a_program_without_stderr_still_fits(monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    assert l0fit(X, Y, progress=True).selected == l0fit(X, Y).selected == ["x0"]


def test_solver_detail_goes_to_logging(caplog):
    with caplog.at_level(logging.DEBUG, "l0reg"):
        l0fit(X, Y)
    assert "Reached size" in caplog.text
