"""The schema of a saved fit, and the upgrades of its earlier versions.

A record is stored under its tag, with the keys listed here. Classes and attributes may be renamed
at will, by writing `key=attribute`. A change of a tag or a key needs a new version and an upgrade.
"""

from typing import NamedTuple

import numpy as np

from jaxthermo.cleaning.interference import Interference
from jaxthermo.cleaning.lines import Line
from jaxthermo.data.chart import Chart
from jaxthermo.data.events import Events
from jaxthermo.data.instrument import Instrument
from jaxthermo.data.layout import Layout
from jaxthermo.data.marks import Marks
from jaxthermo.data.specimen import Specimen
from jaxthermo.estimators.solution import Estimate
from jaxthermo.interactions.basis import Basis
from jaxthermo.interactions.law import Law
from jaxthermo.interactions.survey import Units
from jaxthermo.ledger.formula import Formula
from jaxthermo.ledger.jumps import JumpReplicas
from jaxthermo.ledger.motion import Replicas
from jaxthermo.media.fourier import Lattice
from jaxthermo.media.heat import Forces
from jaxthermo.media.illumination import Light
from jaxthermo.media.moments import Equations
from jaxthermo.media.terms import Term
from jaxthermo.models import units
from jaxthermo.models.embedding import Embedding
from jaxthermo.models.features import CustomFeatures, Features
from jaxthermo.models.pairs import Knots
from jaxthermo.models.perceptron import Perceptron
from jaxthermo.overdamped import OverdampedFit
from jaxthermo.reduction.modes import Reduction
from jaxthermo.reduction.movies import Filmed
from jaxthermo.results.fitted import FittedTracks
from jaxthermo.results.hidden_states import HiddenStates
from jaxthermo.results.jump import JumpFit, JumpSpecimen
from jaxthermo.results.memory import Memory
from jaxthermo.results.movies import Exposure, MovieFit, Stills
from jaxthermo.results.particles import ParticleFit, Snapshot
from jaxthermo.solvers import fields
from jaxthermo.solvers.circulation import Circulation
from jaxthermo.solvers.jackknife import Folds
from jaxthermo.solvers.jump_fields import Graph, JumpFields
from jaxthermo.solvers.network_field import CorrectedField, NetworkField
from jaxthermo.statespace.hmm.dwell_lanes import DwellLikelihood
from jaxthermo.statespace.hmm.levels import Levels
from jaxthermo.statespace.hmm.lumped import LumpedProcess
from jaxthermo.statespace.hmm.model import Chain
from jaxthermo.statespace.hmm.network import Network
from jaxthermo.statespace.hmm.posterior import ChainSmoother
from jaxthermo.statespace.memory.process import HiddenProcess
from jaxthermo.statespace.model import Force, StateSpaceModel
from jaxthermo.statespace.observations import Prior
from jaxthermo.statespace.posterior import Smoother
from jaxthermo.underdamped import UnderdampedFit

FORMAT_VERSION = 8


class Record(NamedTuple):
    """The class that a tag stands for, and its keys."""

    kind: type
    keys: str

    def attributes(self) -> dict[str, str]:
        """The attribute that each key holds."""
        return {key.split("=")[0]: key.split("=")[-1] for key in self.keys.split()}


