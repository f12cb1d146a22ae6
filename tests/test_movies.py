"""Movies of media and of objects."""

import re
import zlib
from pathlib import Path

import chex
import h5py
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxthermo as jt
from benchmarks import media
from benchmarks.movies import filmed_beads, worst_term
from jaxthermo.media import findings, moments, terms
from jaxthermo.media.fourier import Lattice
from jaxthermo.systems import unexplained_variance as missed
from tests.checks import assert_agrees, slow, warns

DT, FIELDS = 0.02, jt.systems.coupled_fields(32, 2.0)


def fit_of(frames, dt=DT, **settings):
    return jt.movies.fit(frames, dt, channels=True, **{"periodic": True} | settings)


@pytest.fixture(scope="module")
def frames():
    return FIELDS.sample(16_000, DT)


@pytest.fixture(scope="module")
def fit(frames):
    return fit_of(frames)


@pytest.fixture(scope="module")
def at_rest():
    return jt.systems.coupled_fields(32, 0.0).sample(16_000, DT)


def test_the_simulator_has_the_exact_rate(frames):
    # A heat's variance is at least twice its mean.
    error = np.sqrt(8 * FIELDS.rate() / (len(frames) * DT))
    assert abs(FIELDS.rate_map(frames, DT).sum() - FIELDS.rate()) < 4 * error


def test_two_gaussian_fields_give_their_rate_law_and_map(fit):
    assert fit.method == "medium" and not fit.warnings
    assert_agrees(fit.rate, FIELDS.rate(), 0.03 * FIELDS.rate())
    assert fit.rate_map.value.shape == (32,)
    assert fit.rate_map.value.sum() == pytest.approx(fit.rate.value)
    assert (abs(fit.rate_map.value - FIELDS.rate() / 32) < 4 * fit.rate_map.stderr).all()
    np.testing.assert_allclose(fit.mean_diffusion, np.eye(2), atol=4 * np.sqrt(10 / 16_000 / 32))
    true = {"u": {"u": -1, "v": -2, "∇²u": 1}, "v": {"u": 2, "v": -1, "∇²v": 1}}
    for name, own in fit.formula().terms.items():
        assert own.keys() == true[name].keys()
        for term, coefficient in own.items():
            assert_agrees(coefficient, true[name][term], 0.1)
    budget = np.linalg.norm([*fit.error_budget.values()])
    assert budget == pytest.approx(np.hypot(*fit.rate[1:]))


def test_the_running_entropy_and_heat_follow_the_true_ones(fit, frames):
    fresh = FIELDS.sample(2000, DT, seed=1)
    u, v = np.moveaxis(np.asarray(fresh, float), -1, 0)
    # The fields' density is that of equilibrium, so the turning force makes all the entropy.
    exact = 2 * (u[:-1] * v[1:] - v[:-1] * u[1:]).sum(axis=1)
    entropy, heat = fit.path_entropy(fresh), fit.path_heat(fresh)
    assert entropy.shape == (2001,) and entropy[0] == 0
    assert jt.systems.unexplained_variance(np.diff(entropy), exact) < 0.01
    assert jt.systems.unexplained_variance(np.diff(heat), np.diff(FIELDS.path_heat(fresh))) < 0.01
    assert fit.path_entropy(fresh[::-1])[-1] == pytest.approx(-entropy[-1], rel=1e-4)
    assert fit.path_entropy(frames)[-1] == pytest.approx(fit.entropies[0], rel=1e-4)


def test_a_movie_followed_by_its_reverse_is_reversible(frames):
    assert_agrees(fit_of(np.r_[frames[:8000], frames[8000::-1]]).rate, 0, FIELDS.rate() / 4)


@settings(max_examples=3)
@given(st.floats(1e-6, 1e6), st.floats(-100, 100), st.integers(0, 31))
def test_units_offsets_and_shifts_change_nothing(frames, fit, scale, offset, shift):
    moved = (np.roll(frames, shift, axis=1).astype(float) + offset) * scale
    assert fit_of(moved, DT * scale).rate.value * scale == pytest.approx(fit.rate.value, rel=1e-3)


