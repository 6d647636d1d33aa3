"""How each channel has moved, since its start and of late, under a Gaussian kernel.

These are the increments of the smoothed path over windows, which is the first level of its signature there. The
kernel multiplies them with each other, so it sees that a machine wears faster, in whichever way it wears.
"""

import torch
from torch import Tensor

from lightning_njode.models.outcomes.shapes.base import View, main_directions, unpacked

_SPANS = (0.04, 0.1, 0.25)  # of a usual series' duration, over which three averages fade
_EARLY_SPAN = 0.15  # likewise from the start on
_MOVES = 5  # for each channel
_SHARPNESS = 0.3  # of the kernel, on the mean squared distance
_EXAMPLES = 1000  # landmarks, with which any other is compared


class Trends(View):
    duration: Tensor
    mean: Tensor  # [moves], like the next
    spread: Tensor
    examples: Tensor  # [F, moves], standardised

    def __init__(self, members: int, channels: int, output_shape: tuple[int, int]) -> None:
        super().__init__(members, _EXAMPLES, output_shape)
        moves = _MOVES * channels + 2
        self.register_buffer("duration", torch.tensor(1.0))
        self.register_buffer("mean", torch.zeros(moves))
        self.register_buffer("spread", torch.ones(moves))
        self.register_buffer("examples", torch.zeros(_EXAMPLES, moves))

    def prepare(self, rows: Tensor, known: Tensor, duration: float) -> tuple[Tensor, Tensor]:
        self.duration.fill_(duration)
        moves = self._moves(rows[known])
        self.mean[:], self.spread[:] = moves.mean(0), moves.std(0) + 1e-3
        chosen = torch.randperm(len(moves), generator=torch.Generator().manual_seed(0))[:_EXAMPLES]
        examples = self.examples.zero_()[: len(chosen)]
        examples[:] = (moves[chosen] - self.mean) / self.spread
        directions = main_directions(self._kernel(examples)[:, : len(chosen)])
        return self.features(rows), torch.nn.functional.pad(directions, (0, 0, 0, _EXAMPLES - len(chosen)))

    def features(self, rows: Tensor) -> Tensor:
        return self._kernel((self._moves(rows) - self.mean) / self.spread)

    def _kernel(self, moves: Tensor) -> Tensor:
        return (-_SHARPNESS * torch.cdist(moves, self.examples) ** 2 / moves.shape[1]).exp()

    def _moves(self, rows: Tensor) -> Tensor:
        times, values, mask = unpacked(rows)
        ages = (times - times[:, :1]) / self.duration
        ago = ages[:, -1:] - ages
        logs = torch.stack([*(-ago / span for span in _SPANS), 0 * ago, -ages / _EARLY_SPAN], 1)
        weights = logs.exp() + 1e-12  # so that a channel that has long been silent keeps its mean
        fast, middle, slow, whole, early = (
            ((weights @ values) / (weights @ mask.to(weights))).nan_to_num().unbind(1)
        )
        age = ages[:, -1:]
        moves = [fast, fast - early, middle - early, fast - slow, slow - whole, age, (age + 0.01).log()]
        return torch.cat(moves, 1).to(self.examples)
