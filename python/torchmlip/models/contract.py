"""What an architecture provides. It knows nothing of engines, files or MPI."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from pydantic import Field
from torch import Tensor, nn

from torchmlip.layers.freezing import Freezable, FreezeTarget, freeze_children_
from torchmlip.models.options import ModelOptions
from torchmlip.ops.graph import Graph
from torchmlip.plan.steps import Plan
from torchmlip.schema import Schema


class Statistics(Schema):
    """What a model takes from its training data before training starts."""

    elements: list[str]
    mean_neighbors: float
    energy_scale: float  # eV for one unit of the network's output
    reference_energies: list[float]  # eV, by element
    anchored: bool = False  # whether a lone atom has exactly its reference energy
    estimated_atoms: list[str] = Field(default_factory=list)  # whose energy came from a table
    shortest_distances: dict[str, float] = Field(default_factory=dict)  # Å, by pair, as "H-O"
    # Of the local density: the lowest and the highest of any atom, and the highest mean of a frame.
    trained_densities: tuple[float, float, float] | None = None
    smoothing_length: float = 0.0  # Å, of the Bessel functions of layers/radial.py
    # Where layers/handover.py sets in. Without a density, a model has layers/added_core.py.
    contact_onsets: dict[str, float] = Field(default_factory=dict)  # Å, by pair
    density_onset: float | None = None
    keeps_own_core: bool = False  # an imported model's ZBL, which the handover shields too
    # Of layers/binding.py:
    mean_bindings: dict[str, float] = Field(default_factory=dict)  # eV, by element
    binding_onset: float | None = None
    # Of layers/added_core.py:
    contact_floors: dict[str, float] = Field(default_factory=dict)  # Å, by pair
    crowding_limit: float | None = None  # None has no wall
    wall_height: float = 10.0  # eV per atom


class Output(NamedTuple):
    energies: Tensor  # [owned]
    forces: Tensor | None = None  # [owned, 3], from a direct-force model only


class Network(Freezable):
    """Maps edge vectors to the energies of the owned atoms.

    It never sees a cell or a position, reaches other ranks only through `Halo` and `AllReduce`, and
    makes the same calls to them whatever the graph holds, even no atom. Once frozen it must compile
    to TorchScript.

    Args:
        halo_width: The numbers in the widest row that it exchanges. Wider rows work too.
    """

    def __init__(self, halo_width: int) -> None:
        super().__init__()
        self.halo_width = halo_width

    def forward(self, vectors: Tensor, graph: Graph) -> Output:
        raise NotImplementedError

    def calibrate_(self, vectors: Tensor, graph: Graph) -> None:
        """Fit any constants to some training frames, before a new model's training starts."""

    def readout_weights(self) -> list[Tensor]:
        """Weights in which the energies are linear, for the last fit of a training."""
        return []

    def descriptor_modules(self) -> list[nn.Module]:
        """Those whose output starts with the scalars that the plan's `descriptor` steps read."""
        raise NotImplementedError

    def decayed_weights(self) -> list[Tensor]:
        """Those to which its authors apply weight decay."""
        return list(self.parameters())

    def add_steps(self, plan: Plan, target: FreezeTarget) -> bool:
        """Describe itself to the engine, and say whether it could. If not, TorchScript runs it."""
        return False

    def frozen(self, target: FreezeTarget) -> nn.Module:
        freeze_children_(self, target)
        return self


class Architecture(NamedTuple):
    options: type[ModelOptions]
    presets: Mapping[str, Mapping[str, Any]]  # the options that each preset sets
    network: Callable[[Any, Statistics], Network]
