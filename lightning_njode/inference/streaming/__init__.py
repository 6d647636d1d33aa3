"""Forecasts that are kept up to date as rows arrive.

- `stream.py`, `streams.py`: the two front ends, for records of one series and for tables of many.
- `history.py`: the few rows that each series keeps, and the verdicts on their values.
- `pasts.py`: the model's memory of the rows that are settled, and forecasts that resume from it.
- `outcomes.py`: the probabilities of classes and events, from the same memory.
- `watching.py`: the control charts that raise alarms.
- `storage.py`: the file that `Streams` saves.
- `locking.py`: lets threads share either.
"""

from lightning_njode.inference.streaming.stream import Stream
from lightning_njode.inference.streaming.streams import Streams

__all__ = ["Stream", "Streams"]
