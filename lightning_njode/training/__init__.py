"""Configs, the run folder, the LightningCLI subclass and `fit`."""

from lightning_njode.training.commands import fit, run_command
from lightning_njode.training.messages import plain_message
from lightning_njode.training.refitting import refitted

__all__ = ["fit", "plain_message", "refitted", "run_command"]
