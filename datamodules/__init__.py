"""DataModules. The synthetic processes and schemes are in `lightning_njode.datamodules.synthetic`."""

from lightning_njode.datamodules.base import SeriesDataModule
from lightning_njode.datamodules.control import ControlDataModule
from lightning_njode.datamodules.lotka_volterra import LotkaVolterraDataModule
from lightning_njode.datamodules.mimic import MimicDosingDataModule
from lightning_njode.datamodules.mocap import MocapDataModule
from lightning_njode.datamodules.order_book import OrderBookDataModule
from lightning_njode.datamodules.physionet import PhysioNetDataModule
from lightning_njode.datamodules.scaling import fit_schema
from lightning_njode.datamodules.series import SeriesSet
from lightning_njode.datamodules.synthetic.module import SyntheticDataModule
from lightning_njode.datamodules.table.layout import Format
from lightning_njode.datamodules.table.module import TableDataModule
from lightning_njode.datamodules.ushcn import USHCNDataModule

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
