"""Reads text files as editors and Windows save them."""

import codecs
from pathlib import Path

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, kind: str, fallback: str | None = None) -> str:
    """UTF-8 with or without a mark, or UTF-16 or -32, with any line ends.

    A code page cannot be told from the file, so other text is refused unless there is a `fallback` to read it with.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} at {path}.")
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        marked = encoding != "utf-8-sig" or data.startswith(codecs.BOM_UTF8)
        if fallback is None or marked:
            raise ValueError(f"{path}, line {line}: this is not UTF-8 text. Save the file as UTF-8.") from None
        text = data.decode(errors="surrogateescape")  # a file that two programs wrote may hold both
        strays = {0xDC00 + byte: bytes([byte]).decode(fallback, errors="replace") for byte in range(128, 256)}
        text = text.translate(strays)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
