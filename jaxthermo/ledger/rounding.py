"""Numbers rounded to their errors."""

import math


def rounded(value: float, error: float) -> str:
    """With two digits of an error that opens with 1 or 2, and else one: "2.03 ± 0.04"."""
    if not (error > 0 and math.isfinite(error)):
        return "−" * bool(value < 0) + f"{abs(value):.4g}" + " ± ∞" * bool(error > 0)
    last = math.floor(math.log10(error / 3))
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -5 < power < 6 else power
    texts = (round(number, -last) / 10.0**power + 0 for number in (value, error))
    text = " ± ".join(f"{number:.{max(power - last, 0)}f}" for number in texts).replace("-", "−")
    return f"({text})e{power}" if power else text
