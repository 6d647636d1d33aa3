"""A plain NJ-ODE to time the library against: one clock for the batch, and all work redone at each tick."""

import torch
from torch import Tensor, nn

from lightning_njode.numerics.signature import prefix_signatures, signature_size


class PlainNJODE(nn.Module):
    """The published networks with dropout 0.1. A signature level above zero also makes it recurrent."""

    def __init__(self, channels: int, hidden: int, width: int, depth: int, level: int) -> None:
        super().__init__()
        self.hidden, self.level, self.masked = hidden, level, channels > 1
        self.terms = signature_size(channels + 1, level)

        def network(inputs: int, outputs: int) -> nn.Module:
            sizes = [inputs, *[width] * depth]
            blocks = (
                nn.Sequential(nn.Linear(size, width), nn.Tanh(), nn.Dropout(0.1)) for size in sizes[:-1]
            )
            return nn.Sequential(*blocks, nn.Linear(width, outputs))

        self.field = network(channels + hidden + 2 + self.terms, hidden)
        self.jump = network(channels * (1 + self.masked) + (hidden + self.terms) * bool(level), hidden)
        self.readout = network(hidden, channels)

    def loss(self, values: Tensor, mask: Tensor) -> Tensor:
        """Both are [series, grid points, channels], on an even grid over [0, 1]."""
        series, dt, observed = len(values), 1 / (values.shape[1] - 1), mask.any(-1)
        weights = 1 / (series * observed[:, 1:].sum(1).clamp(min=1))
        last, path_end = values[:, 0], values[:, 0].clone()
        tau, signature, total = torch.zeros(series, 1), torch.zeros(series, self.terms), torch.zeros(())
        hidden = self._jump(last, mask[:, 0], torch.zeros(series, self.hidden), signature)
        for tick in range(1, values.shape[1]):
            seen = torch.cat([last.tanh(), hidden.tanh(), tau, (tick - 1) * dt - tau, signature], 1)
            hidden = hidden + dt * self.field(seen)
            rows = observed[:, tick].nonzero()[:, 0]
            if not len(rows):
                continue
            x, known = values[rows, tick], mask[rows, tick]
            if self.level:
                move = torch.cat([tick * dt - tau[rows], (x - path_end[rows]) * known], 1)
                signature[rows] = prefix_signatures(move[:, None], self.level, signature[rows])[:, 0]
                path_end[rows] += move[:, 1:]
            before = self.readout(hidden[rows].tanh())
            filled = torch.where(known, x, before)
            landed = self._jump(filled, known, hidden[rows], signature[rows])
            after = self.readout(landed.tanh())
            norms = [((gap * known).square().sum(1) + 1e-10).sqrt() for gap in (x - after, after - before)]
            total = total + (weights[rows] * (norms[0] + norms[1]) ** 2).sum()
            hidden, last, tau[rows] = (
                hidden.index_copy(0, rows, landed),
                last.index_copy(0, rows, filled),
                tick * dt,
            )
        return total

    def _jump(self, x: Tensor, mask: Tensor, hidden: Tensor, signature: Tensor) -> Tensor:
        parts = [x, hidden, signature] if self.level else [x.tanh()]
        return self.jump(torch.cat([*parts, *[mask] * self.masked], 1))