CAMERAS = [
    (media.pixel_noise, ()),
    (media.bleaching, ("illumination",)),
    (media.flicker, ("illumination",)),
    slow(media.shot_noise, ()),
    slow(media.hum, ("illumination",)),
    slow(media.blur, ()),
    slow(media.uneven_background, ()),
]


@pytest.mark.parametrize(("camera", "codes"), CAMERAS)
def test_a_camera_neither_fakes_nor_hides_dissipation(camera, codes, frames, at_rest):
    rng = np.random.default_rng(0)
    driven, still = (fit_of(seen := camera(own, rng)) for own in (frames, at_rest))
    assert driven._codes == still._codes == codes
    assert codes or len(driven.notes) > 1
    assert_agrees(still.rate, 0, 0.01 * FIELDS.rate())
    # A flicker takes the uniform mode with it, which has a fourteenth of this rate.
    lost = 8 * (camera is media.flicker)
    assert FIELDS.rate() - lost - 4 * np.hypot(*driven.rate[1:]) < driven.rate.value
    assert driven.rate.value < FIELDS.rate() + 4 * np.hypot(*driven.rate[1:])
    assert still.path_entropy(seen)[-1] == pytest.approx(still.entropies[0], abs=0.5)


def test_a_mask_gaps_and_open_edges_leave_each_sites_rate(frames):
    mask, holed = np.arange(32) < 24, frames.copy()
    holed[:, 24:], holed[1000:1100], holed[5000, 7] = 1e6, np.nan, np.nan
    found = fit_of(holed, mask=mask, periodic=False)
    assert not found.rate_map.value[24:].any() and not found.warnings
    assert_agrees(found.rate, FIELDS.rate() * 0.75, 0.05 * FIELDS.rate())
    assert np.ptp(found.path_entropy(holed)[999:1101]) == 0


def test_movies_are_streamed_from_disk(frames, fit, tmp_path):
    with h5py.File(tmp_path / "movie.h5", "w") as file:
        assert fit_of(file.create_dataset("x", data=frames)).rate == fit.rate


def test_a_second_movie_of_one_shape_compiles_nothing(at_rest, fit):
    before = moments._moments._cache_size()
    fit_of(at_rest)
    assert moments._moments._cache_size() == before


@pytest.mark.parametrize("family", [media.patch, slow(media.conserved), slow(media.brusselator)])
def test_curved_media(family):
    case = family(np.random.default_rng(1))
    frames = case.sample(1.5e6, 0)
    fit, truth = fit_of(frames, case.dt), case.medium.rate_map(frames, case.dt)
    assert fit.method == "medium" and not fit.warnings
    assert_agrees(fit.rate, truth.sum(), 0.1 * truth.sum())
    notes = " ".join(fit.notes)
    assert ("varies in space" in notes, "conserved" in notes) == (
        family is media.patch,
        family is media.conserved,
    )
    if family is media.patch:
        # Along so few frames even the true force gives a noisy map.
        steady = case.medium.rate_map(case.sample(1e7, 1), case.dt)
        assert missed(fit.rate_map.value, steady) < missed(truth, steady)
    if case.terms:
        assert worst_term(fit.formula().terms, case.terms) < 0.1


@pytest.mark.slow
def test_a_volume_with_its_spacing_and_a_flow():
    def drift(u, laplacian):
        return laplacian(u) - u - 3 * (jax.numpy.roll(u, -1, 2) - jax.numpy.roll(u, 1, 2)) / 4

    medium = jt.systems.Medium(drift, 1.0, np.zeros((8, 8, 8, 1)), spacing=2.0)
    frames = medium.sample(3000, DT)
    fit = jt.movies.fit(frames[..., 0], DT, periodic=True, spacing=2.0)
    assert_agrees(fit.rate, truth := medium.rate_map(frames, DT).sum(), 0.05 * truth)
    assert worst_term(fit.formula().terms, {"u": {"u": -1, "∇²u": 1, "∂x u": -3}}) < 0.1


