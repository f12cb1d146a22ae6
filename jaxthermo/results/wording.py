"""A fit in plain words."""

import math
import textwrap
from contextlib import suppress
from html import escape
from typing import TYPE_CHECKING, Any

from jaxthermo._errors import InputError, withheld
from jaxthermo._shapes import MatrixLike
from jaxthermo.estimators.solution import Estimate
from jaxthermo.ledger.rounding import rounded
from jaxthermo.results.trap import UNITS

if TYPE_CHECKING:
    from jaxthermo.results.base import Fit


def quoted(estimate: Estimate[float], scale: float = 1.0) -> str:
    """Rounded to both errors together."""
    return rounded(estimate.value * scale, math.hypot(*estimate[1:]) * scale)


def per_time(fit: "Fit") -> str:
    return f"/{fit.time_unit}" if fit.time_unit else " per unit time"


def unit_of_diffusion(fit: Any, inertial: bool) -> str:
    """With inertia it is the velocity that diffuses."""
    return f"{fit.length_unit or 'length'}²/{fit.time_unit or 'time'}{'³' * inertial}"


def power(fit: "Fit") -> tuple[str, str]:
    """The temperature times the rate, in two units."""
    small, joules = (quoted(fit.rate, fit.thermal_energy(unit)) for unit in ("pN nm", "J"))
    return f"{small} pN·nm{per_time(fit)}", f"{joules} J{per_time(fit)}"


def leads_with_irreversibility(fit: "Fit") -> bool:
    """Whether the rate rests on a damping that was only learned, and surely differs from it."""
    arrow, rate = fit.irreversibility, fit.rate
    if arrow is None or fit.settings.get("damping") != "learned":
        return False
    slack = 3 * math.hypot(rate.stderr, arrow.stderr) + arrow.systematic
    return abs(rate.value - arrow.value) > max(slack, 0.1 * max(rate.value, arrow.value))


ASSUMED = (
    "The rate and the entropies are the heat only if friction is linear in the velocity; they "
    "count any other force that depends on it as propulsion. The irreversibility assumes neither."
)


def leading_lines(fit: "Fit") -> list[str]:
    if not leads_with_irreversibility(fit):
        return []
    first = f"  irreversibility  {fit.irreversibility} k_B/{fit.time_unit or 'unit time'}"
    return [first, textwrap.fill(ASSUMED, 100, initial_indent=" " * 11, subsequent_indent=" " * 11)]


def kind_lines(fit: "Fit") -> list[str]:
    """Of particles of several kinds."""
    kinds, heats = getattr(fit, "kinds", ()), getattr(fit, "kind_heat", ())
    parts = [
        f"{quoted(Estimate(*own))} of kind {kind}" for kind, *own in zip(kinds, *heats, strict=True)
    ]
    return [f"  heat     {', '.join(parts)}"] * (len(parts) > 1)


def _least_dissipation(fit: "Fit") -> Estimate[float]:
    """The fit's own warnings say why, if it is only the rate."""
    with withheld():
        return fit.dissipation()


def memory_figures(fit: "Fit") -> dict[str, str]:
    """The bound of a jump process takes a search, and is left to whoever asks for it."""
    if not fit.memory:
        return {}
    found = {"Times of the memory": f"{along(fit.memory.times)} {fit.time_unit}".rstrip()}
    if fit.dynamics != "jump":
        found["Dissipation, at least"] = f"{quoted(_least_dissipation(fit))} k_B{per_time(fit)}"
    return found


def trap_of(fit: "Fit", radius: float | None) -> dict[str, Estimate]:
    """Nothing if it shows no trap in known units, unless a radius asks for one."""
    if radius is not None and not hasattr(fit, "trap"):
        raise InputError("Only a trapped bead has a radius.")
    with suppress(*[InputError] * (radius is None)):
        found = fit.trap(radius)._asdict() if hasattr(fit, "trap") else {}
        return {name: own for name, own in found.items() if own}
    return {}


def along(estimate: Estimate) -> str:
    """Each entry of a vector."""
    return ", ".join(quoted(Estimate(*own)) for own in zip(*estimate, strict=True))


def titled(name: str) -> str:
    return name.replace("_", " ").capitalize()


def asked_figures(fit: "Fit", stiffness: MatrixLike | None, radius: float | None) -> dict[str, str]:
    """A trap's, those that take a stiffness or a search, and the readings of an active force."""
    time, apparent = f" {fit.time_unit}".rstrip(), ", apparent" * bool(fit.memory)
    found = {
        titled(name) + apparent: f"{along(own)} {UNITS[name]}"
        for name, own in trap_of(fit, radius).items()
    }
    if stiffness is not None or (fit.memory and fit.dynamics == "jump"):
        name = "Dissipation, at least" if stiffness is None else "Heat, with this stiffness"
        found[name] = f"{quoted(fit.dissipation(stiffness))} k_B{per_time(fit)}"
    if fit.memory and fit.dynamics == "jump":
        found["States tried for that bound"] = f"up to {fit.memory.states_tried}"
    elif fit.memory and not fit.settings.get("modes"):
        with suppress(InputError):
            for lead, own in zip(
                ("Active force", "Or else"), fit.memory.active_force(stiffness), strict=False
            ):
                if own.strength.value > 3 * math.hypot(*own.strength[1:]):
                    length = getattr(fit, "length_unit", "") or "length"
                    found[lead] = (
                        f"{quoted(own.strength)} k_BT/{length} for {quoted(own.persistence)}{time}"
                    )
    return found


