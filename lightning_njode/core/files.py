"""Files, at paths or at fsspec's URLs. A crash leaves the old content or the new, and text stays text."""

import errno
import glob
import io
import os
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO

import fsspec
import pandas as pd
from fsspec.implementations.local import LocalFileSystem

from lightning_njode.core.errors import InputError, WriteError, require

Location = str | Path

_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS)
_FORMULA = r"'*[=+\-@\t\r]"
_NUMBER = r"[+-]?\d+(?:\.\d*)?(?:[eE][+-]?\d+)?"


def located(location: Location) -> Location:
    """A Path if the location is on this machine, and else its URL as a string."""
    if "://" not in str(location):
        return Path(location).expanduser()
    system, path = file_system(location)
    return Path(path) if isinstance(system, LocalFileSystem) else str(location).rstrip("/")


def file_system(location: Location) -> tuple[fsspec.AbstractFileSystem, str]:
    """What serves the location, and the location's path there."""
    if "://" not in str(location):
        return LocalFileSystem(), str(Path(location).expanduser().absolute())
    try:
        return fsspec.url_to_fs(str(location))
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}. Use a path, or a URL that fsspec can open.") from error


def joined(folder: Location, name: str) -> Location:
    folder = located(folder)
    return folder / name if isinstance(folder, Path) else f"{folder}/{name}"


def folder_of(location: Location) -> Location:
    location = located(location)
    return location.parent if isinstance(location, Path) else location.rpartition("/")[0]


def names_in(folder: Location) -> list[str]:
    """Sorted, and empty if there is no such folder."""
    system, path = file_system(folder)
    system.invalidate_cache(path)
    return sorted(Path(entry).name for entry in system.ls(path, detail=False)) if system.isdir(path) else []


def is_file(location: Location) -> bool:
    system, path = file_system(location)
    return system.isfile(path)


def read_bytes(location: Location) -> bytes:
    system, path = file_system(location)
    return system.cat_file(path)


def open_to_read(location: Location) -> IO[bytes]:
    """A file that can seek. A web server need not serve ranges, so its file is fetched whole."""
    if isinstance(location := located(location), Path):
        return location.open("rb")
    system, path = file_system(location)
    return io.BytesIO(system.cat_file(path)) if "http" in system.protocol else system.open(path)


def require_apart(option: str, path: Location | None, *inputs: object) -> None:
    """`path` is to be written, and must neither replace one of the `inputs` nor join a folder or pattern among them."""
    if path is None:
        return
    place = _resolved(path)
    for given in inputs:
        if isinstance(given, Location):
            source = _resolved(given)
            inside = PurePosixPath(place).is_relative_to(source) or PurePosixPath(place).match(source)
            linked = all(
                isinstance(located(own), Path) and Path(located(own)).exists() for own in (path, given)
            )
            require(
                not (inside or (linked and Path(located(path)).samefile(located(given)))),
                f"{option} {path} would become part of the table {given}, or replace it. Choose another place.",
            )


def _resolved(location: Location) -> str:
    place = located(location)
    return place.resolve().as_posix() if isinstance(place, Path) else place


@contextmanager
def local_copy(location: Location) -> Iterator[Path]:
    """The file on this machine, for a library that cannot open URLs."""
    if isinstance(location := located(location), Path):
        yield location
        return
    with tempfile.TemporaryDirectory() as scratch:
        (copy := Path(scratch, Path(location).name)).write_bytes(read_bytes(location))
        yield copy


@contextmanager
def atomic(path: Location) -> Iterator[Path]:
    """Yield a temporary path on this machine, which replaces `path` once the block has finished."""
    path = located(path)
    try:
        if isinstance(path, Path):
            with _partial_for(path) as partial:
                yield partial
                with partial.open("rb+") as written:
                    os.fsync(written.fileno())
                partial.replace(path)
        else:
            with tempfile.TemporaryDirectory() as scratch:
                yield (partial := Path(scratch, f".{uuid.uuid4().hex[:8]}.partial"))
                _upload(partial, path)
    except OSError as error:
        if error.errno not in _CANNOT_WRITE or isinstance(error, WriteError):
            raise
        raise WriteError(
            f"{path} cannot be written: {os.strerror(error.errno)}. Any earlier file there is as it was. Make room or "
            "allow writing, or choose another place."
        ) from error


@contextmanager
def _partial_for(path: Path) -> Iterator[Path]:
    """It has the mode of the file that it replaces. Its writer holds a lock on it, so one without is left over."""
    path.parent.mkdir(parents=True, exist_ok=True)
    for stray in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.partial"):
        with suppress(OSError), _locked(stray, "rb"):
            stray.unlink()
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with _locked(partial, "xb"):
            if path.is_file():
                partial.chmod(stat.S_IMODE(path.stat().st_mode) | stat.S_IWUSR)
            yield partial
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def _locked(path: Path, mode: str) -> Iterator[None]:
    """Raises `BlockingIOError` if another writer has it. Windows has no such lock, but deletes no open file."""
    if sys.platform == "win32":
        path.open(mode).close()
        yield
        return
    import fcntl

    with path.open(mode) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            if mode == "rb":  # a new file is written even on a file system without locks
                raise
        yield


def _upload(partial: Path, url: str) -> None:
    """Under its temporary name at first, since not every file system hides an unfinished upload."""
    system, path = file_system(url)
    folder = path.rpartition("/")[0]
    system.makedirs(folder, exist_ok=True)
    system.put_file(str(partial), hidden := f"{folder}/{partial.name}")
    system.cp_file(hidden, path)  # `mv` would take brackets in a name for a pattern
    system.rm_file(hidden)


def write_text(path: Location, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_csv(path: Location, frame: pd.DataFrame) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe.

    Args:
        path: A path or a URL. The file is replaced only once it is complete.
        frame: It is written without its index.
    """
    with atomic(path) as partial:
        with_text_kept(frame).to_csv(partial, index=False)


def with_text_kept(frame: pd.DataFrame) -> pd.DataFrame:
    """As `write_csv` writes it."""
    frame = frame.rename(columns=_as_text)
    for name in [name for name, dtype in frame.dtypes.items() if dtype.kind in "OU"]:
        frame[name] = frame[name].map({value: _as_text(value) for value in frame[name].unique()})
    return frame


def _as_text(value: object) -> object:
    risky = isinstance(value, str) and re.match(_FORMULA, value) and not re.fullmatch(_NUMBER, value)
    return f"'{value}" if risky else value
