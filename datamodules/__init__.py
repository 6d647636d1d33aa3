"""DataModules. The synthetic processes and schemes are in `lightning_njode.datamodules.synthetic`."""

from lightning_njode.core import SeriesSet
from lightning_njode.datamodules.base import SeriesDataModule, fit_schema
from lightning_njode.datamodules.mimic.module import MimicDosingDataModule
from lightning_njode.datamodules.mocap import MocapDataModule
from lightning_njode.datamodules.order_book.module import OrderBookDataModule
from lightning_njode.datamodules.physionet.module import PhysioNetDataModule
from lightning_njode.datamodules.synthetic.control import ControlDataModule
from lightning_njode.datamodules.synthetic.lotka_volterra import LotkaVolterraDataModule
from lightning_njode.datamodules.synthetic.module import SyntheticDataModule
from lightning_njode.datamodules.table.module import TableDataModule
from lightning_njode.datamodules.ushcn.module import USHCNDataModule
from lightning_njode.tables import Format

__all__ = [
    "ControlDataModule",
    "Format",
    "LotkaVolterraDataModule",
    "MimicDosingDataModule",
    "MocapDataModule",
    "OrderBookDataModule",
    "PhysioNetDataModule",
    "SeriesDataModule",
    "SeriesSet",
    "SyntheticDataModule",
    "TableDataModule",
    "USHCNDataModule",
    "fit_schema",
]
