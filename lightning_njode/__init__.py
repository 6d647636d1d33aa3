from lightning_njode.batch import Batch
from lightning_njode.models.njode.model import NJODE, PDNJODE
