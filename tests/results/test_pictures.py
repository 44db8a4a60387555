import json
import re
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from astropy.coordinates import Galactic, SkyCoord
from astropy.io import fits
from made_up import FIXTURES, RADIO, browsed, cli, flat, result
from PIL import Image

from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.data.labels import Plot, Series
from csi_imaging.free.posterior import PointSources
from csi_imaging.products.pictures.maps import Map, binned
from csi_imaging.products.pictures.panels import SQUARE, WIDE, ZOOM, Panels
from csi_imaging.products.pictures.projections import projection_of
from csi_imaging.products.pictures.scales import BRIGHTNESS, ColourScale
from csi_imaging.products.pictures.style import house_style, new_figure

NAME = '</title></svg><script>document.body.dataset.ran = 1</script> "é\n射电 $\\frac{$'
# Reports what a reader would see after clicking the third image and then blinking.
READER = """<script>
const shown = () => [...document.querySelectorAll(".stage figure")].filter(f => f.offsetHeight > 100)
  .map(f => f.firstChild.alt).join();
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
    dom = browsed(page, READER, tmp_path)
    assert '<body data-seen="Sky,Significance,Sky,Significance">' in dom
    assert "<h1>&lt;/title&gt;&lt;/svg&gt;&lt;script&gt;" in dom and "射电" in dom
    assert "NOT converged" in dom and "7.00 ± 0.50" in dom


def painted(geometry, sky, frame=SQUARE, **how):
    """The pixels inside a map's frame, top row first, for values from 0 (black) to 1 (nearly white)."""
    shown = Map("", binned(sky, geometry), "", ColourScale(0, 1, BRIGHTNESS), **how)
    panel = Panels(frame, projection_of(geometry, sky.shape)).paint(shown)
    corners = frame.left, frame.top, frame.right, frame.top + frame.height
    return np.asarray(panel.crop([round(ZOOM * side) for side in corners]), int)


def bright_spot(pixels):
    """Its x and y from the bottom left, as shares of the frame."""
    row, column = np.argwhere((pixels[..., 0] > 240) & (pixels[..., 2] < 180)).mean(axis=0) + 0.5
    return [column / pixels.shape[1], 1 - row / pixels.shape[0]]


def drawn_axes(geometry):
    with house_style():
        figure = new_figure(600, 500, 1)
        axes = projection_of(geometry, geometry.shape).draw_axes(figure, SQUARE)
        figure.canvas.draw()
    return axes


def test_a_map_has_north_up_and_east_to_the_left_and_its_axes_agree():
    geometry, sky = flat((40, 40)), np.zeros((40, 40))
    north_east = SkyCoord(150 + 10 / 3600 / np.cos(np.radians(40)), 40 + 15 / 3600, unit="deg")
    sky.flat[geometry.locate(north_east)] = 1
    x, y = bright_spot(painted(geometry, sky))
    assert x < 0.5 < y
    axes = drawn_axes(geometry)
    assert axes.coords[0].get_axislabel() == "Right ascension offset (arcsec)"
    on_axes = (axes.get_transform("world") - axes.transAxes).transform([[10, 15]])[0]
    assert list(on_axes) == pytest.approx([x, y], abs=0.005)


def test_a_wide_map_has_absolute_coordinates_across_zero():
    axes = drawn_axes(flat((10, 100), 0.2, (0, 0), ("GLON-CAR", "GLAT-CAR")))
    assert axes.coords[0].get_axislabel() == "Galactic longitude (deg)"
    assert (axes.get_transform("world") - axes.transAxes).transform([[355, 0]])[0, 0] == pytest.approx(0.755)


@pytest.mark.parametrize("nside", [32, 256])
def test_the_sphere_follows_mollweides_formulas(nside):
    geometry, place = HealpixGeometry(nside, Galactic()), SkyCoord(100, 50, unit="deg", frame="galactic")
    sky = np.zeros(geometry.shape)
    sky[geometry.locate(place)] = 4
    angle = 0.0
    for _ in range(20):  # Newton's method for 2θ + sin 2θ = π sin b
        angle -= (2 * angle + np.sin(2 * angle) - np.pi * np.sin(place.b.rad)) / (4 * np.cos(angle) ** 2)
    expected = pytest.approx([0.5 - 100 / 360 * np.cos(angle), 0.5 + np.sin(angle) / 2], abs=0.01)
    assert bright_spot(painted(geometry, sky, WIDE)) == expected
    x, y = projection_of(geometry, geometry.shape).locate(place.icrs)
    assert [0.5 + x[0] / 4, 0.5 + y[0] / 2] == expected


