"""The planned columns that act on a forecast, and the plan in which some of them do not."""

import copy
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_njode.core import Batch, Schema
from lightning_njode.features import holiday_counts
from lightning_njode.inference.variables import places_by_column
from lightning_njode.models.base import Forecaster

HOLIDAYS = "holidays"


class Driver(NamedTuple):
    """One of the user's columns: its places in a `field` of the batch, and the values from which its effect counts."""

    name: str
    field: str
    places: list[int]
    reference: list[float]


def drivers_of(schema: Schema) -> list[Driver]:
    """A category counts from its commonest level, a known number from its mean, and all else from zero."""
    own, drivers = len(schema.known) - holiday_counts(schema)[0], []
    for name, places in places_by_column(schema.known[:own], schema).items():
        variables = [schema.known[i] for i in places]
        commonest = max(variables, key=lambda variable: variable.mean)
        reference = [float(variable is commonest) for variable in variables]
        if commonest.name == name:
            is_flag = math.isclose(commonest.scale**2, commonest.mean * (1 - commonest.mean), rel_tol=1e-4)
            reference = [0.0 if is_flag else commonest.mean]
        drivers.append(Driver(name, "known", places, reference))
    days = list(range(own, len(schema.known)))
    if days or schema.special_days is not None:
        drivers.append(Driver(HOLIDAYS, "special", days, [0.0] * len(days)))
    drivers += [Driver(variable.name, "control", [i], [0.0]) for i, variable in enumerate(schema.controls)]
    return drivers + [Driver(variable.name, "dose", [i], [0.0]) for i, variable in enumerate(schema.doses)]


def without(
    model: Forecaster, batch: Batch, origins: Tensor, drivers: list[Driver]
) -> tuple[Forecaster, Batch]:
    """As if the `drivers` stayed at their reference from the `origins` [B] on. What they did before is in the level."""
    for driver in drivers:
        field = "known" if driver.field == "special" else driver.field
        if driver.places:
            column = getattr(batch, field).clone()
            # What is known acts on its own row. A control or a dose acts after it.
            later = batch.times > origins[:, None] if field == "known" else batch.times >= origins[:, None]
            column[..., driver.places] = column.new_tensor(driver.reference).where(
                later[..., None], column[..., driver.places]
            )
            batch = replace(batch, **{field: column})
        if driver.field == "special" and (days := model.schema.special_days) is not None:
            model = copy.copy(model)
            model._schema = replace(model.schema, special_days=replace(days, effects={}))
    return model, batch


def effects(
    model: Forecaster, batch: Batch, times: Tensor, origins: Tensor, drivers: list[Driver]
) -> tuple[Tensor, Tensor]:
    """The mean [B, Q, D], and each driver's part of it, [B, Q, D, drivers].

    A part is the mean of what the driver adds alone and what it adds last. For two drivers those are Shapley values.
    What is left of the joint effect is shared in proportion to their sizes.
    """

    def mean(left_out: list[Driver]) -> Tensor:
        return mean_of(*without(model, batch, origins, left_out), times)

    whole = mean([])
    if not drivers:
        return whole, whole[..., None][..., :0]
    bare = mean(drivers)
    if len(drivers) == 1:
        return whole, (whole - bare)[..., None]
    alone = torch.stack(
        [mean([other for other in drivers if other is not own]) - bare for own in drivers], -1
    )
    parts = (alone + torch.stack([whole - mean([own]) for own in drivers], -1)) / 2
    sizes = parts.abs() + 1e-30
    return whole, parts + (whole - bare - parts.sum(-1))[..., None] * sizes / sizes.sum(-1, keepdim=True)


def mean_of(model: Forecaster, batch: Batch, times: Tensor) -> Tensor:
    return model.schema.constrain(model.predict(batch.history(), times), batch, times).mean.double().cpu()
