"""Reading users' own tables."""

from lightning_njode.datamodules.table.meanings import coded_dose, impossible, possible_range
from lightning_njode.datamodules.table.prepared import Prepared, prepared, require_possible
from lightning_njode.datamodules.table.readings import Readings

__all__ = [
    "Prepared",
    "Readings",
    "coded_dose",
    "impossible",
    "possible_range",
    "prepared",
    "require_possible",
]