@pytest.mark.slow
def test_short_noisy_waves_get_a_sure_bound():
    rng, (t, y, _) = np.random.default_rng(0), np.indices((50, 64, 64))
    phase = 0.5 * t - 0.2 * y + rng.normal(0, 0.15, (50, 1, 1)).cumsum(axis=0)
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=-1) + rng.normal(0, 1.5, (*t.shape, 2))
    fit = fit_of(waves, 1.0, periodic=False)
    assert fit._codes == ("no-local-law",) and fit.rate.value > 5 * np.hypot(*fit.rate[1:])
    both = fit_of(np.r_[waves, waves[::-1]], 1.0, periodic=False)
    assert both.rate.value < 2 * np.hypot(*both.rate[1:])


def test_a_transient_and_a_saturated_camera_are_named(frames):
    grown = frames * np.linspace(1, 3, len(frames), dtype="f4")[:, None, None]
    assert fit_of(grown)._codes == ("trend",)
    assert warns(fit_of(frames.clip(max=1.2)), "saturated")


def test_filmed_beads_give_the_rate_of_their_positions(tmp_path):
    frames, x, system = filmed_beads(np.random.default_rng(0), 30_000, hot=10.0)
    fit = jt.movies.fit(frames, 0.01)
    assert (fit.method, fit.settings["modes"], fit.warnings) == ("object", 2, ())
    assert fit.rate.value == pytest.approx(jt.overdamped.fit(x, 0.01).rate.value, rel=0.1)
    steps = np.diff(fit.path_entropy(frames)), np.diff(system.path_entropy(x[None], 0.01)[0])
    assert jt.systems.unexplained_variance(*steps) < 0.1
    parts = fit.rate_map.value
    assert parts.shape == (24, 24) and parts.sum() == pytest.approx(fit.rate.value)
    assert abs(parts[10:14]).sum() < 0.1 * abs(parts).sum()
    jt.report.write(fit, tmp_path)
    np.testing.assert_array_equal(
        jt.load(tmp_path).path_heat(frames[:99]), fit.path_heat(frames[:99])
    )


@pytest.mark.slow
@pytest.mark.parametrize("count, noise", [(2, 0.0), (2, 0.02), (1, 0.05)])
def test_narrow_spots_that_travel_far_have_as_many_motions_as_beads(count, noise):
    x = jt.systems.beads().sample(1, 60_000, 0.01)[0][:, :count]
    centres = np.stack([np.full(x.shape, 5.5), np.array([13.0, 34.0])[:count] + 1.8 * x], axis=2)
    frames = jt.systems.film_spots(centres, (12, 48), 1.0)
    fit = jt.movies.fit(frames + noise * np.random.default_rng(0).normal(size=frames.shape), 0.01)
    assert fit.settings["modes"] == count
    assert_agrees(fit.rate, jt.overdamped.fit(x, 0.01).rate.value, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"), [(media.gray_scott, 10), (media.gray_scott, 31), (media.brusselator, 25)]
)
def test_a_reaction_that_runs_down_or_beats_as_one_is_not_the_lamp(family, seed):
    case = family(np.random.default_rng([seed, zlib.crc32(family.__name__.encode())]))
    fit = fit_of(case.sample(4e6, seed), case.dt)
    assert not warns(fit, "illumination")
    assert worst_term(fit.formula().terms, case.terms) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("hot", [1.0, 10.0])
def test_beads_under_a_lamp_that_fades_and_flickers(hot):
    rng = np.random.default_rng(1)
    frames, x, _ = filmed_beads(rng, 50_000, hot)
    lamp = np.exp(-np.linspace(0, 0.5, len(x))) * (1 + 0.03 * rng.standard_normal(len(x)))
    fit = jt.movies.fit(rng.poisson(5000 * (0.1 + frames) * lamp[:, None, None]), 0.01)
    assert (fit.method, fit.settings["modes"], fit._codes) == ("object", 2, ("illumination",))
    assert_agrees(fit.rate, jt.overdamped.fit(x, 0.01).rate.value, 0.3)


