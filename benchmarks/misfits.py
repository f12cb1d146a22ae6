"""How often is a fit confidently wrong, and how often does a clean record get a warning?

python -m benchmarks.misfits [FAMILY ...] [--seeds FIRST COUNT]
"""

import argparse
import math
import time
import zlib
from typing import NamedTuple

import numpy as np

import jaxthermo as jt
from benchmarks import flawed
from benchmarks.tools import heading, row


class Outcome(NamedTuple):
    family: str
    seed: int
    flaw: str
    truth: float
    rate: tuple
    codes: tuple
    named: bool
    seconds: float
    recalls: bool

    @property
    def bar(self):
        return math.hypot(*self.rate[1:])

    @property
    def bars(self):
        return abs(self.rate[0] - self.truth) / self.bar

    @property
    def misleads(self):
        return self.bars > 3 and not self.named


def outcome(family, seed):
    rng = np.random.default_rng([seed, zlib.crc32(family.__name__.encode())])
    (flaw, record, fit), began = flawed.experiment(family, rng), time.perf_counter()
    found = fit()
    codes, seconds = tuple(jt.report.summary(found)["warning_codes"]), time.perf_counter() - began
    named = bool({*codes} & {*record.codes})
    facts = float(record.rate), tuple(found.rate), codes, named, seconds, bool(found.memory)
    return Outcome(family.__name__, seed, flaw, *facts)


def tabulate(outcomes):
    heading(
        "Records",
        "Count",
        "Misled",
        "Over 3 bars",
        "Cause named",
        "Any warning",
        "Memory found",
        "Median error",
        "Median bar",
    )
    groups = {
        flaw: [o for o in outcomes if o.flaw == flaw] for flaw in sorted({o.flaw for o in outcomes})
    }
    unfamiliar = [family.__name__ for family in flawed.UNFAMILIAR]
    groups |= {
        "unfamiliar systems": [o for o in outcomes if o.family in unfamiliar],
        "all": outcomes,
    }
    for name, own in groups.items():
        driven = [o for o in own if o.truth > 1e-6] or [None]
        counts = np.sum(
            [(o.misleads, o.bars > 3, o.named, bool(o.codes), o.recalls) for o in own] or [[0] * 5],
            axis=0,
        )
        shares = np.median(
            [(abs(o.rate[0] / o.truth - 1), o.bar / o.truth) if o else (0, 0) for o in driven],
            axis=0,
        )
        row(name.replace("_", " "), len(own), *counts, *(f"{share:.1%}" for share in shares))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*")
    parser.add_argument("--seeds", nargs=2, type=int, default=(2000, 21))
    asked, outcomes = parser.parse_args(), []
    for family in (*flawed.FAMILIAR, *flawed.UNFAMILIAR):
        if family.__name__ in asked.families or not asked.families:
            outcomes += [outcome(family, asked.seeds[0] + n) for n in range(asked.seeds[1])]
    tabulate(outcomes)
    print(*(o for o in outcomes if o.misleads or (o.codes and o.flaw == "none")), sep="\n")
