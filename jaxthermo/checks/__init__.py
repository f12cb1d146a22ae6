"""One small function for each warning and note, and the order in which a fit lists them."""

from jaxthermo.checks import coordinates, entropy, inertia, instrument, jumps, model

OVERDAMPED = (
    entropy.from_the_reader,
    coordinates.constant,
    coordinates.transposed,
    coordinates.wrapping,
    coordinates.half_period_steps,
    instrument.correction,
    instrument.uncorrectable,
    instrument.correction_failed,
    *entropy.OF_THE_RATE,
    instrument.noisy_accelerations,
    instrument.noise_dominates,
    instrument.uncorrected_noise,
    instrument.memory,
    instrument.jitter,
    model.huge_steps,
    model.uneven_diffusion,
    model.wrong_diffusion,
    model.fast_relaxation,
    model.short_record,
    coordinates.trend,
    model.few_increments,
    entropy.gaps,
    model.point_start,
    model.only_linear,
    model.not_cross_fitted,
    *entropy.OF_THE_PATHS,
)
UNDERDAMPED = (
    *OVERDAMPED,
    inertia.damping_assumed,
    inertia.negative_damping,
    inertia.velocity_units,
    inertia.differenced_velocities,
)
JUMP = (
    entropy.from_the_reader,
    jumps.short_dwells,
    *entropy.OF_THE_RATE,
    jumps.no_reverse,
    jumps.disconnected,
    jumps.few_jumps,
    entropy.gaps,
    jumps.hidden_states,
    *entropy.OF_THE_PATHS,
)