_SHARED = (
    "entropy rate rate_curve times rate_by_order entropies ids settings warnings notes dt paths "
    "points time_unit warning_codes=_codes instrument spectral_rate method error_budget "
    "irreversibility by_path=_by_path fitted=_fitted memory "
)
_FIT = _SHARED + "learned=_learned replicas=_replicas specimen=_specimen "
_CONTINUOUS = _FIT + (
    "coordinates length_unit mean_diffusion noise chart=_chart edges=_edges by_frame=_by_frame "
    "bounds=_bounds preview=_preview restorer=_smoother interference=_interference "
    "starts=_starts anchors=_anchors reduction=_reduction"
)
RECORDS = {
    "overdamped": Record(OverdampedFit, _CONTINUOUS),
    "underdamped": Record(UnderdampedFit, _CONTINUOUS),
    "jump": Record(
        JumpFit, _FIT + "states edges edge_rates clock=_clock corrector=_smoother levels=_levels"
    ),
    "particles": Record(
        ParticleFit,
        _SHARED + "kinds kind_heat diffusion_estimate rotational_diffusion damping cutoff noise "
        "heat_map map_edges coordinates length_unit basis=_basis units=_units law=_law "
        "nearby=_nearby folds=_folds digest=_digest snapshot=_snapshot",
    ),
    "movie": Record(
        MovieFit,
        _SHARED + "rate_map mean_diffusion noise spacing length_unit motions exposure=_exposure "
        "filmed=_filmed forces=_forces formula=_formula digest=_digest stills=_stills",
    ),
    "exposure": Record(Exposure, "channels mask centre spread light background"),
    "light": Record(Light, "level response bleaching flicker bands"),
    "stills": Record(Stills, "frame modes running"),
    "filmed": Record(Filmed, "modes side"),
    "reduction": Record(Reduction, "centre filters patterns noise"),
    "medium_forces": Record(Forces, "equations block coefficients gradient"),
    "medium_equations": Record(Equations, "terms outputs lattice filter kept"),
    "medium_term": Record(Term, "operator powers axis"),
    "lattice": Record(Lattice, "shape periodic spacing"),
    "formula": Record(Formula, "terms latex unexplained text=_text"),
    "particle_basis": Record(Basis, "motion=motion_name kinds periodic plain"),
    "particle_units": Record(Units, "length speed centre half box longest"),
    "particle_law": Record(Law, "coefficients diffusion damping knots stride"),
    "knots": Record(Knots, "nearest cutoff spacing"),
    "snapshot": Record(Snapshot, "positions directions kinds heats distances neighbours"),
    "memory": Record(
        Memory,
        "process=_process rivals=_rivals folds=_folds scale=_scale dt=_dt pascal=_pascal "
        "bound=_bound trace=_trace",
    ),
    "hidden_process": Record(HiddenProcess, "models force substeps prior angles"),
    "hidden_states": Record(
        HiddenStates,
        "states labels recorded=_recorded process=_process folds=_folds sample=_sample "
        "levels=_levels unit=_unit given=_given seed=_seed",
    ),
    "lumped_process": Record(LumpedProcess, "networks clock quantum"),
    "network": Record(Network, "rates labels"),
    "dwell_lanes": Record(DwellLikelihood, "alphabet symbols scored quanta clock"),
    "estimate": Record(Estimate, "value stderr systematic"),
    "replicas": Record(Replicas, "folds fields diffusions shift watched borrowed"),
    "jump_replicas": Record(JumpReplicas, "folds fields"),
    "fitted_tracks": Record(FittedTracks, "marks layout fields models centres"),
    "marks": Record(Marks, "digests tracks frames"),
    "layout": Record(Layout, "edges by_frame track_folds cuts places sites"),
    "folds": Record(Folds, "shares adjoin blind"),
    "specimen": Record(Specimen, "values ids first"),
    "jump_specimen": Record(JumpSpecimen, "events trace"),
    "events": Record(Events, "states starts ends offsets ids labels"),
    "instrument": Record(Instrument, "exposure noise response lines drift misread dead_time"),
    "interference": Record(Interference, "lines knots shared drives dragged"),
    "line": Record(Line, "frequency spacing"),
    "restorer": Record(Smoother, "model forces=force substeps prior angles origin course"),
    "hidden": Record(
        StateSpaceModel,
        "coupling=drift_matrix force=drift_offset kicks=force_weights diffusion observation noise "
        "exposure response",
    ),
    "forces": Record(Force, "features box gain schedule span"),
    "prior": Record(Prior, "mean covariance reach"),
    "corrector": Record(ChainSmoother, "chain cuts"),
    "levels": Record(Levels, "means kicks=innovation_sds memory blur moves=transitions"),
    "chain": Record(Chain, "rates confusion=emissions"),
    "chart": Record(Chart, "columns centre scale period"),
    "fields": Record(fields.Fields, "named diffusion damping"),
    "jump_fields": Record(JumpFields, "graph times forces levels logs gains"),
    "graph": Record(Graph, "low high states"),
    "embedding": Record(Embedding, "centre whitener frequencies bend periodic"),
    "features": Record(Features, "straight bent centres widths terms waves"),
    "units": Record(units.Units, "frequencies weights saturates second factors periodic"),
    "circulation": Record(Circulation, "drift weights diffusion"),
    "custom_features": Record(CustomFeatures, "centre scale mixer function"),
    "perceptron": Record(Perceptron, "hidden activation outputs"),
    "linear_field": Record(fields.LinearField, "features times coefficients"),
    "coloured_field": Record(fields.ColouredField, "white diffusion"),
    "network_field": Record(
        NetworkField, "embedding times clock params members weights output module"
    ),
    "corrected_field": Record(CorrectedField, "exact correction"),
    "constant_diffusion": Record(fields.ConstantDiffusion, "matrix inverse"),
    "local_diffusion": Record(fields.LocalDiffusion, "root log_scale stages"),
}


