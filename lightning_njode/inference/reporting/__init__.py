"""One HTML file for someone who does not program. `sections.py` says what is in it, and `page.py` spells it."""

from lightning_njode.inference.reporting.sections import report

__all__ = ["report"]
