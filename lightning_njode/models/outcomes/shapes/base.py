"""One view of a path, and the regression on it."""

import torch
from torch import Tensor, nn

_MOST_DIRECTIONS = 384
_LARGEST_VALUE = 5.0  # standard deviations


class View(nn.Module):
    """Its outputs are linear in its features, with coefficients for each member. `rows` are [N, count, 1 + D]."""

    weights: Tensor  # [members, F, K, R]
    bias: Tensor  # [members, K, R]

    def __init__(self, members: int, features: int, output_shape: tuple[int, int]) -> None:
        super().__init__()
        self.register_buffer("weights", torch.zeros(members, features, *output_shape))
        self.register_buffer("bias", torch.zeros(members, *output_shape))

    def features(self, rows: Tensor) -> Tensor:
        """[N, F]"""
        raise NotImplementedError

    def prepare(self, rows: Tensor, known: Tensor, duration: float) -> tuple[Tensor, Tensor]:
        """Settles the features on the landmarks that are `known` [N] bool, in series of about this `duration`.

        Returns the features of all, and directions [F, M] along which an even ridge penalty is that of the kernel.
        """
        raise NotImplementedError

    def forward(self, rows: Tensor) -> Tensor:
        """The outputs of each member, [N, members, K, R]."""
        return torch.einsum("nf,mfkr->nmkr", self.features(rows), self.weights) + self.bias


def main_directions(gram: Tensor) -> Tensor:
    """The mixes of the examples, [N, M], that are the kernel's principal components, each with a length of 1."""
    variances, mixes = (own[..., -_MOST_DIRECTIONS:] for own in torch.linalg.eigh(gram.double()))
    return (mixes / variances.clamp(min=1e-4).sqrt()).to(gram)


def unpacked(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The times [N, count], in which padding takes the first, and the values and the mask [N, count, D]."""
    times, values = rows[..., 0], rows[..., 1:]
    first = times.nan_to_num(torch.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
    limited = values.nan_to_num().clamp(-_LARGEST_VALUE, _LARGEST_VALUE)
    return times.where(~times.isnan(), first), limited, ~values.isnan()
