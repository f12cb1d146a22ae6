"""What describes a kind of motion. Nothing here estimates anything."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from jaxtyping import Array, Bool, Float

from jaxthermo.currents.base import CurrentFunction, Field
from jaxthermo.currents.states import FrameStates
from jaxthermo.dynamics.integrals import StepTotal

Block = Literal["control", "features", "position", "velocity"]
# From all sites' positions in one frame, and whether each is there, to vectors at each site.
SiteFeatures = Callable[
    [Float[Array, "sites dim"], Bool[Array, " sites"]], Float[Array, "sites features dim"]
]


class Entropy(NamedTuple):
    """How the fields become entropy.

    Attributes:
        rate: "velocity" for ⟨uᵀD⁻¹u⟩. "heat" for ⟨uᵀD⁻¹Φ⟩, which is the rate of a steady state
            even where the state leaves out part of what its density depends on.
        step: The entropy of one step of a path, of which `heat` goes to the baths.
    """

    rate: Literal["velocity", "heat"]
    step: StepTotal
    heat: StepTotal


@dataclass(frozen=True)
class Langevin:
    """Continuous motion.

    Attributes:
        blocks: The parts of a state, in order. Only the last is driven by noise.
        fields: Those to learn, each with its current; "drift" and "velocity" must be among them.
        diffusion_current: Learns a D that varies.
        states: How states are read off the frames.
        features: Fills the block "features". Every field is then a sum of these vectors, with
            coefficients that all sites share.
        with_velocities: The same motion where velocities are recorded, if here they are not.
    """

    blocks: tuple[Block, ...]
    fields: tuple[Field, ...]
    entropy: Entropy
    diffusion_current: CurrentFunction | None = None
    states: FrameStates = FrameStates()  # noqa: RUF009
    features: SiteFeatures | None = None
    with_velocities: "Langevin | None" = None

    @property
    def inertial(self) -> bool:
        return "velocity" in self.blocks

    @property
    def is_closed(self) -> bool:
        """Whether a track's own coordinates are its whole state, so that it has a likelihood."""
        return self.blocks[0] == "position"

    def field(self, name: str) -> Field:
        return next(field for field in self.fields if field.name == name)


@dataclass(frozen=True)
class Jumps:
    """A Markov jump process, whose rate is Σ net flux × log(flux / reverse flux).

    Its currents are counts: of the time in each state, and of the jumps along each edge.
    """

    fields: tuple[Field, ...] = Field("temporal_score", None), Field("force", None)


Dynamics = Langevin | Jumps
JUMPS = Jumps()
