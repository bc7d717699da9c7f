"""The manual's examples run, its links lead somewhere, and the reference is current."""

import doctest
import re
from urllib.parse import unquote

import pytest
from scripts import ROOT, load_script, sandbox  # noqa: F401

make_reference = load_script("docs/make_reference.py")

MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, *sorted(ROOT.glob("vignettes/*.md")), ROOT / "data/README.md"]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PUBLIC = dict(make_reference.public_objects())


def relative(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """Each Python block, padded so that a traceback gives the page's line numbers."""
    text = page.read_text(encoding="utf-8")
    return ["\n" * text.count("\n", 0, m.start(2)) + m[2] for m in FENCE.finditer(text) if m[1] == "python"]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.usefixtures("sandbox")
@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
@pytest.mark.parametrize("page", [page for page in MANUAL if examples(page)], ids=relative)
def test_examples_run(page):
    blocks, namespace = examples(page), {"__name__": "__main__"}
    assert len(blocks) == page.read_text(encoding="utf-8").count("```python"), (
        "a block is indented or unclosed"
    )
    for block in blocks:
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.usefixtures("sandbox")
@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
def test_docstring_examples_give_their_output():
    runner = doctest.DocTestRunner(verbose=False)
    for name, value in PUBLIC.items():
        for test in doctest.DocTestFinder().find(value, name):
            runner.run(test)
    assert runner.tries > 0
    assert runner.failures == 0


@pytest.mark.parametrize("page", PAGES, ids=relative)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        file, _, anchor = unquote(link).partition("#")
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_public_name_has_a_docstring():
    named = PUBLIC | {
        f"{name}.{key}": member
        for name, value in PUBLIC.items()
        for key, member in make_reference.members(value)
    }
    # A dataclass without a docstring is given its signature as one.
    missing = [
        name
        for name, value in named.items()
        if not value.__doc__ or value.__doc__.startswith(name.rpartition(".")[2] + "(")
    ]
    assert "l0reg.L0Results.predict" in named
    assert not missing


def test_the_reference_is_current():
    assert make_reference.PAGE.read_text(encoding="utf-8") == make_reference.reference(), (
        "run `make reference`"
    )
