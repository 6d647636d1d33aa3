"""Count what a training step in torch would ask of a GPU: python -m benchmarks.operations [CONFIG ...]

An operation is a call that reaches torch's dispatcher, and a kernel is one that is no view. A sync makes the
host wait for the device. None of this needs a GPU. Exits 1 if a target is missed.
"""

import contextlib
import io
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.run import markdown
from examples.make_visits import make_visits
from lightning_njode import NJODE, Batch, Forecaster, fit
from lightning_njode.datamodules import TableDataModule

CONFIGS = [f"table/{name}" for name in ("pdnjode_recurrent", "njode", "gru_ode_bayes", "nesde", "nsde")]
MOST_OPERATIONS = {"table/pdnjode_recurrent": 10_331 // 2}  # half of what the first release takes

_WAITING = {
    *("_local_scalar_dense", "equal", "is_nonzero", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd"),
    *("nonzero", "masked_select", "bincount", "repeat_interleave", "_unique2", "unique_consecutive"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class Census(TorchDispatchMode):
    """Counts operations, and syncs by the line that causes them."""

    def __init__(self) -> None:
        super().__init__()
        self.operations, self.kernels = 0, 0
        self.syncs: Counter[str] = Counter()

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        self.operations += 1
        self.kernels += not function.is_view
        masked = name in _INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        if masked or name in _WAITING:
            self.note_sync()
        return function(*args, **kwargs or {})

    def note_sync(self) -> None:
        ours = [frame for frame in traceback.extract_stack() if "lightning_njode" in frame.filename]
        self.syncs[f"{ours[-1].filename}:{ours[-1].lineno}" if ours else "backward"] += 1


class _AsOnGPU(TorchFunctionMode):
    """Notes the copies to and from the host, which a CPU skips, and makes dropout one operation."""

    def __init__(self, census: Census) -> None:
        super().__init__()
        self.census = census

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        uploads = function is torch.tensor and isinstance(kwargs.get("device"), torch.device)
        if uploads or function in (Tensor.new_tensor, Tensor.tolist, Tensor.cpu):
            self.census.note_sync()
        if function is torch.nn.functional.dropout and kwargs["training"] and kwargs["p"]:
            return torch.native_dropout(args[0], kwargs["p"], True)[0]
        return function(*args, **kwargs)


def census_of(model: Forecaster, batch: Batch) -> Census:
    """Of the loss and its backward pass."""
    model.zero_grad()
    torch.manual_seed(0)
    with Census() as census:
        with _AsOnGPU(census):
            loss = model.loss(batch)
        loss.backward()
    return census


def workloads(configs: list[str], batch_size: int | None = None) -> Iterator[tuple[str, Any, Any]]:
    """Each config's model after one step on the README's table, and a training batch."""
    for config in configs:
        data = TableDataModule(make_visits(), id_column="patient", time_column="date", batch_size=batch_size)
        options = {
            "max_steps": 1,
            "limit_test_batches": 0,
            "accelerator": "cpu",
            "enable_progress_bar": False,
        }
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
            options |= {"default_root_dir": folder}
            model = fit(config, data, {f"trainer.{key}": value for key, value in options.items()}).model
        yield config, model, data.splits["train"][range(min(data.batch_size, len(data.splits["train"])))]


def first_rows(batch: Batch, count: int) -> Batch:
    return Batch(batch.times[:, :count], batch.values[:, :count], batch.mask[:, :count])


def main() -> None:
    rows, met = [], True
    for config, model, batch in workloads(sys.argv[1:] or CONFIGS):
        if isinstance(model, NJODE):
            model.fast = False
        whole, short = (census_of(model.train(), part) for part in (batch, first_rows(batch, 6)))
        growth = whole.syncs - short.syncs  # those that further rows bring
        rows.append([config, whole.operations, whole.kernels, whole.syncs.total(), growth.total()])
        met &= not growth and whole.operations <= MOST_OPERATIONS.get(config, whole.operations)
        for line in growth:
            print(f"{config} syncs in a loop at {line}")
    print(markdown(["Config", "Operations", "Kernels", "Syncs", "Syncs in a loop"], rows))
    sys.exit(not met)


if __name__ == "__main__":
    main()
