"""The trees: a forest of extremely randomised ones for each channel, on the networks' features.

Every tree learns what the regression has left of the change, and every other one also the regression's own forecast,
as far as that is `ordinary`. `kernels/trees.py` grows them, and says how they are stored.
"""

import torch
from torch import Tensor, nn

from lightning_njode.kernels import NODES
from lightning_njode.models.anchored.components.inputs import NetworkInputs

# A member's own trees give its held-out errors. Forecasts come from more, of the member that has seen the most.
_OWN_TREES, _FINAL_TREES = 10, 60
DEPTH = 24  # at most
_MOST_CHANNELS = 16
_ORDINARY = 3.0  # usual errors


class Forest(nn.Module):
    """A channel that has not `grown` forecasts no change. A table of many channels has no trees."""

    grown: Tensor  # [D] bool
    links: Tensor  # [D, trees, nodes], like the next
    numbers: Tensor

    def __init__(self, channels: int, members: int, wanted: bool) -> None:
        super().__init__()
        self.members, self.wanted = members, wanted and channels <= _MOST_CHANNELS
        shape = channels, (members * _OWN_TREES + _FINAL_TREES) * self.wanted, NODES
        self.register_buffer("grown", torch.zeros(channels, dtype=torch.bool))
        self.register_buffer("links", torch.zeros(shape, dtype=torch.int32))
        self.register_buffer("numbers", torch.zeros(shape))

    def own_trees(self, *members: int) -> list[int]:
        return [_OWN_TREES * member + i for member in members for i in range(_OWN_TREES)]

    @property
    def final_trees(self) -> list[int]:
        return list(range(_OWN_TREES * self.members, _OWN_TREES * self.members + _FINAL_TREES))

    def forward(
        self,
        inputs: NetworkInputs,
        ridge: Tensor,
        members: list[int],
        channels: list[int],
        compiled: bool = False,
    ) -> Tensor:
        """The change [N, D], from the regression's. It is zero but for the `channels`."""
        x, change = features(inputs, ridge), torch.zeros_like(ridge)
        places = self.final_trees if len(members) == self.members else self.own_trees(*members)
        chosen = torch.tensor(places, device="cpu")
        walk, base = self._compiled_walk if compiled else self._walk, ridge / inputs.usual_errors
        base = base - ordinary(base) / 2
        for channel in channels:
            change[:, channel] = base[:, channel] + walk(x, channel, chosen)
        return change * inputs.usual_errors * self.grown

    def _walk(self, x: Tensor, channel: int, chosen: Tensor) -> Tensor:
        """The `chosen` trees' mean, [N]."""
        chosen = chosen.to(x.device, non_blocking=True)
        links, numbers = self.links[channel, chosen].T.long(), self.numbers[channel, chosen].T
        nodes = torch.zeros(len(x), len(chosen), dtype=torch.long, device=x.device)
        for _ in range(DEPTH):
            link = links.gather(0, nodes)
            beyond = x.gather(1, link // NODES) >= numbers.gather(0, nodes)
            nodes = torch.where(link > 0, link % NODES + beyond, nodes)
        return numbers.gather(0, nodes).mean(1)

    def _compiled_walk(self, x: Tensor, channel: int, chosen: Tensor) -> Tensor:
        from lightning_njode.kernels import trees  # which imports Numba

        own = trees.Trees(self.links.numpy()[channel], self.numbers.numpy()[channel])
        return torch.from_numpy(trees.mean_forecast(own, x.contiguous().numpy(), chosen.numpy()))


def ordinary(ridge: Tensor) -> Tensor:
    """A leaf is a mean of many pairs, and would water down a large effect that is rare, such as a holiday's."""
    return ridge.clamp(-_ORDINARY, _ORDINARY)


def features(inputs: NetworkInputs, ridge: Tensor) -> Tensor:
    """[N, columns]. The last D are the regression's changes, in usual errors."""
    return torch.cat([inputs.level, inputs.origin, inputs.later, ridge / inputs.usual_errors], 1)
