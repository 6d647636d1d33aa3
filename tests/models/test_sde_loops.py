"""On a GPU, reading a value or copying one from the host stalls the queue, so no step of a loop may do so."""

import pytest
import torch
from helpers import MODELS, make_model, random_batch
from torch.overrides import TorchFunctionMode

STALLING = {
    *("item", "tolist", "numpy", "__bool__", "__int__", "__float__", "__index__", "cpu"),
    *("nonzero", "unique", "new_tensor", "tensor", "as_tensor"),
    *("linalg_cholesky", "linalg_inv", "linalg_solve"),
}


class Stalls(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += name in STALLING or masked
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", [name for name in MODELS if name.startswith(("nesde", "nsde"))])
@pytest.mark.parametrize("training", [False, True])
def test_longer_series_stall_no_more_often(name, training):
    model, counts = make_model(name).train(training), []
    model.fast = False
    for rows in (4, 12):
        batch = random_batch(rows=rows)
        batch.mask[:], batch.mask[:, 2], batch.control[:, 2], batch.dose[:, 2] = True, False, torch.nan, 0
        with Stalls() as stalls:
            model.loss(batch)
        counts.append(stalls.count)
    assert 0 < counts[0] == counts[1]
