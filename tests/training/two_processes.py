"""Run by test_devices.py under torchrun: fit and predict with each config on one pair of nodes."""

import json
import os
import sys
from pathlib import Path

import torch
from lightning import Callback

from lightning_njode.callbacks import default_callbacks
from lightning_njode.datamodules import OrderBookDataModule
from lightning_njode.training import run_command, trainer

# The nodes share their cache, as the processes of one node would.
OrderBookDataModule.prepare_data_per_node = property(lambda self: False, lambda self, value: None)
root, written = Path(sys.argv[1]), []
sys.addaudithook(
    lambda event, args: event == "os.rename" and str(root) in str(args[1]) and written.append(str(args[1]))
)


def flat(tensors):
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


class Witness(Callback):
    """The first step's gradient before and after it is shared, and the weights before best.ckpt replaces them."""

    def on_train_start(self, trainer, model):
        self.seen, self.own = {}, {}
        self.trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        for parameter in self.trained:
            parameter.register_hook(lambda gradient, key=parameter: self.note(key, gradient))

    def note(self, parameter, gradient):
        if gradient is not None:
            self.own.setdefault(parameter, gradient.clone())

    def on_after_backward(self, trainer, model):
        self.seen.setdefault("own", flat(self.own.get(p, 0 * p) for p in self.trained))
        self.seen.setdefault("shared", flat(0 * p if p.grad is None else p.grad for p in self.trained))

    def on_train_end(self, trainer, model):
        self.seen["weights"] = flat(self.trained)


def fit(name, *arguments):
    """Returns the folder, which only the first rank's `Run` knows."""
    shared = [
        "--config=ddp",
        "--trainer.devices=1",
        "--trainer.num_nodes=2",
        f"--trainer.default_root_dir={root / name}",
    ]
    run = run_command(["fit", *arguments, *shared])
    runs[name] = next(c.seen for c in run.model.trainer.callbacks if isinstance(c, Witness))
    torch.distributed.barrier()
    return run.model.trainer.checkpoint_callback.dirpath


trainer.default_callbacks = lambda: [*default_callbacks(), Witness()]  # which keeps it out of config.yaml
runs, jobs = {}, json.loads((root / "jobs.json").read_text())
folders = {name: fit(name, *arguments) for name, arguments in jobs.items()}
best = f"--ckpt_path={folders['pdnjode']}/best.ckpt"
run_command(["predict", best, f"--trainer.default_root_dir={root / 'predict'}"])

longer = [
    *jobs["synthetic"],
    "--model.dropout=0.1",
    "--trainer.max_epochs=3",
    "--trainer.limit_test_batches=0",
]
longer.append("--model.optimization.schedule=constant")  # as one_cycle would follow max_steps
fit("whole", *longer)
stopped = fit("stopped", *longer, "--trainer.max_steps=3")
fit("resumed", f"--ckpt_path={stopped}/last.ckpt", "--trainer.max_steps=-1")
torch.save({"runs": runs, "written": written}, root / f"rank{os.environ['RANK']}.pt")
