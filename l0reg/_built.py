"""A clear error if the package is imported from sources that were never compiled."""

import os
from importlib.machinery import EXTENSION_SUFFIXES

_PACKAGE = os.path.dirname(__file__)
_KERNEL = os.path.join(_PACKAGE, "families", "loss")

if os.path.exists(_KERNEL + ".pyx") and not any(os.path.exists(_KERNEL + end) for end in EXTENSION_SUFFIXES):
    raise ImportError(
        f"Python found l0reg's source folder, {_PACKAGE}, which is not built for this Python. In a clone, "
        "that folder hides the installed package. Start Python in another directory, or build the clone in "
        "place with: pip install -e ."
    )
