"""From a model's options to its `Cell`."""

from collections.abc import Callable

from torch import nn

from lightning_njode.core import require, require_choice, require_positive
from lightning_njode.models.base import MLP, Activation, Concatenating, check_layout
from lightning_njode.models.njode.cell import Cell, Wiring
from lightning_njode.models.njode.features import Features
from lightning_njode.models.njode.options import Architecture, Inputs
from lightning_njode.numerics import STAGES, Solver


class CellMaker:
    """For a model that has these attributes, which `NJODE` documents."""

    hidden_size: int | None
    width: int
    depth: int
    activation: Activation
    dropout: float
    solver: Solver
    recurrent: bool
    inputs: Inputs
    architecture: Architecture
    network: Callable[[str, int, int], nn.Module] | None
    features: Features

    def _check_cell_options(self) -> None:
        check_layout(self.width, self.depth, self.activation, self.dropout)
        require_positive(hidden_size=self.hidden_size)
        require_choice("solver", self.solver, STAGES)

    def _wiring(self, channels: int) -> Wiring:
        inputs, joins = self.inputs, self.architecture
        hidden = self.hidden_size or max(10, 2 * channels)
        wiring = Wiring(
            channels=channels,
            hidden_size=hidden,
            solver=self.solver,
            recurrent=self.recurrent,
            squash=inputs.squash,
            squash_jump=inputs.squash and not self.recurrent
            if inputs.squash_jump is None
            else inputs.squash_jump,
            impute=inputs.impute,
            feed_output=inputs.last == "output",
            jump_residual=not self.recurrent if joins.jump_residual is None else joins.jump_residual,
            readout_residual=joins.readout_residual,
            decays=tuple(inputs.decays),
            bound=joins.bound,
        )
        require(
            hidden >= channels or not (wiring.jump_residual or wiring.readout_residual),
            f"model.hidden_size is {hidden}, but the residual links need one coordinate for each of the "
            f"{channels} channels. Raise it to {channels} or more.",
        )
        return wiring

    def make_cell(self, wiring: Wiring, outputs: int) -> Cell:
        """Override this to return your own subclass of `Cell`."""
        channels, hidden, features = wiring.channels, wiring.hidden_size, self.features
        return Cell(
            wiring,
            self.make_network(
                "field", channels + hidden + 1 + len(wiring.decays), features.field_size, hidden
            ),
            self.make_network("jump", channels + hidden * wiring.recurrent, features.jump_size, hidden),
            self.make_network("readout", hidden, 0, outputs),
        )

    def make_network(self, role: str, inputs: int, known: int, outputs: int) -> MLP | Concatenating:
        if self.network is not None:
            return Concatenating(self.network(role, inputs + known, outputs), known)
        own = self.architecture.readout_depth
        depth = own if role == "readout" and own is not None else self.depth
        layout = (self.width, depth, self.activation, self.dropout)
        return MLP(inputs, outputs, *layout, known=known, gain=self.architecture.gain)
