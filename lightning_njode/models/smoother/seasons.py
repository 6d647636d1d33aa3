"""What a series did at the same phase of earlier and of later cycles."""

from dataclasses import asdict

import torch
from torch import Tensor

from lightning_njode.core import Season
from lightning_njode.features import Running
from lightning_njode.models.smoother.profiles import Profile

CYCLES = (1.0, 4.0)  # over which a profile fades
_PRIOR = 0.3  # the weight of no deviation, which is what a phase reads as that has seldom been seen


class _Reversed(Season):
    """The same cycle for negated times, so that a forward scan runs backwards."""

    def phase(self, times: Tensor) -> Tensor:
        return super().phase(-times)


class Profiles:
    """Seasonal profiles of the `deviations` [B, L, D] that are `fed`, in both directions."""

    def __init__(self, seasons: tuple[Season, ...], times: Tensor, deviations: Tensor, fed: Tensor) -> None:
        values = deviations[..., None].expand(-1, -1, -1, len(CYCLES))
        self._times = times.contiguous()
        backwards = -times.flip(1), values.flip(1), fed.flip(1)
        self._profiles = [
            (
                Profile(Running(None), season, CYCLES, times, values, fed),
                Profile(Running(None), _Reversed(**asdict(season)), CYCLES, *backwards),
            )
            for season in seasons
        ]
        self._none = values[:, :1, :, :0]

    def at(self, times: Tensor) -> Tensor:
        """[B, Q, D, seasons * cycles] at `times` [B, Q], without any value at those times themselves."""
        series = torch.arange(len(times), device=times.device)[:, None].expand_as(times)
        earlier = torch.searchsorted(self._times, times.contiguous())
        later = self._times.shape[1] - torch.searchsorted(self._times, times.contiguous(), right=True)
        readings = [self._none.expand(-1, times.shape[1], -1, -1)]
        for forwards, backwards in self._profiles:
            past, past_weight = forwards.read((series, earlier), times)
            future, future_weight = backwards.read((series, later), -times)
            readings.append((past + future) / (past_weight + future_weight + _PRIOR))
        return torch.cat(readings, -1)
