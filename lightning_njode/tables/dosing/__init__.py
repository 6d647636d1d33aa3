"""Dosing records, as NONMEM and nlmixr2 keep them.

`columns` recognises them, `events` reads what each row is, `occasions` divides the rows into series, and
`regimen` writes out the doses that they imply.
"""

from lightning_njode.tables.dosing.columns import RESERVED, is_dosing, with_dosing_roles, without_comments
from lightning_njode.tables.dosing.events import Events, bolus_only_observations, read_events
from lightning_njode.tables.dosing.occasions import Occasions, divide
from lightning_njode.tables.dosing.regimen import Inputs, write_out

__all__ = [
    "RESERVED",
    "Events",
    "Inputs",
    "Occasions",
    "bolus_only_observations",
    "divide",
    "is_dosing",
    "read_events",
    "with_dosing_roles",
    "without_comments",
    "write_out",
]
