"""The files that a folder or a pattern names, and the columns that their paths spell."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from lightning_njode.core import InputError, files, require
from lightning_njode.tables.cells import listing

log = logging.getLogger(__name__)

_TEXT = "csv|tsv|txt|tab|psv|dat|rdb|jsonl?|ndjson"
_SUFFIXES = f"{_TEXT}|parquet|parq|pq|feather|arrow|xls[xmb]?|ods|xpt|sas7bdat|dta|z?sav"
_TABLE = re.compile(
    rf"(?i)(?:.*\.(?:{_SUFFIXES})|[^.]*)(?:\.(?:gz|bz2|xz|zst|zip))?"
)  # Hive's have no suffix
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(?:common_)?metadata|_(?:started|committed)_.*|\.DS_Store|\._.*|.*\.crc"
)
_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi"}
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_WHOLE_BYTES = 64_000_000  # up to which one file at a URL is read whole, as one on this machine is


def is_folder(table: Any) -> bool:
    """Whether it names a folder, a pattern or a large file at a URL, which are read in pieces."""
    if not isinstance(table, str | Path):
        return False
    place = files.located(table)
    if isinstance(place, Path):
        return place.is_dir() or (not place.exists() and bool(re.search(r"[*?[]", str(place))))
    system, path = files.file_system(place)
    system.invalidate_cache()
    return str(table).endswith("/") or not system.isfile(path) or (system.size(path) or 0) > _WHOLE_BYTES


def files_under(system: Any, path: str, source: str) -> tuple[str, dict[str, int]]:
    """The folder that all the files lie in, and their sizes by path."""
    system.invalidate_cache()
    if not source.endswith("/") and system.isfile(path):
        return path.rpartition("/")[0], {path: system.size(path)}
    if system.isdir(path):
        root, found = path, dict(_walked(system, path, source, ()))
    else:
        root, found = re.split(r"[*?[]", path)[0].rpartition("/")[0], {}
        for entry in system.glob(path, detail=True).values():
            found |= _entry(system, entry, source, ())
    _refuse_logged_table(system, root, list(found), source)
    sizes, others = {}, []
    for own in sorted(found, key=_naturally):
        inside = PurePosixPath(own.removeprefix(root).lstrip("/"))
        hidden = any(part.startswith((".", "_", "~$")) and "=" not in part for part in inside.parts)
        if _TABLE.fullmatch(inside.name) and not hidden:
            sizes[own] = found[own]
        elif not _BOOKKEEPING.fullmatch(inside.name):
            others.append(inside)
    require(sizes, f"{source}: there are no tables here, such as Parquet or CSV files. Check the path.")
    if others:
        log.warning(f"{source}: these are hidden or are no tables, and are left out: {listing(others, 5)}.")
    return root, sizes


def _walked(system: Any, folder: str, source: str, above: tuple[Path, ...]) -> Iterator[tuple[str, int]]:
    """The files and their sizes. fsspec's own walk passes over links, and folders that it cannot read."""
    if "file" not in system.protocol:
        yield from ((path, entry["size"]) for path, entry in system.find(folder, detail=True).items())
        return
    real = Path(folder).resolve()
    require(real not in above, f"{source}: the link {folder} leads back to a folder above it. Remove it.")
    try:
        paths = sorted(Path(folder).iterdir())
    except OSError as error:
        raise InputError(
            f"{source}: {folder} cannot be read ({error.strerror}). Allow that, or move it."
        ) from error
    for path in paths:
        yield from _entry(system, {"name": path.as_posix()}, source, (*above, real)).items()


def _entry(system: Any, entry: dict[str, Any], source: str, above: tuple[Path, ...]) -> dict[str, int]:
    name = entry["name"]
    if "file" in system.protocol:
        try:
            entry = {
                "size": Path(name).stat().st_size,
                "type": "directory" if Path(name).is_dir() else "file",
            }
        except OSError as error:
            what = "is a link that leads nowhere" if Path(name).is_symlink() else "cannot be read"
            raise InputError(f"{source}: {name} {what} ({error.strerror}). Mend it, or remove it.") from error
    return (
        dict(_walked(system, name, source, above)) if entry["type"] == "directory" else {name: entry["size"]}
    )


def _refuse_logged_table(system: Any, root: str, paths: list[str], source: str) -> None:
    """Such a table keeps files that it has removed, and only its log says which."""
    kinds = [_LOGS[part] for path in paths for part in PurePosixPath(path).parts if part in _LOGS]
    kinds += ["Iceberg" for path in paths if path.endswith(".metadata.json")]
    top = re.sub(r"(/[^/=]+=[^/]*)+$", "", root)  # if only some partitions, or a pattern, are named
    kinds += [kind for name, kind in _LOGS.items() if system.isdir(f"{top}/{name}")]
    if kinds:
        raise InputError(
            f"{source} belongs to a {kinds[0]} table, whose files include rows that have been removed. Read it with "
            "its own library or with Spark, as in deltalake.DeltaTable(path).to_pyarrow_table(), and give the result."
        )


def _naturally(path: str) -> list[Any]:
    """So that part-10 follows part-9."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]


def partition_keys(names: list[str]) -> pa.Table:
    """A row for each file. Keys are whole numbers only if that changes no spelling, so `007` stays text."""
    pairs = ((part.partition("=") for part in name.split("/")[:-1]) for name in names)
    keys = pd.DataFrame([{unquote(key): unquote(value) for key, mark, value in own if mark} for own in pairs])
    columns = {}
    for key, column in keys.items():
        values = [None if pd.isna(value) or value == _NULL_KEY else value for value in column]
        whole = all(re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values if value is not None)
        columns[key] = pa.array(values, pa.large_string()).cast(pa.int64() if whole else pa.large_string())
    return pa.table(columns)
