"""NJ-ODE's recurrence, forward and backward. `models/njode/cell.py` is its definition."""

from lightning_njode.kernels.activations import CODES
from lightning_njode.kernels.njode.function import Recurrence
from lightning_njode.kernels.njode.layout import Model, PackedSchedule
from lightning_njode.kernels.njode.network import Net
from lightning_njode.kernels.njode.packing import Packing, pack

__all__ = ["CODES", "Model", "Net", "PackedSchedule", "Packing", "Recurrence", "pack"]
