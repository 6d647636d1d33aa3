"""A file's content, wherever it lies and however it is packed. Kinds are told by first bytes, and not by names."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, Literal

import pyarrow as pa

from lightning_njode.core import InputError, files, require

Kind = Literal["packed", "workbook", "Parquet", "Arrow", "xport", "sas7bdat", "dta", "sav", "text"]

_ZIP = b"PK\x03\x04"
_UNPACKERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": lambda file: pa.input_stream(file, compression="zstd"),
}
_KINDS: dict[bytes, Kind] = {
    rb"\xd0\xcf\x11\xe0|PK\x03\x04": "workbook",
    rb"PAR1[^\w]": "Parquet",
    rb"ARROW1\x00": "Arrow",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": "dta",
    rb"\$FL[23]@": "sav",
}
_MARK_BYTES = 32


def kind_of(content: bytes) -> Kind:
    if any(re.match(mark, content) for mark in _UNPACKERS):
        return "packed"
    return next((kind for mark, kind in _KINDS.items() if re.match(mark, content)), "text")


def stored_kind(location: files.Location, source: str) -> Kind:
    """Of the file as it lies there. A zip archive counts as a workbook, which most are."""
    with _stored(location, source) as file:
        return kind_of(file.read(_MARK_BYTES))


def read_bytes(location: files.Location, source: str | None = None) -> bytes:
    with opened(location, source or str(location)) as content:
        return content.read()


@contextmanager
def opened(location: files.Location, source: str) -> Iterator[IO[bytes]]:
    """The content, decompressed. `source` is what messages call the file."""
    with _stored(location, source) as file:
        mark = file.read(_MARK_BYTES)
        file.seek(0)
        unpack = next((own for pattern, own in _UNPACKERS.items() if re.match(pattern, mark)), None)
        if mark.startswith(_ZIP):
            yield _out_of_archive(file, source)
        else:
            yield unpack(file) if unpack else file


@contextmanager
def _stored(location: files.Location, source: str) -> Iterator[IO[bytes]]:
    place = files.located(location)
    require(not (isinstance(place, Path) and place.is_dir()), f"{source} is a folder. Name a file.")
    try:
        with files.open_to_read(place) as file:
            yield file
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{source}: there is no such file. Check the path.") from None
    except PermissionError as error:
        raise InputError(f"{source} cannot be read ({error}). Give yourself the right to read it.") from error
    except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{source} cannot be read ({error}). Copy or export it again.") from error


def _out_of_archive(file: IO[bytes], source: str) -> IO[bytes]:
    """A workbook is an archive too, and stays whole."""
    archive = zipfile.ZipFile(file)
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        file.seek(0)
        return file
    names = [
        name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")
    ]
    require(len(names) == 1, f"{source} holds {len(names)} files. Unpack it and name the table.")
    return archive.open(names[0])
