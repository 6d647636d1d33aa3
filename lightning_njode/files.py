"""The public home of `write_csv`."""

from lightning_njode.core import write_csv

__all__ = ["write_csv"]
