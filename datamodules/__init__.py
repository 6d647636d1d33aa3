"""DataModules. The synthetic processes and schemes are in `lightning_njode.datamodules.synthetic`."""

from lightning_njode.datamodules.base import SeriesDataModule
from lightning_njode.datamodules.physionet import PhysioNetDataModule
from lightning_njode.datamodules.scaling import fit_schema
from lightning_njode.datamodules.series import SeriesSet
from lightning_njode.datamodules.synthetic.module import SyntheticDataModule
from lightning_njode.datamodules.table.layout import Format
from lightning_njode.datamodules.table.module import TableDataModule
