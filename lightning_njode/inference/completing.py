"""Values for a table's gaps that are drawn jointly, over time and channels."""

from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from lightning_njode.core import Batch, SeriesSet, within_measurements
from lightning_njode.inference.requests import in_batches

_CELLS_AT_ONCE = 400_000
_MOST_TURNS = 8  # for the channels. Of more, those that are so many apart are drawn together


def drawn_values(model: Any, data: SeriesSet, wanted: Tensor, draws: int, seed: int) -> pd.DataFrame:
    """The provisional columns, `draw` and `mean`, which holds the value, for all rows of the `wanted` series."""
    schema, generator, parts = model.schema, torch.Generator().manual_seed(seed), []
    names = pd.Index(schema.names["channels"])
    for places in in_batches(data.history.lengths[wanted], 64):
        chosen = wanted[places]
        batch = data[chosen].to(model.device)
        real = torch.arange(batch.times.shape[1]) < data.history.lengths[chosen, None]
        real = real.to(model.device)[..., None] & schema.per_channel("scored", batch.mask)
        for numbers in torch.arange(draws).split(max(_CELLS_AT_ONCE // batch.mask.numel(), 1)):
            copies = torch.arange(len(batch)).repeat(len(numbers))
            values = _completed(model, batch[copies], real[copies], generator).cpu()
            copy, row, channel = real[copies].cpu().nonzero(as_tuple=True)
            columns = {
                "series": chosen[copies[copy]],
                "at": batch.times.cpu()[copies[copy], row],
                "draw": numbers[copy // len(batch)],
                "mean": values[copy, row, channel],
            }
            parts.append(
                pd.DataFrame({name: own.numpy() for name, own in columns.items()}).assign(
                    variable=names[channel.numpy()]
                )
            )
    return pd.concat(parts, ignore_index=True)


def _completed(model: Any, batch: Batch, real: Tensor, generator: torch.Generator) -> Tensor:
    """[B, L, D]. Each cell is drawn given all that is measured or drawn so far, and then counts as measured.

    Cells that a value separates hardly depend on each other, and share a round. So a gap of n cells takes log2(n)
    rounds: its middle comes first, and then the middles of the halves.
    """
    empty = real & ~batch.mask
    passed = empty.cumsum(1)
    place = passed - (passed * ~empty).cummax(1).values  # in its gap, from 1
    spacing = place & -place
    turns = torch.arange(empty.shape[-1], device=empty.device) % _MOST_TURNS
    rounds = turns - _MOST_TURNS * spacing
    for number in rounds[empty].unique():
        now = empty & (rounds == number)
        forecast = within_measurements(
            model.smooth(batch, batch.times, now), batch, batch.times, model.schema
        )
        z = torch.randn(*now.shape, 1, generator=generator, dtype=torch.float64).to(now.device)
        values = forecast.from_normal(z)[..., 0].to(batch.values)
        batch = replace(batch, values=values.where(now, batch.values), mask=batch.mask | now)
    return batch.values
