"""From bytes to text, for every file that the library reads."""

import codecs
import logging
from collections.abc import Callable

from charset_normalizer import CharsetMatch, from_bytes

from lightning_njode.core.errors import InputError

log = logging.getLogger(__name__)

_PLAIN = ("ascii", "utf_8")
_WIDE = ("utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be")
_MOST_CHAOS = (
    2.5  # Tables are far messier than the prose that the default is for. UTF-16 taken for bytes has 4
)
_START_BYTES = 4096


def decoded(raw: bytes, source: str, encoding: str | None = None) -> str:
    """`encoding` is the code page of text that is not Unicode, and by default cp1252."""
    return str(_match(raw, source, encoding))


def as_utf8(raw: bytes, source: str, encoding: str | None = None) -> bytes:
    match = _match(raw, source, encoding)
    return raw if match.encoding in _PLAIN and not match.bom else str(match).encode()


def encoding_of_start(start: bytes, source: str) -> str:
    """Enough to tell UTF-16 and UTF-32 from the rest, though the last character may be cut."""
    return _match(start[:_START_BYTES], source, "latin_1").encoding


def recoder(encoding: str) -> Callable[[bytes], bytes]:
    """Turns a stream of UTF-16 or UTF-32 into UTF-8, a block at a time, and leaves any other as it is."""
    if encoding not in _WIDE:
        return bytes
    decoder = codecs.getincrementaldecoder(encoding)()
    return lambda block: decoder.decode(block).encode()


def _match(raw: bytes, source: str, encoding: str | None) -> CharsetMatch:
    """Code pages are not guessed, since a few accents among numbers fit dozens, and ids would change in silence."""
    page = encoding or "cp1252"
    matches = from_bytes(
        raw, cp_isolation=[*_PLAIN, *_WIDE, page], threshold=_MOST_CHAOS, preemptive_behaviour=False
    )
    if not matches:
        raise InputError(
            f"{source} is no table, or its text is neither Unicode nor {page}. If it is in another code page, name "
            "that with format.encoding."
        )
    match = min(
        matches, key=lambda own: (not own.bom, own.encoding not in _PLAIN, own.encoding in _WIDE, own.chaos)
    )
    if encoding is None and match.encoding not in (*_PLAIN, *_WIDE):
        log.warning(f"{source} is not UTF-8, so it is read as {page}. Set format.encoding if that is wrong.")
    return match
