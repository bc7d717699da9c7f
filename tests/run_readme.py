"""Run the README's examples in an empty folder, against an installed l0reg and without pytest."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

import l0reg

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    assert Path(l0reg.__file__).parent != ROOT / "l0reg", "this is the checkout, not an installed copy"
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    examples = re.findall(r"^```python\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)
    assert examples
    os.environ["MPLBACKEND"] = "Agg"
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(examples), {"__name__": "__main__"})
