"""Order books from LOBSTER's files or from the Kaggle crypto format."""

import io
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from lightning_njode.core import InputError, require
from lightning_njode.datamodules.base import Arrays, cached
from lightning_njode.tables import Expected, Format, Numbers, Reading, read_cells, read_times

_EMPTY_LEVEL = 9_999_999_999
_PRICE_UNIT = 10_000


def read_order_book(path: Path) -> Arrays:
    """`times` [N] in seconds, and `prices` and `volumes` [N, 2, levels], bids first. Empty levels are NaN."""
    require(path.exists(), f"{path}: there is no such file or folder. Check --data.path.")
    files = (
        sorted(file for file in path.rglob("*") if file.suffix in (".csv", ".zip"))
        if path.is_dir()
        else [path]
    )
    return cached("order-book-1", files, lambda: _read(path, files))


def _read(path: Path, files: list[Path]) -> Arrays:
    contents: dict[str, bytes | Path] = {}
    for file in files:
        if file.suffix != ".zip":
            contents[file.name] = file
            continue
        try:
            with zipfile.ZipFile(file) as archive:
                names = (
                    name for name in archive.namelist() if name.endswith(".csv") and "__MACOSX" not in name
                )
                contents |= {Path(name).name: archive.read(name) for name in names}
        except (zipfile.BadZipFile, OSError, EOFError) as error:
            raise InputError(f"{file} is not a whole zip file ({error}). Download it again.") from error
    books = [name for name in contents if "orderbook" in name]
    if not books and len(files) == 1 and "message" not in files[0].name:
        return _kaggle(files[0])
    require(
        len(books) == 1 and books[0].replace("orderbook", "message") in contents,
        f"{path} must hold one LOBSTER orderbook file and its message file; it has {sorted(contents)}.",
    )
    book, messages = (
        _numbers(name, contents[name]) for name in (books[0], books[0].replace("orderbook", "message"))
    )
    require(
        len(book) == len(messages) and book.shape[1] % 4 == 0,
        f"{books[0]} has {book.shape} cells for {len(messages)} messages. It needs a row for each, "
        "and four columns for each level.",
    )
    levels = book.reshape(len(book), -1, 2, 2)[:, :, ::-1].transpose(3, 0, 2, 1)  # the file has asks first
    empty = abs(levels[0]) >= _EMPTY_LEVEL
    prices, volumes = np.where(empty, np.nan, levels)
    return {"times": messages[:, 0], "prices": prices / _PRICE_UNIT, "volumes": volumes}


def _numbers(name: str, content: bytes | Path) -> np.ndarray:
    """LOBSTER's files have no header. A message's sixth and later cells are not needed, and may be text."""
    try:
        source = io.BytesIO(content) if isinstance(content, bytes) else content
        frame = pd.read_csv(source, header=None, usecols=[0] if "message" in name else None)
    except ValueError as error:
        raise InputError(f"{name} cannot be read: {error}. Restore LOBSTER's file.") from error
    table = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    wrong = ~np.isfinite(table).all(1)
    require(
        not wrong.any(),
        f"{name}, row {wrong.argmax() + 1}: a cell is missing or not a number. Restore LOBSTER's file.",
    )
    return table


def _kaggle(path: Path) -> Arrays:
    cells = read_cells(path, Reading(Expected(["system_time", "midpoint"])))
    depth = next(level for level in range(1, 1000) if not cells.find(f"bids_distance_{level}"))
    distances, notionals = (
        [f"{side}_{kind}_{level}" for side in ("bids", "asks") for level in range(depth)]
        for kind in ("distance", "limit_notional")
    )
    numbers = Numbers(cells, ["midpoint", *distances], None, [])
    distance, volumes = (
        np.stack([*map(numbers, names)], 1).reshape(-1, 2, depth) for names in (distances, notionals)
    )
    times, _ = read_times(cells, ["system_time"], numbers, Format())
    return {"times": times, "prices": numbers("midpoint")[:, None, None] * (1 + distance), "volumes": volumes}
