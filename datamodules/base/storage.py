"""Downloads, and a cache of parsed files. `NJODE_CACHE` overrides where both are kept."""

import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pooch

from lightning_njode.core import InputError, atomic

Arrays = dict[str, np.ndarray]


def cache_folder() -> Path:
    return Path(os.environ.get("NJODE_CACHE") or pooch.os_cache("lightning-njode"))


def download(
    url: str, path: Path, sha256: str | None, verify: Callable[[Path], object] | None = None
) -> Path:
    """Fetch `url` unless `path` has it. The file only gets its name once the hash and `verify` pass."""
    if path.is_file() and sha256 in (None, pooch.file_hash(str(path))):
        return path
    try:
        with atomic(path) as partial:
            partial.unlink()  # pooch would take the empty file for an earlier download
            pooch.retrieve(url, sha256, fname=partial.name, path=partial.parent)
            if verify is not None:
                verify(partial)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Could not download {url}: {error}\nTry again, or fetch the file yourself and name it with --data.path."
        ) from error
    return path


def cached(name: str, sources: Iterable[Path], parse: Callable[[], Arrays]) -> Arrays:
    """The result of `parse`, kept until a source changes. Change `name` when `parse` does."""
    stamps = [(str(path.resolve()), path.stat().st_size, path.stat().st_mtime_ns) for path in sources]
    path = cache_folder() / f"{name}-{hashlib.sha256(repr(stamps).encode()).hexdigest()[:16]}.npz"
    try:
        with path.open("rb") as file, np.load(file) as stored:
            return dict(stored)
    except Exception:  # absent or damaged, in any of the many ways that an archive can be
        arrays = parse()
    try:
        with atomic(path) as partial, partial.open("wb") as out:
            np.savez(out, **arrays)  # type: ignore[arg-type]
    except OSError:  # an unwritable cache costs only time
        pass
    return arrays
