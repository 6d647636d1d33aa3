"""Walking sequences of subject 35 from the CMU Graphics Lab Motion Capture Database."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lightning_njode.core import Batch, InputError, Schema, SeriesSet, require
from lightning_njode.datamodules.base import SeriesDataModule, Splits, fit_schema

_KEYS = {"train": ("train", "Xtr"), "val": ("validation", "Xval"), "test": ("test", "Xtest")}


class MocapDataModule(SeriesDataModule):
    """Forecast each whole sequence from its first three frames. Time counts frames.

    Args:
        path: An .npz file with `train`, `validation` and `test`, or a .mat file with `Xtr`, `Xval` and
            `Xtest`, each [sequences, frames, channels]; or a folder that holds one.
        paces: Train on each sequence replayed at each of these speeds.
    """

    def __init__(self, path: str | None = None, *, paces: tuple[float, ...] = (1.0,), **options: Any) -> None:
        super().__init__(**options)
        require(path, "Name the motion capture file with --data.path.")
        require(
            paces and all(0.5 <= pace <= 2 for pace in paces), f"paces lie between 0.5 and 2; got {paces}."
        )
        self.path, self.paces = Path(str(path)), paces

    def load(self) -> tuple[Schema, Splits]:
        path = next(iter(sorted([*self.path.glob("*.npz"), *self.path.glob("*.mat")])), self.path)
        arrays, splits = _read(path), {}
        for name, keys in _KEYS.items():
            found = [np.asarray(arrays[key]) for key in keys if key in arrays]
            require(
                found and found[0].ndim == 3 and found[0].shape[1] > 3 and np.isfinite(found[0]).all(),
                f"{path} needs a finite array {' or '.join(keys)} of [sequences, frames, channels].",
            )
            values = torch.tensor(
                _replayed(found[0], self.paces) if name == "train" else found[0], dtype=torch.float32
            )
            times = torch.arange(values.shape[1], dtype=torch.float64).expand(len(values), -1)
            splits[name] = SeriesSet.from_batch(
                Batch(times, values, torch.ones_like(values, dtype=torch.bool))
            )
        schema = fit_schema(splits["train"], [f"x{i}" for i in range(values.shape[-1])], time_unit=20.0)
        # The channels share a unit, and one scale keeps nearly constant ones from looking important.
        scale = float(np.sqrt(np.mean([channel.scale**2 for channel in schema.channels])))
        schema = replace(schema, channels=tuple(replace(channel, scale=scale) for channel in schema.channels))
        return schema, splits | {name: splits[name].held_out(2.0) for name in ("val", "test")}


def _replayed(sequences: np.ndarray, paces: tuple[float, ...]) -> np.ndarray:
    """All copies have as many frames as the fastest one, and no more than the original."""
    from scipy.interpolate import CubicSpline

    frames = np.arange(sequences.shape[1])
    spline, kept = CubicSpline(frames, sequences, axis=1), frames[frames * max(paces) <= frames[-1]]
    return np.concatenate([spline(kept * pace) for pace in paces])


def _read(path: Path) -> dict[str, np.ndarray]:
    from scipy.io import loadmat

    try:
        with path.open("rb") as file:
            return loadmat(file) if path.suffix == ".mat" else dict(np.load(file))
    except Exception as error:  # the two readers raise many unrelated types
        raise InputError(
            f"{path} is not a readable .npz or .mat file ({error}). Check --data.path."
        ) from error
