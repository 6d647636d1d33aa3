"""Random convolutions of the path, as in MiniRocket (Dempster, Schmidt and Webb, 2021).

The rows are joined by straight lines and read at G even points of time, so they may come at any times. A feature is
the share of the path where a convolution exceeds a threshold. Some convolutions are of the path's steps, as in
MultiRocket (Tan and others, 2022).
"""

import torch
from torch import Tensor, nn

from lightning_njode.core import Batch, straight_line
from lightning_njode.models.outcomes.shapes.base import View, main_directions, unpacked

_DILATIONS, _KERNELS, _TAPS, _THRESHOLDS = 8, 128, 9, 4
_OF_STEPS = 32  # kernels
_OF_LEVELS = 0.3  # the share of the kernels that do not sum to zero, and so see a level
_MOST_MIXED = 8  # channels in a kernel
_POINTS = (32, 512)  # the fewest and the most
_EXAMPLES = 64  # paths, from which the thresholds are taken
_VALUES_AT_ONCE = 1_000_000


class Convolutions(View):
    points: Tensor
    kernels: Tensor  # [dilations, kernels, D, taps]
    thresholds: Tensor  # [dilations, kernels, thresholds]

    def __init__(self, members: int, channels: int, output_shape: tuple[int, int]) -> None:
        super().__init__(members, _DILATIONS * _KERNELS * _THRESHOLDS, output_shape)
        self.register_buffer("points", torch.tensor(_POINTS[0]))
        self.register_buffer("kernels", torch.zeros(_DILATIONS, _KERNELS, channels, _TAPS))
        self.register_buffer("thresholds", torch.zeros(_DILATIONS, _KERNELS, _THRESHOLDS))

    def prepare(self, rows: Tensor, known: Tensor, duration: float) -> tuple[Tensor, Tensor]:
        lengths = (~rows[known, :, 0].isnan()).sum(1)
        self.points.copy_((1.5 * lengths.median()).clamp(*_POINTS))
        self._draw(rows[known])
        features = self.features(rows)
        spread, mean = torch.std_mean(features[known], 0)
        scale = 1 / ((spread + 1e-3) * features.shape[1] ** 0.5)
        standard = (features[known] - mean) * scale
        return features, scale[:, None] * (standard.T @ main_directions(standard @ standard.T))

    def features(self, rows: Tensor) -> Tensor:
        parts = []
        for some in rows.split(_VALUES_AT_ONCE // (_KERNELS * _THRESHOLDS * int(self.points))):
            paths = self._paths(some)
            above = (
                self._convolved(paths, i)[:, :, None] > self.thresholds[i, ..., None]
                for i in range(_DILATIONS)
            )
            parts.append(torch.cat([own.mean(-1, dtype=paths.dtype).flatten(1) for own in above], 1))
        return torch.cat(parts)

    def _paths(self, rows: Tensor) -> Tensor:
        """[N, D, G], from the first of the rows to the last."""
        times, values, mask = unpacked(rows)
        grid = times[:, :1].lerp(times[:, -1:], torch.linspace(0, 1, int(self.points)).to(times))
        return straight_line(Batch(times, values, mask), grid, values.new_zeros(values.shape[-1])).mT.to(
            self.kernels
        )

    def _draw(self, rows: Tensor) -> None:
        """Each threshold is what its convolution gives somewhere on one of the paths."""
        generator, shape = torch.Generator().manual_seed(0), self.kernels.shape
        kernels = torch.randn(shape, generator=generator)
        kernels -= kernels.mean(-1, True) * (torch.rand(*shape[:2], 1, 1, generator=generator) > _OF_LEVELS)
        mixed = (min(shape[2], _MOST_MIXED) + 1) ** torch.rand(*shape[:2], 1, generator=generator)
        ranks = torch.rand(shape[:3], generator=generator).argsort(-1)
        self.kernels.copy_(kernels * (ranks < mixed.floor())[..., None])
        examples = self._paths(rows[torch.randperm(len(rows), generator=generator)[:_EXAMPLES]])
        for i in range(_DILATIONS):
            outputs = self._convolved(examples, i).transpose(0, 1).flatten(1)
            places = torch.randint(outputs.shape[1], self.thresholds.shape[1:], generator=generator)
            self.thresholds[i] = outputs.gather(1, places.to(outputs.device))

    def _convolved(self, paths: Tensor, number: int) -> Tensor:
        """[N, kernels, G]. The widest dilation spans the whole path."""
        dilation = int(((paths.shape[-1] - 1) / (_TAPS - 1)) ** (number / (_DILATIONS - 1)))
        padded = nn.functional.pad(paths, [dilation * (_TAPS // 2)] * 2, "replicate")
        outputs = nn.functional.conv1d(padded, self.kernels[number], dilation=dilation)
        some = outputs[:, :_OF_STEPS]
        some[:] = some.diff(prepend=some[..., :1])
        return outputs
