"""The encoding of text files, for data and study files alike."""

import codecs


def detect_encoding(start: bytes) -> str:
    """The encoding that a file's first four bytes declare, and otherwise UTF-8."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8-sig"
