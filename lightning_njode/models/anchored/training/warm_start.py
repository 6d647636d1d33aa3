"""Starting the networks at a regression on the terms, which gradient steps would take long to find."""

import torch
from torch import Tensor

from lightning_njode.models.anchored.components.blend import Components
from lightning_njode.models.anchored.components.neural import Network
from lightning_njode.models.anchored.training.loss import LARGE_ERROR, PairBatch

_MOST_PAIRS = 25_000
_PENALTY = 0.03  # beside the whitened terms' mean squares, which are at most 1


def warm_start(components: Components, batch: PairBatch) -> None:
    """Each member's regression learns from its own pairs what the simple forecast has left."""
    batch = batch[:_MOST_PAIRS]
    inputs = batch.inputs
    left = (batch.change / inputs.usual_errors - inputs.base).clamp(-LARGE_ERROR, LARGE_ERROR)
    for member, learns in enumerate(batch.learns.T):
        coefficients = _regression(inputs.terms, left, batch.weights * learns[:, None])
        for network in (components.networks[member], components.averaged[member]):
            assert isinstance(network, Network)
            network.start_from(coefficients)


def _regression(terms: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """Of `y` [N, D] on each channel's `terms` [N, D, terms]. Returns [D, terms]."""
    shares = weights / weights.sum(0).clamp(min=1)
    weighted = terms * shares[..., None]
    products = torch.einsum("ndi,ndj->dij", weighted, terms)
    penalty = _PENALTY * torch.eye(terms.shape[-1]).to(products)
    return torch.linalg.solve(products + penalty, torch.einsum("ndi,nd->di", weighted, y))
