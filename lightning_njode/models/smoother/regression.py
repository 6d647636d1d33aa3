"""A channel from others in the same row, by regressions within its own series.

It needs no value of the channel nearby, so it fills long outages, and the time before a sensor was installed.

Shapes: B series, L rows, Q queries, D channels, P partners.
"""

import torch
from torch import Tensor

from lightning_njode.numerics import distributions

_PARTNERS = 3
_FEWEST_ROWS = 12  # in each half
_MARGIN = 1.5  # on a regression's variance, at which it gets half the weight: the network sees far more
_SHARPNESS = 4  # a power of the variances' ratio


def regressed(
    times: Tensor, values: Tensor, mask: Tensor, partners: Tensor, queries: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and the variance [B, Q, D] of the best regression that a query's row allows, or an infinite variance.

    The candidates are each partner alone, and all together. Each half of a series' rows is checked on the other.
    """
    rows = torch.searchsorted(times.contiguous(), queries.contiguous()).clamp(max=times.shape[1] - 1)
    on_row = (times.gather(1, rows) == queries)[..., None]
    mean = values.new_zeros(*queries.shape, values.shape[-1])
    variance, partners = torch.full_like(mean, torch.inf), partners[:, :_PARTNERS]
    for chosen in [*partners.split(1, 1), *([partners] if partners.shape[1] > 1 else [])]:
        given = mask[..., chosen].all(-1)
        used = given & mask
        if not (used.sum(1) >= 2 * _FEWEST_ROWS).any():
            continue
        x = torch.nn.functional.pad(values[..., chosen], (0, 1), value=1)  # [B, L, D, P + 1]
        count = used.sum(1, keepdim=True)
        early = used & (2 * used.cumsum(1) <= count)
        late = used & ~early
        errors = values - _fitted(x, values, late).where(early, _fitted(x, values, early))
        own = (errors.square().where(used, 0).sum(1, keepdim=True) / count).where(
            count >= 2 * _FEWEST_ROWS, torch.inf
        )
        better = on_row & given.take_along_dim(rows[..., None], 1) & (own < variance)
        mean = _fitted(x, values, used).take_along_dim(rows[..., None], 1).where(better, mean)
        variance = own.where(better, variance)
    return mean, variance


def _fitted(x: Tensor, y: Tensor, used: Tensor) -> Tensor:
    """[B, L, D], by least squares on the rows that are `used`."""
    weighted = x * used[..., None]
    products = torch.einsum("bldi,bldj->bdij", weighted, x) + 1e-9 * torch.eye(x.shape[-1]).to(x)
    coefficients = torch.linalg.solve_ex(products, torch.einsum("bldi,bld->bdi", weighted, y))[0]
    return torch.einsum("bldi,bdi->bld", x, coefficients.nan_to_num())


def with_regression(knots: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """The `knots` [..., levels], moved towards the regression as far as that is the surer of the two."""
    weight = 1 / (1 + (_MARGIN * variance / distributions.moments(knots)[1]) ** _SHARPNESS)
    own = mean[..., None] + (variance.nan_to_num(posinf=0) + 1e-12).sqrt()[..., None] * knots.new_tensor(
        distributions.SCORES
    )
    return knots.lerp(own, weight.nan_to_num()[..., None])
