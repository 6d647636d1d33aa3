"""The networks' loss by the compiled kernels. `loss.py` is the definition."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_njode.kernels import loss as kernel
from lightning_njode.kernels import records_of
from lightning_njode.models.anchored.components import compiled
from lightning_njode.models.anchored.components.inputs import NetworkInputs
from lightning_njode.models.anchored.components.neural import LARGEST_LOG_SCALE, Network
from lightning_njode.models.anchored.training import loss
from lightning_njode.numerics import distributions


def mean_loss(
    networks: Sequence[Network],
    parameters: list[Tensor],
    inputs: NetworkInputs,
    change: Tensor,
    weights: Tensor,
    relative: bool,
) -> Tensor:
    """`change` is [N, D], in usual errors, and `weights` [members, N, D]."""
    return kernel.mean_loss(compiled.run(networks, parameters, inputs), change, weights, _constants(relative))


@cache
def _constants(relative: bool) -> np.ndarray:
    constants = {
        "relative": relative,
        "large_error": loss.LARGE_ERROR,
        "least_scale": loss.LEAST_SCALE,
        "most_scale": loss.MOST_SCALE,
        "tail": loss.TAIL,
        "scales_to_tail": loss.SCALES_TO_TAIL,
        "largest_log_scale": LARGEST_LOG_SCALE,
        "levels": distributions.LEVELS,
        "pulls": distributions.pulls_at(torch.tensor(distributions.SCORES, device="cpu")).tolist(),
    }
    return records_of([constants], like=constants)
