"""Option groups, and the models that `lightning_njode` itself does not export."""

from lightning_njode.models.njode.cell import Cell
from lightning_njode.models.njode.classifier import PDNJODEClassifier
from lightning_njode.models.njode.direct import DirectNJ
from lightning_njode.models.njode.options import Architecture, Inputs, Objective, Signature
from lightning_njode.models.options import Optimization, Withholding

__all__ = [
    "Architecture",
    "Cell",
    "DirectNJ",
    "Inputs",
    "Objective",
    "Optimization",
    "PDNJODEClassifier",
    "Signature",
    "Withholding",
]
