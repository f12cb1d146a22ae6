"""Simulators, test systems and their exact answers. No estimator imports this package."""

from jaxthermo.systems.camera import record
from jaxthermo.systems.catalogue import (
    beads,
    bit_erasure,
    driven_ring,
    flashing_ratchet,
    free_diffusion,
    paper_beads,
    rotating_trap,
    two_lumps,
    underdamped_beads,
)
from jaxthermo.systems.grid import GridSystem
from jaxthermo.systems.inertial import UnderdampedSystem
from jaxthermo.systems.linear import LinearSystem
from jaxthermo.systems.markov import JumpSystem
from jaxthermo.systems.media import Medium, coupled_fields, film_spots
from jaxthermo.systems.particles import ParticleSystem, TransverseDiscs
from jaxthermo.systems.partly_seen import Lumped, PartlySeen, active_bath, viscoelastic_bead
from jaxthermo.systems.scores import unexplained_variance
from jaxthermo.systems.simulate import euler_maruyama, underdamped_langevin

__all__ = [
    "GridSystem",
    "JumpSystem",
    "LinearSystem",
    "Lumped",
    "Medium",
    "ParticleSystem",
    "PartlySeen",
    "TransverseDiscs",
    "UnderdampedSystem",
    "active_bath",
    "beads",
    "bit_erasure",
    "coupled_fields",
    "driven_ring",
    "euler_maruyama",
    "film_spots",
    "flashing_ratchet",
    "free_diffusion",
    "paper_beads",
    "record",
    "rotating_trap",
    "two_lumps",
    "underdamped_beads",
    "underdamped_langevin",
    "unexplained_variance",
    "viscoelastic_bead",
]
