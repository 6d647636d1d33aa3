"""NESDE's filter in the eigenbasis, forward and backward. `models/nesde/filtering.py` is its definition."""

from lightning_njode.kernels.nesde.function import forecasts, summed_nll
from lightning_njode.kernels.nesde.layout import PackedTimeline, System

__all__ = ["PackedTimeline", "System", "forecasts", "summed_nll"]
