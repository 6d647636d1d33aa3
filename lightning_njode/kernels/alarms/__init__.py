"""A control chart on one-step forecasts. `chart.py` has the method, and `state.py` what each series carries."""

from lightning_njode.kernels.alarms.state import CHART, CHART_MEMORY

__all__ = ["CHART", "CHART_MEMORY"]
