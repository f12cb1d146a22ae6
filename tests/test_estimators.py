"""Which estimator answers, what it says of itself, and what it needs of the dynamics."""

import re
from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxthermo as jt
from benchmarks import flawed, steady
from benchmarks.ledger import steered
from jaxthermo import checks, currents, pipeline, systems
from jaxthermo.currents.base import Field
from jaxthermo.data.sites import Sites
from jaxthermo.data.sources import as_source
from jaxthermo.dynamics.base import Langevin
from jaxthermo.dynamics.overdamped import HEAT, OVERDAMPED
from jaxthermo.estimators.choose import ESTIMATORS
from jaxthermo.options import Options
from tests.checks import assert_agrees, slow

DOCS = Path(__file__).parents[1] / "docs"
CYCLE, CAMERA = np.array([[0, 3, 1], [1, 0, 3], [3, 1, 0]]), steady.Camera(exposure=1, noise=0.3)
RATCHET = systems.flashing_ratchet(1.5, start=[0.05, 0.05, 0.6, 0.1, 0.1, 0.1])
RELAXING = systems.LinearSystem(-1.0, 1.0, mean=[2.0], covariance=0.3)


def filmed(experiment):
    return experiment.fit(experiment.record(0))


def under_control():
    x, centre, _ = steered("random", 0, 20_000)
    return jt.overdamped.fit(x, 0.02, control=centre)


FITS = {
    "currents": lambda: jt.overdamped.fit(systems.beads().sample(1, 20_000, 0.02), 0.02),
    "gaussian": lambda: filmed(
        steady.linear_system([[-1, -0.7], [0.7, -1]], 1, 0.3, CAMERA, 30_000)
    ),
    "propagated": lambda: jt.overdamped.fit(RELAXING.sample(200, 40, 0.02), 0.02),
    "heat": under_control,
    "counts": lambda: jt.jump.fit(systems.JumpSystem(CYCLE).sample(1, 50_000, 0.005), 0.005),
    "hidden-markov": lambda: filmed(steady.jump_system(CYCLE, 0.02, "frames", 0.03, 100_000)),
    "master-equation": lambda: jt.jump.fit(RATCHET.sample(300, 100, 0.01), 0.01),
    "smoothed": lambda: filmed(steady.washboard_system(1.5, 0.8, 0.3, 0.4, CAMERA, 15_000)),
    "curved": lambda: jt.overdamped.fit(
        flawed.units(np.random.default_rng(0)).sample(4, 15_000, 0.05, 1), 0.05
    ),
    "sparse": lambda: jt.overdamped.fit(systems.beads(24).sample(1, 100_000, 0.01), 0.01),
    "local-diffusion": lambda: jt.overdamped.fit(
        systems.beads().sample(1, 20_000, 0.02), 0.02, diffusion=jt.models.Polynomial(1)
    ),
    "memory": lambda: jt.overdamped.fit(systems.active_bath().sample(1, 50_000, 0.05), 0.05),
    "hidden-states": lambda: jt.jump.fit(
        systems.Lumped(systems.JumpSystem(CYCLE), [0, 1, 1]).sample_events(1, 5000), hidden=1
    ),
    "network": lambda: jt.jump.fit(
        systems.JumpSystem(CYCLE).sample_events(8, 200.0), model=jt.models.MLP((4,), max_epochs=2)
    ),
}
LONG = "curved", "smoothed", "sparse", "local-diffusion", "network", "memory", "hidden-states"


@pytest.mark.parametrize("method", [slow(name) if name in LONG else name for name in FITS])
def test_a_fit_names_its_method_and_every_part_of_its_error(method, tmp_path):
    fit = FITS[method]()
    assert fit.method == method and f"method   {method}," in str(fit)
    budget = dict(fit.error_budget)
    assert budget.pop("statistical") == fit.rate.stderr
    assert np.linalg.norm([*budget.values()]) == pytest.approx(fit.rate.systematic, abs=1e-12)
    manual = (DOCS / "errors.md").read_text("utf-8")
    assert all(f'| `"{cause}"` |' in manual for cause in budget)
    stencils = method not in ("gaussian", "hidden-markov", "network", "memory", "hidden-states")
    assert (fit.order is not None) == bool(fit.rate_by_order) == ("order" in str(fit)) == stencils
    assert (fit.settings["centred"] is not None) == stencils
    jt.save(fit, tmp_path / "fit")
    summary = jt.report.summary(jt.load(tmp_path / "fit"))
    assert (summary["method"], summary["error_budget"]) == (method, dict(fit.error_budget))