def test_blank_and_faded_pixels_take_no_colour_of_the_scale():
    sky, opacity = np.full((4, 4), 0.7), np.ones((4, 4))
    sky[:, 0], opacity[:, 1], opacity[:, 2] = np.nan, 0, 0.5
    blank, faded, half, full = painted(flat((4, 4)), sky, opacity=opacity)[200, 75::150]
    assert list(full) == pytest.approx(matplotlib.colormaps[BRIGHTNESS](0.7, bytes=True)[:3], abs=1)
    assert half == pytest.approx((faded + full) / 2, abs=1)
    assert np.ptp(blank) < 25 and np.ptp(faded) < 25 and blank.min() > faded.max() + 100


def test_a_panel_depends_neither_on_the_one_before_nor_on_the_users_style():
    x = np.arange(1.0, 9)
    plain = Plot(NAME, NAME, NAME, (Series(NAME, x, -x), Series("_b", x, x * np.nan)))
    crowded = Plot("", "", "", tuple(Series(f"{n}", x, n * x, x, True) for n in range(27)), True, True)
    fresh, used = Panels(SQUARE).paint(plain), Panels(SQUARE)
    with matplotlib.rc_context({"text.usetex": True, "axes.facecolor": "black", "font.size": 30}):
        assert used.paint(crowded).size == fresh.size
        assert used.paint(plain).tobytes() == fresh.tobytes()
        assert matplotlib.rcParams["font.size"] == 30


def test_the_sky_that_was_not_observed_is_blank(tmp_path):
    observed = np.arange(40) < np.full((40, 1), 20)
    replace(result(flat((40, 40))), observed=observed).write(tmp_path / "a")
    assert (np.isfinite(fits.getdata(tmp_path / "a-model.fits")) == observed).all()
    overview = Image.open(tmp_path / "a-overview.png")
    seen, unseen = (overview.getpixel((ZOOM * (SQUARE.left + x), ZOOM * 300)) for x in (100, 300))
    assert np.ptp(unseen) < 25 < np.ptp(seen)


def test_positions_are_printed_finely_enough_for_vlbi(tmp_path):
    geometry = flat((8, 8), 1e-5 / 3600, (150.1234567891, 40))
    points = PointSources(np.array([[4.0, 4]]), np.ones((1, 2)), np.array([7.0]), np.array([0.5]))
    result(geometry, points=points).write(tmp_path / "a")
    assert (tmp_path / "a-report.html").read_text(encoding="utf-8").count("150.1234567891") == 2


def test_pictures_are_left_out_on_request_and_made_up_for(tmp_path):
    recipe, source = tmp_path / "r.toml", json.dumps(str(FIXTURES / "healpix/map.fits"))
    target = f'[[target]]\ncommand = "map"\ninputs = [{source}]\noutput = "a"\nsamples = 2\nplots = true\n'
    recipe.write_text(f"format_version = 1\n{target}")

    def pictures():
        found = {path.name for path in tmp_path.glob("a-*") if path.suffix not in (".fits", ".json", ".reg")}
        listed = json.loads((tmp_path / "a-summary.json").read_text())["files"]
        assert {f"a-{part}" for part in listed} == {path.name for path in tmp_path.glob("a-*")}
        return found

    assert cli("run", recipe, "--no-plots").exit_code == 0 and not pictures()
    assert "skipped" in cli("run", recipe, "--no-plots").output
    assert cli("run", recipe).exit_code == 0 and pictures() == {"a-overview.png", "a-report.html"}
    assert cli("compare", tmp_path / "a", "--no-plots", "-o", tmp_path / "b").exit_code == 0
    assert [path.name for path in tmp_path.glob("b-*")] == ["b-compare.json"]
    result(flat()).write(tmp_path / "a", overwrite=True, plots=False)
    assert not pictures()  # They would show the earlier result.
