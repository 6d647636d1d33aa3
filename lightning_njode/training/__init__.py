"""Configs, the run folder, the LightningCLI subclass and `fit`."""

from lightning_njode.training.commands import fit, run_command
from lightning_njode.training.messages import explain

__all__ = ["explain", "fit", "run_command"]
