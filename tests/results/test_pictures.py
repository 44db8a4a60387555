import os
import re
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import Galactic, SkyCoord
from made_up import RADIO, flat, result, tool
from PIL import Image

from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.free.posterior import PointSources
from csi_imaging.products.drawing.panels import SQUARE
from csi_imaging.products.drawing.projection import projection_of

NAME = '</title></svg><script>document.body.dataset.ran = 1</script> "é\n射电'
# Reports what a reader would see after clicking the third image and then blinking.
READER = """<script>
const shown = () => [...document.querySelectorAll(".stage figure")].filter(f => f.offsetHeight > 100)
  .map(f => f.firstChild.getAttribute("aria-label")).join();
const seen = [shown()];
document.querySelectorAll(".tab")[2].click(); seen.push(shown());
document.getElementById("blink").click();
const look = () => { seen.push(shown()); document.body.dataset.seen = seen; };
for (const delay of [900, 1500]) setTimeout(look, delay);
</script></body>"""


def test_the_report_works_offline_in_a_browser_and_keeps_names_as_text(tmp_path):
    points = PointSources(np.array([[24.0, 32]]), np.ones((1, 2)), np.array([7.0]), np.array([0.5]))
    made = result(flat(), labels=replace(RADIO, source=NAME), points=points, converged=False)
    replace(made, record=replace(made.record, warnings=(NAME,), notes=(NAME,), command=(NAME,))).write(
        tmp_path / "a"
    )
    page = (tmp_path / "a-report.html").read_text(encoding="utf-8")
    assert page.count("<script>") == 1
    assert not re.search(r"""(src|href)=["'](?!data:)|url\(|@import""", page)
    (tmp_path / "read.html").write_text(page.replace("</body>", READER), encoding="utf-8")
    flags = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += [
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += ["--no-sandbox"] if os.geteuid() == 0 else []
    command = [
        tool("chromium"),
        *flags,
        "--virtual-time-budget=1700",
        "--dump-dom",
        (tmp_path / "read.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert '<body data-seen="Sky,Signal to noise,Sky,Signal to noise">' in dom
    assert "<h1>&lt;/title&gt;&lt;/svg&gt;&lt;script&gt;" in dom and "射电" in dom
    assert "NOT converged" in dom and "7.00 ± 0.50" in dom


def test_the_overview_has_north_up_and_east_to_the_left(tmp_path):
    geometry, sky = flat((40, 40)), np.full((40, 40), 1e-3)
    north_east = SkyCoord(150 + 10 / 3600 / np.cos(np.radians(40)), 40 + 15 / 3600, unit="deg")
    sky.flat[geometry.locate(north_east)] = 1
    result(geometry, sky).write(tmp_path / "a")
    top = 86 + SQUARE.top
    panel = (
        Image.open(tmp_path / "a-overview.png").convert("L").crop((SQUARE.left, top, SQUARE.right, top + 400))
    )
    y, x = np.argwhere(np.asarray(panel) > 200).mean(axis=0) / 400
    axes = projection_of(geometry, sky.shape)
    assert {label: place for place, label in axes.x_axis.ticks}["10"] == pytest.approx(x, abs=0.005)
    assert {label: place for place, label in axes.y_axis.ticks}["15"] == pytest.approx(1 - y, abs=0.005)
    assert x < 0.5 and y < 0.5


def test_longitude_ticks_cross_zero():
    geometry = flat((10, 100), 0.2, (0, 0), ("GLON-CAR", "GLAT-CAR"))
    axis = projection_of(geometry, geometry.shape).x_axis
    assert axis.title == "Galactic longitude (deg)"
    assert {label: place for place, label in axis.ticks}["355"] == pytest.approx(0.755)


@pytest.mark.parametrize("nside", [32, 256])
def test_mollweide_agrees_with_healpy(nside):
    from healpy.projector import MollweideProj

    geometry, place = HealpixGeometry(nside, Galactic()), SkyCoord(100, 50, unit="deg", frame="galactic")
    projection, sky = projection_of(geometry, geometry.shape), np.zeros(geometry.shape)
    sky[geometry.locate(place)] = 1
    picture = projection.picture(sky)
    x, y = MollweideProj().ang2xy(100, 50, lonlat=True)
    expected = pytest.approx([0.5 + x / 4, 0.5 + y / 2], abs=0.01)
    assert list(projection.locate(place)) == expected
    assert list((np.argwhere(picture > 0).mean(axis=0) / picture.shape)[::-1]) == expected
