from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxthermo as jt

STORED = sorted((Path(__file__).parents[1] / "stored").glob("*_v1.npz"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
def test_every_kind_of_fit_gets_its_page(path, tmp_path):
    fit = jt.load(path)
    jt.report.write(fit, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert str(fit.rate) in page and "equilibrium</h1>" in page
    assert f"<td>{fit.ids[fit.entropies.argmax()]}</td>" in page
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


def test_plots_draw_the_fit_on_the_given_axes():
    fit, ax = jt.load(STORED[0].with_name("ring_v1.npz")), Figure().subplots()
    assert jt.report.plot_field(fit, "drift", ax) is ax
    angles, drift = ax.lines[0].get_data()
    assert angles[-1] == pytest.approx(2 * np.pi)
    np.testing.assert_allclose(drift, fit.drift(angles[:, None])[:, 0], rtol=1e-6)
    np.testing.assert_array_equal(
        jt.report.plot_rate(fit).lines[0].get_ydata(), fit.rate_curve.value
    )
    with pytest.raises(jt.InputError, match="jump process"):
        jt.report.plot_edges(fit, ax)