MEANINGS = {
    "overdamped": "The rate is the record's irreversibility, and assumes nothing more. The bound "
    "on the dissipation assumes overdamped motion and a constant D; dissipation(stiffness) is the "
    "heat in a viscous medium.",
    "underdamped": "The irreversibility allows for the memory, and bounds the dissipation. The "
    "rate does not: it is the heat of a model without one, under linear friction.",
    "jump": "The rate is the record's irreversibility, and assumes nothing more. dissipation() is "
    "the least of any network of a few more states that explains the record.",
}


def meaning(fit: "Fit") -> str:
    """Of the numbers of a fit with memory. A filmed object's are those of its motions."""
    return MEANINGS[(getattr(fit, "motions", None) or fit).dynamics]


def memory_lines(fit: "Fit") -> list[str]:
    if not (found := [*memory_figures(fit).values()]):
        return []
    lines = [f"  memory   {fit.memory.hidden} hidden, with times of {found[0]}"]
    lines += [f"  dissipation  at least {text}" for text in found[1:]]
    return [
        *lines,
        textwrap.fill(meaning(fit), 100, initial_indent=" " * 11, subsequent_indent=" " * 11),
    ]


def _ceiling(fit: "Fit", found: Estimate[float], unit: str) -> str:
    """What a result of zero says. It bounds what is seen, and never what the system dissipates."""
    if not fit._could_circulate:
        return (
            "No current can circulate in a steady record of this shape, so it could not have shown "
            "one, and says nothing of what the system dissipates."
        )
    limit = max(found.value, 0) + 2 * math.hypot(*found[1:])
    what = {"jump": "states", "movie": "frames"}.get(fit.dynamics, "coordinates")
    return f"These {what} show less than {limit:.2g} {unit}; others may hold more."


def if_zero(fit: "Fit") -> list[str]:
    """A note, if the rate is zero within two standard errors."""
    ceiling = _ceiling(fit, fit.rate, f"k_B{per_time(fit)}")
    note = (
        "The rate is zero within two standard errors, and the entropies of single paths are mostly "
        f"the fit's noise. {ceiling}"
    )
    return [note] * (abs(fit.rate.value) <= 2 * fit.rate.stderr and not fit.memory)


def _leading(fit: "Fit") -> tuple[Estimate[float], str, str]:
    """The number that says most, its name, and what should follow it."""
    if fit.irreversibility and leads_with_irreversibility(fit):
        return fit.irreversibility, "irreversibility", f" {ASSUMED}"
    if fit.memory and fit.dynamics == "overdamped":
        bound = _least_dissipation(fit)
        if bound.value > fit.rate.value + 3 * math.hypot(*bound[1:]):
            after = f" The record's own irreversibility is {quoted(fit.rate)}."
            return bound, "least dissipation that explains the memory", after
    return fit.rate if fit.stationary else fit.entropy, "entropy production", ""


def verdict(fit: "Fit") -> tuple[str, str]:
    """A headline, and the number behind it."""
    found, name, after = _leading(fit)
    unit = f"k_B{per_time(fit)}" if fit.stationary else "k_B per path"
    value, error, size = found.value, math.hypot(*found[1:]), f"{quoted(found)} {unit}"
    if fit.settings.get("controls") and value < -2 * error:
        return "Cooled by its control", f"The heat given to the bath is {size}."
    if value <= 2 * found.stderr:
        headline = (
            "Not distinguishable from equilibrium"
            if fit._could_circulate
            else "This record cannot tell"
        )
        return headline, f"The {name} came out as {size}. {_ceiling(fit, found, unit)}{after}"
    if value <= error:
        return "Undecided", f"The {name} is {size}, and may all be the model's error.{after}"
    headline = "Out of equilibrium" if value > 3 * error else "Probably out of equilibrium"
    return headline, f"The {name} is {size}.{after}"


def trust(fit: "Fit") -> str:
    value, stderr, systematic = _leading(fit)[0]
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
    return f"{fit.dynamics.capitalize()} dynamics, {state}; {fit._size}."


def method(fit: "Fit") -> str:
    return fit.method + (f", at order {fit.order}" if fit.order else "")


def figures(fit: "Fit") -> dict[str, str]:
    """The main numbers by name, with their units."""
    found = {
        "Rate": f"{quoted(fit.rate)} k_B{per_time(fit)}",
        "Entropy per path": f"{quoted(fit.entropy)} k_B",
    }
    if fit.irreversibility and fit.irreversibility != fit.rate:
        arrow = {"Irreversibility": f"{quoted(fit.irreversibility)} k_B{per_time(fit)}"}
        found = arrow | found if leads_with_irreversibility(fit) else found | arrow
    found |= memory_figures(fit)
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
