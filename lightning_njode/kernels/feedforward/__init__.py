"""Small feed-forward networks of the same shape, each with its own weights, forward and backward.

`program.py` writes a network down as a list of operations, `operations.py` carries one out, and `function.py` runs
them all for torch.
"""

from lightning_njode.kernels.feedforward.function import Inputs, run
from lightning_njode.kernels.feedforward.program import Block, Program

__all__ = ["Block", "Inputs", "Program", "run"]
