"""What the sources share: the base class, batching, scaling, downloads and the cache."""

from lightning_njode.datamodules.base.module import SeriesDataModule, Splits
from lightning_njode.datamodules.base.sampler import LengthBatches
from lightning_njode.datamodules.base.scaling import fit_schema
from lightning_njode.datamodules.base.storage import Arrays, cache_folder, cached, download

__all__ = [
    "Arrays",
    "LengthBatches",
    "SeriesDataModule",
    "Splits",
    "cache_folder",
    "cached",
    "download",
    "fit_schema",
]
