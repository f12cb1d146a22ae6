"""Groups of warnings that a deeper cause sets off. Each group holds the one before it."""

# Whatever breaks the model can show in the result.
IN_THE_RESULT = ("correction-failed", "orders-disagree", "negative-rate", "fluctuation-theorem")
# Residuals that are not white seem to vary in strength, and mislead whatever is judged by D.
IN_THE_DIFFUSION = (
    *IN_THE_RESULT,
    "two-populations",
    "uneven-diffusion",
    "switching-diffusion",
    "wrong-diffusion",
    "short-record",
    "point-start",
)
# Frames that are not the true positions leave nothing of the residuals as it should be.
IN_THE_RESIDUALS = (
    *IN_THE_DIFFUSION,
    "noisy-accelerations",
    "noise-dominates",
    "uncorrected-noise",
    "fast-relaxation",
    "jitter",
    "memory",
    "slow-response",
    "line-removed",
    "aliased-rotation",
    "huge-steps",
    "dropped-frames",
    "unlike-tracks",
    "periodic-protocol",
    "model-too-smooth",
    "negative-damping",
)
