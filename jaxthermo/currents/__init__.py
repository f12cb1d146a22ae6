"""Currents, stencils and losses: pure functions that know nothing of any model."""

from jaxthermo.currents.base import Current
from jaxthermo.currents.jump import jump_score_loss, ratio_loss
from jaxthermo.currents.losses import correlation, cosine_loss, cosine_scale, quadratic_loss
from jaxthermo.currents.overdamped import (
    diffusion_current,
    drift_current,
    score_current,
    three_frame_current,
    velocity_current,
)
from jaxthermo.currents.stencils import Stencil, centred, forward, from_positions, noise_immune
from jaxthermo.currents.underdamped import UnderdampedCurrents, underdamped_currents
from jaxthermo.currents.windows import Windows, cut_windows

__all__ = [
    "Current",
    "Stencil",
    "UnderdampedCurrents",
    "Windows",
    "centred",
    "correlation",
    "cosine_loss",
    "cosine_scale",
    "cut_windows",
    "diffusion_current",
    "drift_current",
    "forward",
    "from_positions",
    "jump_score_loss",
    "noise_immune",
    "quadratic_loss",
    "ratio_loss",
    "score_current",
    "three_frame_current",
    "underdamped_currents",
    "velocity_current",
]