def _from_version_1(fit: dict, arrays: dict) -> None:
    """Its keys were private attributes, it had a slot for each field, and it kept no codes."""
    fit["fields"] = parts = {key.lstrip("_"): value for key, value in fit["fields"].items()}
    parts["warning_codes"] = [None] * len(parts["warnings"])
    if fit["kind"] == "jump":
        tables = parts.pop("ledger")["fields"] | {"logs": parts.pop("logs")}
        parts["learned"] = {"kind": "jump_fields", "fields": tables}
    else:
        slots = parts.pop("laws")["fields"]
        learned = {name: slots.pop(name) for name in ("diffusion", "damping")}
        learned["named"] = {"items": [[name, field] for name, field in slots.items() if field]}
        parts["learned"] = {"kind": "fields", "fields": learned}


def _from_version_2(fit: dict, arrays: dict) -> None:
    """It knew nothing of an instrument, and kept nothing for the ledger's errors."""
    fit["fields"] |= dict.fromkeys(["instrument", "spectral_rate", "replicas", "specimen"])
    if fit["kind"] == "jump":
        fit["fields"] |= dict.fromkeys(["corrector", "levels"])
        fit["fields"]["learned"]["fields"]["gains"] = None
    else:
        fit["fields"] |= dict.fromkeys(["restorer", "interference", "starts"])


def _from_version_3(fit: dict, arrays: dict) -> None:
    """It named no estimator and no cause of error, and recorded a state's first entries."""
    parts = fit["fields"]
    errors = zip(("statistical", "unknown"), ("stderr", "systematic"), strict=True)
    budget = [[cause, size] for cause, key in errors if (size := parts["rate"]["fields"][key])]
    parts |= {"method": "unknown", "error_budget": {"items": budget}}
    if smoother := parts.get("restorer"):
        model = smoother["fields"]["model"]["fields"]
        seen, size = (len(arrays[model[key]["array"]]) for key in ("noise", "force"))
        arrays["observation"] = np.eye(seen, size)
        model["observation"] = {"array": "observation"}


def _from_version_4(fit: dict, arrays: dict) -> None:
    """It kept nothing by track, and knew neither waves nor a dragged trap."""
    parts = fit["fields"]
    settings = dict(parts["settings"]["items"])
    same = settings["stationary"] and fit["kind"] != "underdamped" and not settings.get("controls")
    parts |= {"irreversibility": parts["rate"] if same else None}
    parts |= dict.fromkeys(["by_path", "fitted", "anchors"])
    added = {"features": {"waves": None}, "interference": {"drives": 0, "dragged": False}}
    nodes: list = [fit]
    while nodes:
        if isinstance(node := nodes.pop(), dict):
            if node.get("kind") in added:
                node["fields"] |= added[node["kind"]]
            nodes += node.values()
        elif isinstance(node, list):
            nodes += node


def _from_version_5(fit: dict, arrays: dict) -> None:
    fit["fields"]["memory"] = None


# Each turns the tree and the arrays of a fit in that version into the next version's.
UPGRADES = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
    4: _from_version_4,
    5: _from_version_5,
    # Only fits of particles are new.
    6: lambda fit, arrays: None,
    7: lambda fit, arrays: fit["fields"].update(reduction=None),
}
