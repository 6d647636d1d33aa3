"""The change and the quantiles of its error, from the fitted buffers."""

import torch

from lightning_njode.numerics import distributions


def calibrated(fitted, said):
    weights = torch.stack([fitted.weight_of(name) for name in said.changes.names], 1)
    departure = (said.changes.values * weights).sum(-1) - said.naive
    bound = said.naive_error * fitted.tolerance + 2 * said.explained
    change = said.naive + departure / (1 + (departure / bound) ** 4).sqrt()

    mean = said.log_scales.mean(-1, keepdim=True)
    bound = (fitted.tolerance * said.naive_error + 2 * said.explained)[..., None]
    narrowing = (1 + (mean.exp() / (1.5 * bound)) ** 4) ** -0.25
    scales = narrowing * mean.lerp(said.log_scales, fitted.flexible / 2).clamp(-8, 8).exp()
    stretched = fitted.shape * torch.where(fitted.shape < 0, *scales.chunk(2, -1))
    own = (narrowing * said.quantiles + fitted.corrections * scales.mean(-1, keepdim=True)).sort().values
    errors = fitted.inflation * stretched.lerp(own.lerp(stretched, 0.01), fitted.share[:, None])
    least = fitted.least_scale * said.naive_error.clamp(max=3)
    std = distributions.moments(errors)[1].sqrt().clamp(min=1e-6)
    return change, errors * ((least / std).clamp(min=1) * said.widening)[..., None]