def test_the_report_names_the_method_and_the_errors(tmp_path):
    jt.report.write(fit := FITS["hidden-markov"](), tmp_path)
    page = re.sub(r'"data:image[^"]*"', "", (tmp_path / "report.html").read_text("utf-8"))
    assert "hidden-markov" in page and "stencil" not in page
    assert f"<th>statistical</th><td>{fit.rate.stderr:.2g}</td>" in page


def test_the_manual_prints_the_table_of_estimators_in_its_order():
    text = (DOCS / "method.md").read_text("utf-8")
    names = [estimator.name for estimator in ESTIMATORS]
    assert re.findall(r"^\| \[`([a-z-]+)`\]", text, re.M) == names and set(names) == set(FITS)


def test_a_changed_current_is_read_even_where_a_model_would_do():
    """Only the first bead is charged for its entropy, and the frames are noisy."""

    def own_current(start, end, duration):
        half_step = (end - start).at[1:].set(0) / 2
        return currents.Current((start, end), (half_step, half_step))

    tagged = replace(OVERDAMPED, fields=(OVERDAMPED.fields[0], Field("velocity", own_current)))
    system = systems.beads()
    x = system.sample(1, 300_000, 0.02)
    source = as_source(systems.record(x, noise=0.1))
    result, findings = pipeline.fit(source, tagged, Options(dt=0.02), checks.OVERDAMPED)
    assert result.solution.method == "smoothed" and not findings.warnings
    assert_agrees(result.estimates.rate, (system.velocity(x)[..., 0] ** 2).mean(), 0.1)


@pytest.fixture(scope="module")
def example():
    """What the manual's section on interacting particles defines."""
    section = (DOCS / "extending.md").read_text("utf-8").split("## A new kind of motion")[1]
    names = {"jt": jt, "jnp": jnp, "currents": currents, "Field": Field, "Options": Options}
    names |= {"pipeline": pipeline, "checks": checks}
    exec("\n".join(re.findall(r"```python\n(.*?)```", section.split("\n## ")[0], re.S)), names)
    return names


def test_the_manuals_particles_are_right_and_unwarned(example):
    result = example["result"]
    assert result.solution.method == "heat" and not example["findings"].warnings
    assert_agrees(result.estimates.rate, example["exact"], 0.05 * example["exact"])


def fit_sites(example, x):
    return pipeline.fit(Sites(x), example["PARTICLES"], Options(dt=example["dt"]), checks.HEAT)[0]


def test_an_absent_site_masks_only_itself_and_sites_share_their_folds(example):
    x, whole = example["x"], example["result"]
    padded = fit_sites(example, np.insert(x, 2, np.nan, axis=2))
    assert padded.paths.points == whole.paths.points
    np.testing.assert_allclose(padded.estimates.rate, whole.estimates.rate, rtol=1e-3, atol=1e-4)
    folds = whole.paths.stream.layout.folds(*np.indices(x.shape[2:0:-1]))
    assert (folds == folds[0]).all() and len(np.unique(folds)) == 16


def test_shared_coefficients_weigh_unlike_coordinates_by_their_noise():
    """One stiffness for both axes, at equilibrium; their D differ a hundredfold."""

    def own(current):
        def of_site(start, end, duration):
            points, weights = current(start, end, duration)
            return currents.Current(points, [weight[-2:] for weight in weights])

        return of_site

    fields = tuple(Field(field.name, own(field.current)) for field in OVERDAMPED.fields[:2])
    trapped = Langevin(("features", "position"), fields, HEAT, features=lambda x, _: x[:, None])
    x = systems.LinearSystem(-np.eye(2), [1, 100]).sample(10, 4000, 0.02).swapaxes(0, 1)[None]
    result, _ = pipeline.fit(Sites(x), trapped, Options(dt=0.02), checks.HEAT)
    chart, table = result.paths.stream.chart, result.solution.fields.named["drift"].coefficients
    stiffness = -np.diag(table[0, 0]) * chart.scale[2:] / chart.scale[:2] / 0.02
    # Both axes count alike, over a time of 800 each; one alone would leave √(2 / 800).
    np.testing.assert_allclose(stiffness, 1, atol=4 * np.sqrt(1 / 800))
    assert stiffness[0] == pytest.approx(stiffness[1], rel=1e-5)
    # The ends of 16 folds, at 10 sites on 2 axes, each exchange a heat of about 1.
    assert_agrees(result.estimates.rate, 0, 2 * np.sqrt(16 * 10 * 2) / 800)


def test_sites_refuse_what_they_cannot_use(example):
    with pytest.raises(jt.InputError, match="paths, frames, sites, dim"):
        Sites(example["x"][0])
    with pytest.raises(jt.InputError, match="from no other"):
        options = Options(dt=0.01, model=jt.models.Polynomial(1))
        pipeline.fit(Sites(example["x"]), example["PARTICLES"], options, checks.HEAT)