def test_a_medium_is_reported_and_loaded(fit, frames, tmp_path):
    jt.report.write(fit, tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("part of the rate", "circulates most", "∇²u"))
    loaded = jt.load(tmp_path)
    assert jt.report.summary(loaded) == jt.report.summary(fit)
    assert str(loaded.formula()) == str(fit.formula())
    np.testing.assert_array_equal(loaded.path_entropy(frames[:50]), fit.path_entropy(frames[:50]))
    with pytest.raises(jt.InputError, match=r"frames of \(32, 2\)"):
        fit.path_entropy(frames[:, :16])


NOISE = np.random.default_rng(0).standard_normal((200, 12, 12)).cumsum(axis=0)


@pytest.mark.parametrize(
    ("frames", "settings", "words"),
    [
        (NOISE[:20], {}, "too few frames"),
        (NOISE[..., :2], {}, "order of the axes"),
        (NOISE.reshape(-1, 36).cumsum(axis=0).T, {}, "order of the axes"),
        ([NOISE[0], NOISE[1, :5]], {}, "of one size"),
        (np.broadcast_to(0.0, (100, 2048, 2048)), {}, "over the limit"),
        (NOISE, {"channels": True}, "12 channels"),
        (NOISE[:, 0, 0], {}, r"\(frames, \*grid\)"),
        (NOISE, {"mask": np.ones((3, 3))}, "mask must be"),
        (NOISE, {"periodic": [True] * 3}, "periodic must be"),
        (NOISE, {"spacing": -1}, "spacing"),
        (NOISE, {"method": "fluid"}, "method must be"),
        (NOISE, {"dt": None}, "give dt"),
        (0 * NOISE, {}, "never changes"),
        (np.where(NOISE > 30, np.inf, NOISE), {}, "infinite"),
        (np.stack([NOISE, 2 * NOISE], -1), {"channels": True}, "follows from the others"),
        ("movie.tif", {}, "read a file"),
    ],
)
def test_bad_input_names_its_cause(frames, settings, words):
    with pytest.raises(jt.InputError, match=words):
        jt.movies.fit(frames, **{"dt": 1.0} | settings)


def test_the_manual_lists_the_warnings_of_movies():
    text = (Path(__file__).parents[1] / "docs/movies.md").read_text("utf-8")
    assert re.findall(r"^\| `([a-z-]+)` \|", text.split("## Warnings")[1], re.M) == [
        *findings.WARNINGS
    ]


class TestTerms(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_derivatives_converge_at_second_order(self):
        errors = []
        for size in (16, 32):
            lattice, k = Lattice((size,), (True,), (1.0,)), 2 * np.pi / size
            own = tuple(terms.Term(name, (1,)) for name in ("slope", "laplacian"))
            wave = np.sin(phase := k * np.arange(size))
            found = self.variant(terms.evaluated, static_argnums=(0, 1))(
                own, lattice, wave[None, None]
            )
            chex.assert_shape(found, [(1, 2, size), (1, size), (1, size)])
            errors.append(
                abs(found[0][0] / np.array([[k], [k**2]]) - np.array([np.cos(phase), -wave])).max(
                    axis=1
                )
            )
        np.testing.assert_allclose(np.divide(*errors), 4, rtol=0.02)

    def test_gradients_do_no_work_round_a_loop(self):
        lattice = Lattice((9, 8), (False, True), (1.0, 2.0))
        library, angles = terms.library(2, lattice), np.linspace(0, 2 * np.pi, 801)
        corners = np.random.default_rng(0).standard_normal((3, 2, 9, 8)) / 2
        loop = np.tensordot(np.c_[np.cos(angles), np.sin(angles), 1 + 0 * angles], corners, 1)
        values = np.asarray(terms.evaluated(library, lattice, loop)[0], float)
        works = np.einsum("tkyx,toyx->ko", values[1:] + values[:-1], np.diff(loop, axis=0)) / 2
        basis = terms.gradients(library, (0, 1))
        assert len(basis) > 20 and abs(np.tensordot(basis, works)).max() < 1e-4 * abs(works).max()
