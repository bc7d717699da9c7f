"""Write reference.md from the public docstrings and signatures: ``python docs/make_reference.py``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import l0reg
import l0reg.sklearn

PAGE = Path(__file__).with_name("reference.md")
MODULES = (l0reg, l0reg.datasets, l0reg.sklearn)

# A name's section follows from the module that defines it.
SECTIONS = {
    "Fitting": ("l0reg.api",),
    "Results": ("l0reg", "l0reg.results"),
    "Criteria": ("l0reg.options.criteria",),
    "Penalties and solvers": ("l0reg.options.penalised", "l0reg.options.subset"),
    "Shapes": ("l0reg.options.shapes",),
    "Genetic data": ("l0reg.sumstats", "l0reg.datasets.plink", "l0reg.inputs.genotypes"),
    "Warnings": ("l0reg.exceptions",),
    "Data sets": ("l0reg.datasets",),
    "scikit-learn": ("l0reg.sklearn",),
}
LISTS = ("Parameters", "Attributes", "Returns", "Raises", "Warns", "See Also")
RETURNED_ONLY = (l0reg.L0Results, l0reg.Posterior, l0reg.Validation)
RETURNED_ONLY += (l0reg.datasets.Simulation, l0reg.datasets.Plink, l0reg.datasets.Genotypes)


def public_objects() -> Iterator[tuple[str, Any]]:
    """Each public function and class, with the name that it is imported by."""
    for module in MODULES:
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def members(owner: Any) -> Iterator[tuple[str, Any]]:
    """A class's own public methods and properties. Those of an options object serve the solvers only."""
    if inspect.isclass(owner) and not owner.__module__.startswith("l0reg.options"):
        for name, value in vars(owner).items():
            # scikit-learn adds set_fit_request and its kin, which are neither of these.
            if not name.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                yield name, value


def section_of(value: Any) -> str:
    module = value.__module__
    package = ".".join(module.split(".")[:2])
    for title, modules in SECTIONS.items():
        if module in modules or package in modules:
            return title
    raise LookupError(f"Add {module} to SECTIONS.")


def place(value: Any) -> tuple[str, int]:
    """Names appear in the order of their source."""
    return value.__module__, list(vars(inspect.getmodule(value))).index(value.__name__)


def call(name: str, function: Any) -> str:
    """The signature, without the annotations that the docstring puts into words."""
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    signature = inspect.Signature([p for p in bare if p.name != "self"])
    text = f"{name}{signature}".replace("'", '"')
    return "```text\n" + textwrap.fill(text, 100, subsequent_indent="    ") + "\n```"


def inline(text: str) -> str:
    """One line of Markdown, since a wrapped formula can begin a list. Stars and angle brackets stay text."""
    pieces = " ".join(text.replace("``", "`").split()).split("`")
    pieces[::2] = [re.sub(r"([*<])", r"\\\1", piece) for piece in pieces[::2]]
    return "`".join(pieces)


def prose(text: str) -> Iterator[str]:
    for block in re.split(r"\n\s*\n", text.strip("\n")):
        if block.startswith(">>>"):
            yield f"```pycon\n{block}\n```"
        elif block.startswith(" "):
            yield f"```text\n{textwrap.dedent(block)}\n```"
        elif block:
            yield re.sub(r"\s*::$", ":", inline(block))


def entries(title: str, text: str) -> str:
    """A numpydoc list, in which an entry is an unindented line and the indented lines below it."""
    items = []
    for entry in re.split(r"\n(?=\S)", text.strip()):
        head, _, description = entry.partition("\n")
        names, _, kind = head.partition(" : ")
        if title == "See Also":
            kind, description = "", kind
        named = title not in ("Returns", "Raises", "Warns")
        label = ", ".join(f"`{name}`" for name in names.split(", ")) if named else names
        line = label + (f" ({kind})" if kind else "") + (f": {description}" if description.strip() else "")
        items.append(f"- {inline(line)}")
    return "\n".join(items)


def described(value: Any) -> Iterator[str]:
    opening, *rest = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(value) or "", flags=re.MULTILINE)
    yield from prose(opening)
    for title, text in zip(rest[::2], rest[1::2], strict=True):
        yield f"**{title}**"
        yield from [entries(title, text)] if title in LISTS else prose(text)


def documented(path: str, value: Any) -> Iterator[str]:
    name = value.__name__
    yield f"### {name}"
    if value not in RETURNED_ONLY and section_of(value) != "Warnings":
        yield call(path, value)
    yield from described(value)
    properties = [(key, member) for key, member in members(value) if isinstance(member, property)]
    if properties:
        rows = [(key, inline(member.__doc__ or "").replace("|", r"\|")) for key, member in properties]
        yield "\n".join(
            ["| Property | Meaning |", "|---|---|", *(f"| `{key}` | {doc} |" for key, doc in rows)]
        )
    for key, member in members(value):
        if not isinstance(member, property):
            yield from (f"#### {name}.{key}", call(key, member), *described(member))


def reference() -> str:
    """The whole page."""
    contents, body = ["| Section | Names |", "|---|---|"], []
    objects = sorted(public_objects(), key=lambda item: place(item[1]))
    for title in SECTIONS:
        section = [(path, value) for path, value in objects if section_of(value) == title]
        links = ", ".join(f"[`{value.__name__}`](#{value.__name__.lower()})" for _, value in section)
        contents.append(f"| {title} | {links} |")
        body += [f"## {title}", *(block for item in section for block in documented(*item))]
    notice = "<!-- Written by make_reference.py. Edit the docstrings, and run `make reference`. -->"
    return "\n\n".join([notice, "# Reference", "\n".join(contents), *body]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
