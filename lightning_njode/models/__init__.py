"""Every bundled model. `__all__` has the option groups, and the models that the package itself does not export."""

from lightning_njode.models.anchored.components.base import (
    Component,
    ComponentInputs,
    Prediction,
    TrainingPairs,
)
from lightning_njode.models.anchored.ensemble import AnchoredEnsemble
from lightning_njode.models.anchored.model import AnchoredPDNJODE
from lightning_njode.models.base import Forecaster as Forecaster
from lightning_njode.models.base import Optimization, Withholding
from lightning_njode.models.baselines.cru import CRU
from lightning_njode.models.baselines.deeplob import DeepLOB
from lightning_njode.models.baselines.gru_ode_bayes import GRUODEBayes as GRUODEBayes
from lightning_njode.models.baselines.last_value import LastValue as LastValue
from lightning_njode.models.baselines.latent_ode import LatentODE
from lightning_njode.models.baselines.lstm import LSTM
from lightning_njode.models.baselines.ode_rnn import ODERNN
from lightning_njode.models.nesde.model import NESDE as NESDE
from lightning_njode.models.njode.cell import Cell
from lightning_njode.models.njode.classifier import PDNJODEClassifier
from lightning_njode.models.njode.direct import DirectNJ
from lightning_njode.models.njode.generative import GenerativeNJODE
from lightning_njode.models.njode.model import NJODE as NJODE
from lightning_njode.models.njode.model import PDNJODE as PDNJODE
from lightning_njode.models.njode.options import Architecture, Inputs, Objective, Signature
from lightning_njode.models.nsde.model import DeterministicNSDE as DeterministicNSDE
from lightning_njode.models.outcomes.model import OutcomeModel
from lightning_njode.models.pretrained.model import Chronos
from lightning_njode.models.smoother.model import AnchoredSmoother
from lightning_njode.models.sparse.model import SparsePDNJODE
from lightning_njode.models.sparse.origins import Origins

__all__ = [
    "CRU",
    "LSTM",
    "ODERNN",
    "AnchoredEnsemble",
    "AnchoredPDNJODE",
    "AnchoredSmoother",
    "Architecture",
    "Cell",
    "Chronos",
    "Component",
    "ComponentInputs",
    "DeepLOB",
    "DirectNJ",
    "GenerativeNJODE",
    "Inputs",
    "LatentODE",
    "Objective",
    "Optimization",
    "Origins",
    "OutcomeModel",
    "PDNJODEClassifier",
    "Prediction",
    "Signature",
    "SparsePDNJODE",
    "TrainingPairs",
    "Withholding",
]
