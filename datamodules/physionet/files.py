"""The publisher's record files, as one table of lines."""

import gzip
import math
import tarfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_njode.core import InputError, require, text
from lightning_njode.datamodules.base import Arrays, cached

CHANNELS = (
    "Age", "Gender", "Height", "ICUType", "Weight", "Albumin", "ALP", "ALT", "AST", "Bilirubin", "BUN",
    "Cholesterol", "Creatinine", "DiasABP", "FiO2", "GCS", "Glucose", "HCO3", "HCT", "HR", "K", "Lactate",
    "Mg", "MAP", "MechVent", "Na", "NIDiasABP", "NIMAP", "NISysABP", "PaCO2", "PaO2", "pH", "Platelets",
    "RespRate", "SaO2", "SysABP", "Temp", "TroponinI", "TroponinT", "Urine", "WBC",
)  # fmt: skip
MINUTES = 48 * 60


class Lines(NamedTuple):
    """Record after record, in each file's own order. A line without a parameter has the value NaN."""

    ids: np.ndarray  # [records]
    records: np.ndarray  # [lines], positions in `ids`
    minutes: np.ndarray
    channels: np.ndarray
    values: np.ndarray


def read_lines(sources: list[Path], by_id: bool) -> Lines:
    """Each source's records follow those of the one before, sorted `by_id` or as its archive has them."""
    parts = []
    for source in sources:
        files = sorted(source.glob("*.txt")) if source.is_dir() else [source]
        part = cached("physionet-3", files, partial(_parse, source))
        if by_id:
            lines = np.repeat(part["ids"], part["counts"]).argsort(kind="stable")
            records = part["ids"].argsort(kind="stable")
            part = {
                name: column[records if name in ("ids", "counts") else lines] for name, column in part.items()
            }
        parts.append(part)
    ids, counts, *columns = (
        np.concatenate([part[name] for part in parts]) for name in ("ids", "counts", *Lines._fields[2:])
    )
    return Lines(ids, np.repeat(np.arange(len(ids)), counts), *columns)


def read_records(source: Path) -> Iterator[tuple[str, bytes]]:
    """The name and content of each record."""
    if source.is_dir():
        yield from ((str(path), path.read_bytes()) for path in source.glob("[0-9]*.txt"))
        return
    try:
        with gzip.open(source) as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
            for member in archive:
                if member.isfile() and Path(member.name).match("[0-9]*.txt"):
                    yield f"{source}/{member.name}", archive.extractfile(member).read()  # type: ignore[union-attr]
            stream.read()  # to the end, where gzip checks its sum
    except (tarfile.TarError, EOFError, OSError, zlib.error) as error:
        raise InputError(f"{source} is not a whole .tar.gz archive ({error}). Download it again.") from error


def _parse(source: Path) -> Arrays:
    ids, counts, lines = [], [], []
    for name, content in read_records(source):
        require(Path(name).stem.isdigit(), f"{name}: a record's file name is its id. Remove or rename it.")
        own = list(_lines_of(name, content))
        ids.append(int(Path(name).stem))
        counts.append(len(own))
        lines += own
    require(lines, f"{source} holds no records such as 132539.txt.")
    minutes, channels, values = np.array(lines).T
    return {
        "ids": np.array(ids),
        "counts": np.array(counts),
        "minutes": minutes.astype(np.int16),
        "channels": channels.astype(np.uint8),
        "values": values,
    }


def _lines_of(name: str, content: bytes) -> Iterator[tuple[int, int, float]]:
    index = {channel: i for i, channel in enumerate(CHANNELS)}
    for number, line in enumerate(text.decoded(content, name).splitlines()[1:], 2):
        if not line.strip():
            continue
        try:
            clock, parameter, value = map(str.strip, line.split(","))
            if parameter == "RecordID":
                continue
            hours, minutes = clock.split(":")
            minute = 60 * int(hours) + int(minutes)
            if not (0 <= minute <= MINUTES and math.isfinite(float(value))):
                raise ValueError
            yield (
                (minute, index[parameter], float(value)) if parameter else (minute, len(index) - 1, math.nan)
            )
        except (ValueError, KeyError):
            raise InputError(
                f"{name}, line {number}: expected HH:MM up to 48:00, a known parameter and a number; "
                f"got {line!r}. Restore the publisher's file."
            ) from None
