"""Running summaries along dimension 1 of padded series."""

import torch
from torch import Tensor


def forward_fill(values: Tensor, mask: Tensor, initial: Tensor) -> Tensor:
    """The latest masked-in value at or before each row, or `initial` [B, ...] if there is none."""
    rows = torch.arange(1, values.shape[1] + 1, device=values.device).view(-1, *[1] * (values.ndim - 2))
    latest = (mask * rows).cummax(1).values
    return torch.cat([initial[:, None], values], 1).gather(1, latest.expand_as(values))


def previous(values: Tensor, initial: Tensor) -> Tensor:
    """Each row's predecessor, with `initial` [B, ...] before the first."""
    return torch.cat([initial[:, None], values], 1)[:, :-1]


def accumulate(terms: Tensor, initial: Tensor, decay: Tensor | None = None) -> Tensor:
    """y[k] = decay[k] * y[k - 1] + terms[k], from y[-1] = `initial`. No decay means a cumulative sum."""
    if decay is None:
        return terms.cumsum(1).add_(initial[:, None])
    return _decayed_sum(terms, decay) + decay.cumprod(1) * initial[:, None]


def _decayed_sum(terms: Tensor, decay: Tensor) -> Tensor:
    """Merge neighbouring rows and recurse: linear work, logarithmic depth and no division."""
    if terms.shape[1] < 2:
        return terms
    even, odd = terms[:, ::2], terms[:, 1::2]
    even_decay, odd_decay = decay[:, ::2], decay[:, 1::2]
    pairs = odd.shape[1]
    at_odd = _decayed_sum(odd.addcmul(odd_decay, _first(even, pairs)), odd_decay * _first(even_decay, pairs))
    total = terms.clone()
    total[:, 1::2] = at_odd
    total[:, 2::2].addcmul_(even_decay[:, 1:], _first(at_odd, even.shape[1] - 1))
    return total


def _first(rows: Tensor, count: int) -> Tensor:
    return rows if rows.shape[1] == count else rows[:, :count]


def latest_with_key(keys: Tensor, positions: Tensor, asked: Tensor, until: Tensor) -> Tensor:
    """For each `asked` key, the index of the entry with that key and the last position up to `until`, or -1.

    The entries `keys` and `positions` [N] are sorted by key and then by position, which is not negative.
    """
    if not len(keys):
        return torch.full_like(asked + until, -1)
    span = positions.max() + 2
    found = (
        torch.searchsorted(keys * span + positions, asked * span + until.clamp(max=span - 1), right=True) - 1
    )
    return found.where((found >= 0) & (keys[found] == asked), -1)
