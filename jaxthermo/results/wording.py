"""A fit in plain words."""

import math
from html import escape
from typing import TYPE_CHECKING

from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.rounding import rounded

if TYPE_CHECKING:
    from jaxthermo.results.base import Fit


def quoted(estimate: Estimate[float], scale: float = 1.0) -> str:
    """Rounded to both errors together."""
    return rounded(estimate.value * scale, math.hypot(*estimate[1:]) * scale)


def per_time(fit: "Fit") -> str:
    return f"/{fit.time_unit}" if fit.time_unit else " per unit time"


def power(fit: "Fit") -> tuple[str, str]:
    """The temperature times the rate, in two units."""
    small, joules = (quoted(fit.rate, fit.thermal_energy(unit)) for unit in ("pN nm", "J"))
    return f"{small} pN·nm{per_time(fit)}", f"{joules} J{per_time(fit)}"


def verdict(fit: "Fit") -> tuple[str, str]:
    """A headline, and the number behind it."""
    total = not fit.stationary
    found, unit = (fit.entropy, "k_B per path") if total else (fit.rate, f"k_B{per_time(fit)}")
    value, error, size = found.value, math.hypot(*found[1:]), f"{quoted(found)} {unit}"
    if fit.settings.get("controls") and value < -2 * error:
        return "Cooled by its control", f"The heat given to the bath is {size}."
    if value <= 2 * found.stderr:
        limit = max(value, 0) + 2 * error
        return (
            "Not distinguishable from equilibrium",
            f"The entropy production is below {limit:.2g} {unit} (it came out as {quoted(found)}).",
        )
    if value <= error:
        return "Undecided", f"The entropy production is {size}, and may all be the model's error."
    headline = "Out of equilibrium" if value > 3 * error else "Probably out of equilibrium"
    return headline, f"The entropy production is {size}."


def trust(fit: "Fit") -> str:
    value, stderr, systematic = fit.rate
    count, parts = len(fit.warnings), []
    if abs(value) > 2 * stderr:
        cause = "the frames and the model" if systematic > stderr else "the amount of data"
        share = 100 * math.hypot(stderr, systematic) / abs(value)
        parts.append(f"That is known to about {float(f'{share:.1g}'):g}%, limited by {cause}.")
    doubts = "the warning" if count == 1 else f"the {count} warnings"
    parts.append(f"Read {doubts} before you quote it." if count else "No check raised a doubt.")
    return " ".join(parts)


def extent(fit: "Fit") -> str:
    state = "steady state" if fit.stationary else "time-dependent"
    paths = f"{fit.paths:,} path{'s' * (fit.paths != 1)}"
    return f"{fit.dynamics.capitalize()} dynamics, {state}; {paths}, {fit.points:,} points."


def method(fit: "Fit") -> str:
    return fit.method + (f", at order {fit.order}" if fit.order else "")


def figures(fit: "Fit") -> dict[str, str]:
    """The main numbers by name, with their units."""
    found = {
        "Rate": f"{quoted(fit.rate)} k_B{per_time(fit)}",
        "Entropy per path": f"{quoted(fit.entropy)} k_B",
    }
    if fit.temperature:
        found[f"Power at {fit.temperature:g} K"], found["In joules"] = power(fit)
    return found


def card(fit: "Fit") -> str:
    """For a notebook."""
    headline, number = verdict(fit)
    rows = (
        f'<tr><th style="text-align:left">{escape(name)}</th><td>{escape(text)}</td></tr>'
        for name, text in figures(fit).items()
    )
    warnings = "".join(f"<li>{escape(text)}</li>" for text in fit.warnings)
    return (
        '<div style="border:1px solid #8884;border-radius:.5em;padding:.7em 1em;max-width:44em">'
        f"<b>{headline}</b><br>{escape(number)} {trust(fit)}<table>{''.join(rows)}</table>"
        f"{f'<ul>{warnings}</ul>' if warnings else ''}"
        f"<small>{extent(fit)} Method: {escape(method(fit))}.</small></div>"
    )
