"""The stretches of the series that training draws its batches from, and how many batches an epoch has."""

import math
from collections.abc import Sequence

import torch

from lightning_njode.core import Batch, Schema, SeriesSet
from lightning_njode.features import usual_gap

_ROWS = (192, 1536)  # the least and the most that a window scores; half as many again lead in
_CYCLES = 3  # of the longest season, in a window
_VALUES_PER_CELL = 5  # a batch has this many values for each that is scored
_FEWEST_CELLS = 256  # that a batch scores, however small the table
_FEWEST_WINDOWS = 6  # in a batch, since each has only one kind of gap
_STEPS = (30, 400)  # the least and the most in an epoch, which between those scores each value once
_SAMPLED_CELLS = 2_000_000


def cells_per_batch(schema: Schema, most: int) -> int:
    """How many values a batch scores. A small table gets fewer, or the network would learn it by heart."""
    sizes = [channel.size for channel in schema.channels if channel.size is not None]
    return min(most, max(sum(sizes) // _STEPS[0], _FEWEST_CELLS)) if sizes else most


class Windows:
    """A data set that is indexed by lists of positions. A small table's windows repeat, to lose other values each time.

    Args:
        cells: How many values a batch should score.
    """

    def __init__(self, train: SeriesSet, schema: Schema, cells: int) -> None:
        longest = max((season.period for season in schema.seasons), default=0) / usual_gap(schema)
        rows = min(max(round(_CYCLES * longest), _ROWS[0]), _ROWS[1])
        self.windows = train.in_windows(rows, rows // 2)
        values = int(train.column("mask").sum())
        self.batch_size = max(
            math.ceil(_VALUES_PER_CELL * cells * len(self.windows) / values), _FEWEST_WINDOWS
        )
        self.steps = min(max(values // cells, _STEPS[0]), _STEPS[1])

    def __len__(self) -> int:
        return len(self.windows) * math.ceil(self.batch_size / len(self.windows))

    def __getitem__(self, positions: Sequence[int]) -> Batch:
        return self.windows[torch.tensor(positions) % len(self.windows)]

    def sample(self) -> Batch:
        """Evenly spaced windows, as many as are worth taking statistics from."""
        history = self.windows.history
        cells = len(self.windows) * int(history.lengths.max()) * history.columns["mask"].shape[1]
        return self.windows[range(0, len(self.windows), math.ceil(cells / _SAMPLED_CELLS))]
