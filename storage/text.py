"""The encoding of text files, for data and study files alike."""

import codecs

CODE_PAGES = (*(f"cp{page}" for page in range(1250, 1259)), "cp932", "gbk", "cp949", "cp950")
CODE_PAGES += ("cp874", "mac_roman", "cp850")
"""What Windows, Excel for Mac and DOS save text in."""

WESTERN = "panelcube.western"
"""A way to handle decoding errors: bytes that are not valid are read as Windows-1252."""


def detect_encoding(start: bytes, named: str | None = None) -> str:
    """The encoding that a file's first bytes show, else the one named, else UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if named and not start.startswith(codecs.BOM_UTF8):
        return named
    # Without its mark, UTF-16 shows by the zero in every other byte of digits and Latin letters.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and 20 * min(even, odd) < max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8-sig"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    stray = error.object[error.start : error.end]
    # Five bytes have no letter there, and must stay different from each other.
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in stray), error.end


codecs.register_error(WESTERN, _as_western)
