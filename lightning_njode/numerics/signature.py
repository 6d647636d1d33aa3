"""Signatures of every prefix of a piecewise-linear path: levels 1 and up, in iisignature's order."""

import torch
from torch import Tensor

from lightning_njode.numerics.scans import accumulate, previous


def signature_size(dimension: int, level: int) -> int:
    return sum(dimension**k for k in range(1, level + 1))


def prefix_signatures(increments: Tensor, level: int, initial: Tensor, decay: Tensor | None = None) -> Tensor:
    """Extend the signature `initial` [B, S] by each of `increments` [B, L, d] in turn. Returns [B, L, S].

    By Chen's identity, a segment v adds sum_j S_j (x) v^(k - j) / (k - j)! to level k, where S_j are the
    lower levels before it. So each level is one cumulative sum. With `decay` [B, L, 1], the path so far
    shrinks by that factor before each segment, which keeps the signature of an endless path bounded.
    """
    dimension = increments.shape[-1]
    starts = initial.split([dimension**k for k in range(1, level + 1)], -1)
    levels: list[Tensor] = []
    earlier: list[Tensor] = []
    for k, start in enumerate(starts, 1):
        gain = increments / k
        for j, lower in enumerate(earlier, 1):  # Horner's scheme
            gain = ((gain + lower)[..., None] * (increments / (k - j))[..., None, :]).flatten(-2)
        fade = None if decay is None else decay**k
        levels.append(accumulate(gain, start, fade))
        if k < level:
            earlier.append(previous(levels[-1], start) * (1 if fade is None else fade))
    return torch.cat(levels, -1)


def iisignature_prefixes(increments: Tensor, level: int, initial: Tensor) -> Tensor:
    """`prefix_signatures` without decay or gradients, computed by the iisignature package."""
    import iisignature  # optional

    path = torch.nn.functional.pad(increments.detach().double().cumsum(1), (0, 0, 1, 0)).cpu().numpy()
    prefixes = iisignature.sig(path, level, 2)
    start = initial.detach()[:, None].expand(prefixes.shape).cpu().numpy()
    return increments.new_tensor(iisignature.sigcombine(start, prefixes, increments.shape[-1], level))
