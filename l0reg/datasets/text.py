"""Lines of text from a file whose compression and encoding are known only by its content."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

LONGEST_LINE = 1 << 27  # characters

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_UNSUPPORTED = {b"PK\x03\x04": "a zip archive or a workbook", b"\x28\xb5\x2f\xfd": "compressed with zstd"}
# UTF-32's mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, the zero bytes of the first two ASCII characters tell the width and the byte order.
_ZERO_BYTES = {(1, 3): "utf-16-le", (0, 2): "utf-16-be", (1, 2, 3): "utf-32-le", (0, 1, 2): "utf-32-be"}


def numbered_lines(path: str) -> Iterator[tuple[int, str]]:
    """Each line with its number, from 1. Bytes that cannot be decoded become U+FFFD."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        try:
            # Twice, because a web server may compress a file that is compressed already.
            for _ in range(2):
                if module := _lookup(_COMPRESSIONS, stream.peek(8)):
                    stream = stack.enter_context(module.open(stream))
            head = stream.peek(8)[:8]
            if kind := _lookup(_UNSUPPORTED, head):
                raise ValueError(f"{path} is {kind}. Give the text file, plain or under gzip, bzip2 or xz.")
            zeros = tuple(i for i, byte in enumerate(head[:4]) if byte == 0)
            encoding = _lookup(_MARKS, head) or _ZERO_BYTES.get(zeros, "utf-8")
            text = stack.enter_context(io.TextIOWrapper(stream, encoding, errors="replace"))
            for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE + 1), ""), 1):
                if len(line) > LONGEST_LINE:
                    raise ValueError(f"{path}, line {number}: it is over {LONGEST_LINE:,} characters long.")
                yield number, line
        except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
            if isinstance(error, OSError) and error.errno is not None:
                raise
            raise ValueError(f"{path} is damaged or cut short: {error}") from None


def _lookup(table: dict[bytes, Any], head: bytes) -> Any:
    return next((value for start, value in table.items() if head.startswith(start)), None)
