"""What the models share: `Forecaster`, `Filter`, the timeline, networks and option groups."""

from lightning_njode.models.base.callbacks import seeking_lr
from lightning_njode.models.base.channel_layers import HEARD, ChannelLinear, exchanges, freedom_of
from lightning_njode.models.base.filter import Filter, Memory, Past, Sweep
from lightning_njode.models.base.forecaster import Forecaster
from lightning_njode.models.base.hindsight import without_hindsight
from lightning_njode.models.base.layers import Inventory, inventory_of
from lightning_njode.models.base.looped_mlp import ACTIVATIONS, plain_autograd, unhooked
from lightning_njode.models.base.networks import MLP, Activation, Concatenating, check_layout, in_loop
from lightning_njode.models.base.optimization import Optimization
from lightning_njode.models.base.options import Options, Rebuildable
from lightning_njode.models.base.packing import packed_form
from lightning_njode.models.base.shares import shares
from lightning_njode.models.base.timeline import Events, Position, Timeline, check_times, require_reachable
from lightning_njode.models.base.withholding import Withholding

__all__ = [
    "ACTIVATIONS",
    "HEARD",
    "MLP",
    "Activation",
    "ChannelLinear",
    "Concatenating",
    "Events",
    "Filter",
    "Forecaster",
    "Inventory",
    "Memory",
    "Optimization",
    "Options",
    "Past",
    "Position",
    "Rebuildable",
    "Sweep",
    "Timeline",
    "Withholding",
    "check_layout",
    "check_times",
    "exchanges",
    "freedom_of",
    "in_loop",
    "inventory_of",
    "packed_form",
    "plain_autograd",
    "require_reachable",
    "seeking_lr",
    "shares",
    "unhooked",
    "without_hindsight",
]
