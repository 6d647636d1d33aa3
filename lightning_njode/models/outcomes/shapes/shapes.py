"""The latest rows of a series, and the blend of the views of them with the other paths."""

import math
from typing import cast

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch
from lightning_njode.features import At, Running
from lightning_njode.models.outcomes.shapes.base import View
from lightning_njode.models.outcomes.shapes.convolutions import Convolutions
from lightning_njode.models.outcomes.shapes.trends import Trends

_MOST_ROWS = 1024
_ROOM = 1.25  # times the rows of a long training series


class Rows:
    """The latest `count` measured rows of a `batch` in model units, which `running` carries on."""

    def __init__(self, running: Running, batch: Batch, fed: Tensor, count: int) -> None:
        rows = torch.cat([batch.times[..., None], batch.values.where(fed, torch.nan)], -1)
        (self._rows, self._starts), self._count = running.recent("rows", rows, fed.any(-1), count), count

    def at(self, at: At) -> Tensor:
        """[N, count, 1 + D], with NaN before a series' start."""
        places = self._starts[at][:, None] + torch.arange(self._count, device=at[0].device)
        return self._rows[at[0][:, None], places]


class Shapes(nn.Module):
    """It is unused while `rows` is zero."""

    rows: Tensor  # how many of the latest make a path
    usual_age: Tensor  # from which on a record is as complete as those of training. Zero for events
    blend: Tensor  # the weight of the other paths' outputs, and then those of the views

    def __init__(self, members: int, channels: int, output_shape: tuple[int, int]) -> None:
        super().__init__()
        self.kinds = nn.ModuleList(kind(members, channels, output_shape) for kind in (Convolutions, Trends))
        self.register_buffer("rows", torch.tensor(0))
        self.register_buffer("usual_age", torch.tensor(0.0))
        self.register_buffer("blend", torch.eye(1 + len(self.kinds))[0])

    @property
    def views(self) -> list[View]:
        return cast(list[View], list(self.kinds))

    def size_for(self, lengths: Tensor) -> None:
        """From the numbers of rows that the training series have."""
        self.rows.fill_(min(math.ceil(_ROOM * float(lengths.float().quantile(0.95))), _MOST_ROWS))

    def forward(self, rows: Tensor) -> Tensor:
        """The weighted sum of the views' outputs for each member, [N, members, K, R]."""
        outputs = self.views[0].bias.new_zeros(len(rows), *self.views[0].bias.shape)
        for weight, view in zip(self.blend[1:].tolist(), self.views, strict=True):
            if weight:
                outputs += weight * view(rows)
        return outputs

    def mixed(self, others: Tensor, own: Tensor, ages: Tensor) -> Tensor:
        """Of outputs [N, K, R]. Classes' shapes are learnt from whole records, so they come in over the last third."""
        completeness = (3 * ages / self.usual_age - 2).nan_to_num(1).clamp(0, 1)
        return others.lerp(self.blend[0] * others + own, completeness[:, None, None])
