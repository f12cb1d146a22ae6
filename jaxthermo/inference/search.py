"""Find each field's model: try every candidate on a subsample, and only the winners on all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxthermo._errors import InputError
from jaxthermo.inference.evidence import Evidence, gather, most_bins
from jaxthermo.inference.options import Options
from jaxthermo.inference.rates import Reading
from jaxthermo.inference.study import Study, timed
from jaxthermo.models.dictionary import Dictionary
from jaxthermo.solvers.moments import Lens, Probe
from jaxthermo.solvers.stream import Stream

_PILOT_FLOPS = 2.5e10
# The pilot only picks features, for which a coarse view of time is enough.
_PILOT_CELLS, _FEWEST_PILOT_BINS = 250_000, 16
_PILOT_POINTS = (3e5, 2e6)


class NoDiffusionError(InputError):
    """No stencil gives a positive-definite D."""


def search(
    study: Study,
    options: Options,
    probe: Probe,
    dictionary: Dictionary,
    read: Callable[[Evidence], Reading],
    lens: Lens = Lens(),  # noqa: B008
) -> tuple[Reading, Stream]:
    """A reading of all the data with its models chosen, and the stream that it came from."""

    def attempt(dictionary: Dictionary, share: float) -> tuple[Reading, Stream]:
        bins = most_bins(probe, dictionary.features.size, study.stream.positions_only)
        if share < 1:
            bins = min(bins, max(_PILOT_CELLS // dictionary.features.size**2, _FEWEST_PILOT_BINS))
        stream = timed(study, options, bins)
        reading = read(
            gather(stream, probe, dictionary, centred=options.centred, lens=lens, share=share)
        )
        if not reading.orders():
            raise NoDiffusionError(
                "The diffusion matrix is singular or negative: the paths are too short, or some "
                "direction has no thermal noise. Drop coordinates that others determine."
            )
        return reading.chosen(reading.usual_order()), stream

    size = dictionary.features.size
    flops = 2 * size * (size + 2 * probe.lags * probe.noisy * len(probe.currents))
    share = np.clip(_PILOT_FLOPS / flops, *_PILOT_POINTS) / study.stream.points
    if share < 0.3 and len(dictionary.candidates) > 1:
        pilot = attempt(dictionary, share)[0]
        wanted = [dictionary.candidates[0].indices, *map(pilot.indices, pilot.choices)]
        dictionary = dictionary.reduced(wanted)
        del pilot
    return attempt(dictionary, 1.0)


def steadied(reading: Reading, stream: Stream) -> tuple[Reading, Stream]:
    """With all time pooled, if no field was found to change and the density holds still."""
    sizes = {name: choice.basis.size for name, choice in reading.choices.items()}
    still = sizes.pop("temporal_score", 0) == 0 and max(sizes.values()) <= 1
    if not still or len(reading.evidence.times) == 1 or reading.options.stationary is False:
        return reading, stream
    pooled = replace(reading, evidence=reading.evidence.pooled())
    return pooled.chosen(pooled.usual_order()), replace(stream, layout=stream.layout.pooled())
