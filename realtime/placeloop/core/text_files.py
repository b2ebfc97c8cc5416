"""Text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from placeloop.core.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_text(path: Path, max_bytes: int) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    A legacy code page cannot be told from another, so its letters become U+FFFD. That is harmless
    in a comment or a title.
    """
    try:
        with path.open("rb") as file:
            if (size := path.stat().st_size) > max_bytes:
                raise InputError(
                    f"{path}: larger than the limit of {max_bytes / 1e6:g} MB for such a file; "
                    "check that it is the right one."
                )
            # Python reserves all that is asked for. A pipe has no size.
            raw = file.read(size or max_bytes)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path.") from error
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return raw.decode(encoding, "replace").replace("\r\n", "\n").replace("\r", "\n")
