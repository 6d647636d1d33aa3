"""A process and an observation scheme as a DataModule."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lightning_njode.core import Batch, Schema, SeriesSet, Truth, require, require_positive
from lightning_njode.datamodules.base import SeriesDataModule, Splits, fit_schema
from lightning_njode.datamodules.synthetic.process import Observed, Process
from lightning_njode.datamodules.synthetic.schemes import Scheme

_ORACLE_CHUNK = 1000  # paths; bounds the memory of Gaussian conditioning


class SyntheticDataModule(SeriesDataModule):
    """Generated paths, with the exact conditional mean on the validation and test sets where it is known.

    Each set has its own random stream, so changing one size leaves the other sets alone.

    Args:
        process: What to sample.
        scheme: How it is observed. By default each grid point, with probability 0.1.
        test_scheme: Another scheme for the test set.
        train_size: Training paths.
        val_size: Validation paths.
        test_size: Test paths.
        horizon: The last time.
        steps: Intervals of the grid.
        time_unit: The span of time that the model counts as 1.
        standardize: Let the model work on standardised values. The papers do not.
        forecast_from: Score all that follows this time as a forecast, instead of one step ahead.
    """

    def __init__(
        self,
        process: Process,
        *,
        scheme: Scheme | None = None,
        test_scheme: Scheme | None = None,
        train_size: int = 14_400,
        val_size: int = 1_600,
        test_size: int = 4_000,
        horizon: float = 1.0,
        steps: int = 100,
        time_unit: float = 1.0,
        standardize: bool = True,
        forecast_from: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        require_positive(train_size=train_size, val_size=val_size, test_size=test_size)
        require_positive(horizon=horizon, steps=steps, time_unit=time_unit)
        self.process, self.scheme = process, scheme or Scheme()
        self.test_scheme = test_scheme or self.scheme
        self.sizes = {"train": train_size, "val": val_size, "test": test_size}
        self.grid = np.arange(steps + 1) * horizon / steps
        self.time_unit, self.standardize, self.forecast_from = time_unit, standardize, forecast_from

    def load(self) -> tuple[Schema, Splits]:
        splits = {name: self._generate(name, stream) for stream, name in enumerate(self.sizes)}
        names = [f"x{i}" for i in range(self.process.channels)]
        schema = fit_schema(splits["train"], names, standardize=self.standardize, time_unit=self.time_unit)
        if outputs := self.process.outputs:
            channels = (
                replace(own, scored=i in outputs, fed=i not in outputs)
                for i, own in enumerate(schema.channels)
            )
            schema = replace(schema, channels=tuple(channels))
        if self.forecast_from is not None:
            splits |= {name: splits[name].held_out(self.forecast_from) for name in ("val", "test")}
        return schema, splits

    def _generate(self, name: str, stream: int) -> SeriesSet:
        rng, count = np.random.default_rng([self.seed, stream]), self.sizes[name]
        scheme = self.test_scheme if name == "test" else self.scheme
        times = scheme.times(self.grid, count, rng)
        paths = self.process.sample(times, count, rng)
        require(
            paths.shape == (count, times.shape[1], self.process.channels) and np.isfinite(paths).all(),
            f"{type(self.process).__name__} must sample finite paths of shape "
            f"{(count, times.shape[1], self.process.channels)}; got {paths.shape}. Check its channels and step.",
        )
        mask = scheme.mask(times, paths, rng)
        if scheme.noise:
            paths = paths + scheme.noise * rng.normal(size=paths.shape)
        stamps = torch.tensor(np.broadcast_to(times, mask.shape[:2]))
        exact = SeriesSet.from_batch(Batch(stamps, torch.tensor(paths * mask), torch.tensor(mask)))[
            range(count)
        ]
        truth = (
            None if name == "train" or self.forecast_from is not None else self._truth(exact, scheme.noise)
        )
        return SeriesSet.from_batch(replace(exact, values=exact.values.float(), truth=truth))

    def _truth(self, batch: Batch, noise: float) -> Truth | None:
        parts = []
        for start in range(0, len(batch), _ORACLE_CHUNK):
            chunk = batch[start : start + _ORACLE_CHUNK]
            observed = Observed(chunk.times.numpy(), chunk.values.numpy(), chunk.mask.numpy(), noise)
            grid = np.tile(self.grid, (len(chunk), 1))
            on_grid = self.process.condition(observed, grid)
            if on_grid is None:
                return None
            earlier = np.nextafter(observed.times, -np.inf)
            before, after = (self.process.condition(observed, times) for times in (earlier, observed.times))
            assert before is not None and after is not None
            parts.append((grid, on_grid.mean, before.mean, after.mean, on_grid.variance))
        columns: list[Any] = [
            None if c[0] is None else torch.tensor(np.concatenate(c)) for c in zip(*parts, strict=True)
        ]
        return Truth(*columns)
