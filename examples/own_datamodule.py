"""A DataModule: noisy sine waves at random times."""

import torch

from lightning_njode import Batch, Schema
from lightning_njode.datamodules import SeriesDataModule, SeriesSet, fit_schema


class Sines(SeriesDataModule):
    def load(self) -> tuple[Schema, dict[str, SeriesSet]]:
        generator = torch.Generator().manual_seed(self.seed)  # so that every device makes the same data
        times = torch.rand(500, 20, dtype=torch.float64, generator=generator).cumsum(1)
        phases = 6.28 * torch.rand(500, 1, generator=generator)
        values = (torch.sin(times + phases) + 0.1 * torch.randn(500, 20, generator=generator))[..., None]
        series = SeriesSet.from_batch(Batch(times, values, torch.ones_like(values, dtype=torch.bool)))
        parts = {"train": range(400), "val": range(400, 450), "test": range(450, 500)}
        splits = {name: series.take(part) for name, part in parts.items()}
        return fit_schema(splits["train"], ["height"]), splits
