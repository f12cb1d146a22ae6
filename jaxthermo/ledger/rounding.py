"""Numbers rounded to their errors."""

import math


def rounded(value: float, error: float) -> str:
    """With two digits of an error that opens with 1 or 2, and else one: "2.03 ± 0.04"."""
    if not (error > 0 and math.isfinite(error)):
        return f"{value:.4g}".replace("-", "−", value < 0) + " ± ∞" * (error > 0)
    last = math.floor(math.log10(error / 3))
    power = math.floor(math.log10(max(abs(value), error)))
    power *= not -4 < power < 6
    texts = (round(number, -last) / 10.0**power + 0 for number in (value, error))
    text = " ± ".join(f"{number:.{max(power - last, 0)}f}" for number in texts).replace("-", "−")
    return f"({text})e{power}" if power else text
