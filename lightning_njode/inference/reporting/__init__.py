"""One HTML file for someone who does not program. `report.py` says what is in it, and `page.py` spells it."""

from lightning_njode.inference.reporting.report import report

__all__ = ["report"]
