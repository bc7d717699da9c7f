"""A benchmark rewrites a page only when it is run as the page describes."""

import argparse
import os
import sys
from unittest import mock

import pytest
from scripts import load_script

PAGE = "before\n<!-- race -->\n{}\n<!-- end race -->\nafter\n"


@pytest.mark.parametrize(
    ("words", "table"),
    [(["sets"], "new"), (["speed", "--draws", "20"], "new"), (["sets", "--draws", "2"], "old")],
)
def test_other_settings_leave_the_page_alone(words, table, tmp_path, monkeypatch):
    with mock.patch.dict(os.environ):  # the script sets the number of BLAS threads
        timing = load_script("benchmarks/timing.py")
    timing.DOCS, page = tmp_path, tmp_path / "performance.md"
    page.write_text(PAGE.format("old"))
    parser = argparse.ArgumentParser()
    parser.add_argument("task")
    parser.add_argument("--draws", type=int, default=20)
    monkeypatch.setattr(sys, "argv", ["posterior.py", *words])

    timing.options(parser, "task")
    timing.publish("race", "new")
    assert page.read_text() == PAGE.format(table)
