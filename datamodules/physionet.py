"""PhysioNet/CinC Challenge 2012 (Silva et al.): forecast the second day in intensive care from the first."""

import gzip
import math
import tarfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_njode.core import InputError, Ragged, Schema, SeriesSet, require
from lightning_njode.datamodules.base import (
    Arrays,
    SeriesDataModule,
    Splits,
    cache_folder,
    cached,
    download,
    fit_schema,
)

URL = "https://physionet.org/files/challenge-2012/1.0.0/"
SETS = ("set-a", "set-b")
CHANNELS = (
    "Age", "Gender", "Height", "ICUType", "Weight", "Albumin", "ALP", "ALT", "AST", "Bilirubin", "BUN",
    "Cholesterol", "Creatinine", "DiasABP", "FiO2", "GCS", "Glucose", "HCO3", "HCT", "HR", "K", "Lactate",
    "Mg", "MAP", "MechVent", "Na", "NIDiasABP", "NIMAP", "NISysABP", "PaCO2", "PaO2", "pH", "Platelets",
    "RespRate", "SaO2", "SysABP", "Temp", "TroponinI", "TroponinT", "Urine", "WBC",
)  # fmt: skip
_MINUTES = 48 * 60


class PhysioNetDataModule(SeriesDataModule):
    """Time is hours / 48 and values are (x - min) / max over all records, as in the published task.

    Args:
        path: A folder with set-a and set-b, as .tar.gz archives or unpacked. By default they are downloaded.
        val_fraction: The share of the non-test records that is used for validation.
        hold_out_training: Make the second day a target in training too, instead of feeding it in.
        standardize: Let the model work on standardised values. The papers do not.
        url: Where to download the archives from.
    """

    def __init__(
        self,
        path: str | None = None,
        *,
        val_fraction: float = 0.125,
        hold_out_training: bool = False,
        standardize: bool = True,
        url: str = URL,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.path, self.url, self.standardize = path, url, standardize
        self.val_fraction, self.hold_out_training = val_fraction, hold_out_training

    def prepare_data(self) -> None:
        if self._loaded is None:
            self._records()

    def load(self) -> tuple[Schema, Splits]:
        records = self._records()
        ids, values = records["ids"], records["values"]
        channel, cells = records["channels"], records["cells"]
        low, high = np.full(len(CHANNELS), np.inf), np.full(len(CHANNELS), -np.inf)
        np.minimum.at(low, channel, values)
        np.maximum.at(high, channel, values)
        stamps, row = np.unique(cells, return_inverse=True)
        table = np.zeros((len(stamps), len(CHANNELS)), np.float32)
        mask = np.zeros(table.shape, bool)
        table[row, channel] = (values - low[channel]) / np.where(high == 0, 1, high)[channel]
        mask[row, channel] = True
        series, minutes = np.divmod(stamps, _MINUTES + 1)
        history = Ragged.of(series, len(ids), times=minutes / _MINUTES, values=table, mask=mask)
        everyone = SeriesSet(history, {"ids": torch.from_numpy(ids)})

        order = np.random.RandomState(42).permutation(len(ids))
        tested = len(ids) // 5
        test, val, train = np.split(order, [tested, tested + round(self.val_fraction * (len(ids) - tested))])
        first_day = math.nextafter(0.5, 0)
        training = everyone.take(train)
        schema = fit_schema(
            training, CHANNELS, trim=0.002, standardize=self.standardize, time_unit=1.0, averaging="cell"
        )
        # The protocol's baselines take their mean from all records outside the test set.
        means = fit_schema(everyone.take(order[tested:]), CHANNELS).channels
        channels = tuple(
            replace(own, mean=other.mean) for own, other in zip(schema.channels, means, strict=True)
        )
        return replace(schema, channels=channels), {
            "train": training.held_out(first_day) if self.hold_out_training else training,
            "val": everyone.take(val).held_out(first_day),
            "test": everyone.take(test).held_out(first_day),
        }

    def _records(self) -> Arrays:
        sources = [self._source(name) for name in SETS]
        files = [
            file
            for source in sources
            for file in (sorted(source.glob("*.txt")) if source.is_dir() else [source])
        ]
        return cached("physionet-1", files, lambda: _parse(sources))

    def _source(self, name: str) -> Path:
        archive = f"{name}.tar.gz"
        if self.path is None:  # the publisher gives no hashes, so reading the whole archive is the check
            return download(
                self.url + archive, cache_folder() / archive, None, lambda file: list(_read(file))
            )
        found = [path for path in (Path(self.path, name), Path(self.path, archive)) if path.exists()]
        require(
            found,
            f"{self.path} has neither {name}/ nor {archive}. Fix --data.path, or leave it out to download.",
        )
        return found[0]


def _read(source: Path) -> Iterator[tuple[str, bytes]]:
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


def _parse(sources: list[Path]) -> Arrays:
    """Entries sorted by record, minute and channel, with repeats averaged."""
    index = {name: i for i, name in enumerate(CHANNELS)}
    ids: list[int] = []
    keys, values = [], []
    for source in sources:
        records = sorted(_read(source), key=lambda record: Path(record[0]).name)
        require(records, f"{source} holds no records such as 132539.txt.")
        for name, content in records:
            require(
                Path(name).stem.isdigit(), f"{name}: a record's file name is its id. Remove or rename it."
            )
            for number, line in enumerate(content.decode("utf-8-sig", "replace").splitlines()[1:], 2):
                if not line.strip():
                    continue
                try:
                    clock, parameter, value = (cell.strip() for cell in line.split(","))
                    if parameter in ("RecordID", ""):
                        continue
                    hours, minutes = clock.split(":")
                    minute = 60 * int(hours) + int(minutes)
                    if not (0 <= minute <= _MINUTES and math.isfinite(float(value))):
                        raise ValueError
                    keys.append((len(ids) * (_MINUTES + 1) + minute) * len(CHANNELS) + index[parameter])
                    values.append(float(value))
                except (ValueError, KeyError):
                    raise InputError(
                        f"{name}, line {number}: expected HH:MM up to 48:00, a known parameter and a number; "
                        f"got {line!r}. Restore the publisher's file."
                    ) from None
            ids.append(int(Path(name).stem))
    unique, entry = np.unique(keys, return_inverse=True)
    cells, channels = np.divmod(unique, len(CHANNELS))
    means = np.bincount(entry, values) / np.bincount(entry)
    return {"ids": np.array(ids), "cells": cells, "channels": channels.astype(np.uint8), "values": means}
