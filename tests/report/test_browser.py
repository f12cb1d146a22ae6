"""The page in a real browser. `make pages` runs this, given Chromium or Chrome on the PATH."""

import shutil

import numpy as np
import pytest

import jaxthermo as jt

pytestmark = pytest.mark.browser
NAME = '<img src=x onerror="document.title=1">' + "W" * 80


@pytest.mark.parametrize("width", [360, 1280])
def test_the_page_fits_and_stands_alone(width, tmp_path):
    from playwright.sync_api import sync_playwright

    x = jt.systems.beads().sample(4, 10_000, 0.02)
    names = {"ids": [NAME + n for n in "abcd"], "coordinates": [NAME, "$y$"], "time_unit": NAME}
    jt.report.write(jt.overdamped.fit(jt.Trajectories.from_array(x, 0.02, **names)), tmp_path)
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    with sync_playwright() as driver:
        browser, asked = (
            driver.chromium.launch(
                executable_path=next(found), args=["--disable-background-networking"]
            ),
            [],
        )
        page = browser.new_page(viewport={"width": width, "height": 800})
        page.on("request", lambda request: asked.append(request.url))
        page.goto(address := (tmp_path / "report.html").as_uri())
        assert [url for url in asked if not url.startswith("data:")] == [address]
        assert page.title() == "Entropy production" and NAME in page.inner_text("body")
        assert page.inner_text("h1") == "Out of equilibrium"
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        sizes = np.array(page.evaluate("[...document.images].map(i => [i.naturalWidth, i.width])"))
        assert len(sizes) > 8 and (sizes >= 300).all()
