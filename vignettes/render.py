"""Write each vignette as Markdown, with its output: ``python vignettes/render.py [scripts]``."""

import contextlib
import io
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Any

import jupytext
import matplotlib.pyplot as plt
import pandas as pd
from PIL import Image

HERE = Path(__file__).resolve().parent
SCRIPTS = sorted(HERE.glob("[0-9]*.py"), key=lambda script: int(script.name.partition("_")[0]))
TABLES = ("display.width", 110, "display.max_columns", 20, "display.max_colwidth", 70)


def run_cell(source: str, namespace: dict[str, Any]) -> str:
    """What the cell prints, after the warnings that it raises."""
    code = compile(source, "<cell>", "exec")
    with warnings.catch_warnings(record=True) as raised, contextlib.redirect_stdout(io.StringIO()) as printed:
        warnings.simplefilter("always")
        exec(code, namespace)
    # Python's own format would name this machine's files.
    notes = dict.fromkeys(textwrap.fill(f"{w.category.__name__}: {w.message}", 100) for w in raised)
    lines = "\n".join([*notes, printed.getvalue()]).splitlines()
    return "\n".join(line.rstrip() for line in lines).strip("\n")


def save_figure(figure: Any, path: Path) -> None:
    """A palette keeps the file small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90)
    path.parent.mkdir(exist_ok=True)
    Image.open(buffer).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def render(script: Path, folder: Path, namespace: dict[str, Any]) -> Path:
    """Write the script's page and figures into `folder`. A cell's ``alt`` describes its figure."""
    plt.switch_backend("Agg")
    parts, figures = [f"<!-- Written by render.py from {script.name}. Edit that file. -->"], 0
    with pd.option_context(*TABLES):
        for cell in jupytext.read(script, fmt="py:percent").cells:
            if cell.cell_type == "markdown":
                parts.append(cell.source)
                continue
            parts.append(f"```python\n{cell.source}\n```")
            if output := run_cell(cell.source, namespace):
                parts.append(f"```text\n{output}\n```")
            for number in plt.get_fignums():
                figures += 1
                name = f"figures/{script.stem}_{figures}.png"
                save_figure(plt.figure(number), folder / name)
                parts.append(f"![{cell.metadata['alt']}]({name})")
            plt.close("all")
    page = folder / f"{script.stem}.md"
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page


if __name__ == "__main__":
    for script in map(Path, sys.argv[1:] or SCRIPTS):
        try:
            print("Wrote", render(script, HERE, {}).name)
        except SystemExit as reason:
            print(f"Left the page of {script.name} as it was. {reason}")
