"""Run by test_devices.py under torchrun: fit and predict with each config in one pair of processes."""

import json
import os
import sys
from pathlib import Path

import torch

from lightning_njode.training import run_command

root, written = Path(sys.argv[1]), []
sys.addaudithook(
    lambda event, args: event == "os.rename" and str(root) in str(args[1]) and written.append(str(args[1]))
)

weights = {}
for name, arguments in json.loads((root / "jobs.json").read_text()).items():
    shared = ["--config=ddp", "--trainer.devices=2", f"--trainer.default_root_dir={root / name}"]
    run = run_command(["fit", *arguments, *shared])
    weights[name] = sum(parameter.abs().sum().item() for parameter in run.model.parameters())
    torch.distributed.barrier()
    if name == "pdnjode":
        run_command(
            [
                "predict",
                f"--ckpt_path={run.model.trainer.checkpoint_callback.best_model_path}",
                f"--trainer.default_root_dir={root / 'predict'}",
            ]
        )
(root / f"rank{os.environ['RANK']}.json").write_text(json.dumps({"weights": weights, "written": written}))
