"""NAME-sources.fits, its regions, and the report's table."""

import base64
import io
import re

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from made_up import assert_valid_fits, browsed, flat, result
from PIL import Image
from regions import Regions

from csi_imaging import image_photons
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.free.posterior import PointSources
from csi_imaging.io.text.source_list import read_source_names
from csi_imaging.spaces.points import SpherePoints

GRID, PSF = flat((64, 72)), 1.2
POINT, BLOB, EMPTY = (15.0, 14.0), (50.0, 40.0), (14.0, 50.0)  # x, y
ODD = 'a}; "é" <b>#1'


def gaussian(x, y, major=0.0, minor=0.0, angle=0.0):
    """Of unit sum, behind the PSF. The angle runs from north, which is up, through east, which is left."""
    north, west = np.indices(GRID.shape) - np.array([y, x])[:, None, None]
    turned = (north - 1j * west) * np.exp(-1j * np.radians(angle))
    major, minor = np.hypot(PSF, [major, minor])
    return np.exp(-((turned.real / major) ** 2 + (turned.imag / minor) ** 2) / 2) / (
        2 * np.pi * major * minor
    )


def imaged(sky, **options):
    counts = np.random.default_rng(0).poisson(sky + 1)
    return image_photons(counts, wcs=GRID.wcs, psf=f"{2.3548 * PSF}pix", samples=8, **options)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sources")
    imaged(600 * gaussian(*POINT) + 4000 * gaussian(*BLOB, 4, 2, 30)).write(folder / "a", plots=False)
    return folder


def test_a_point_and_an_ellipse_are_measured_above_their_surroundings(written):
    table = Table.read(written / "a-sources.fits")
    blob, point = table
    assert list(table["EXTENDED"]) == [True, False] and point["MAJOR"] == 0
    assert np.all(abs(table["FLUX"] - [4000, 600]) < 3 * table["FLUX_ERR"])
    assert np.all(
        (table["FLUX_ERR"] ** 2 > 0.9 * table["FLUX"]) & (table["FLUX_ERR"] ** 2 < 3 * table["FLUX"])
    )
    places = SkyCoord(table["RA"], table["DEC"])
    assert np.all(places.separation(GRID.wcs.pixel_to_world(*np.transpose([BLOB, POINT]))) < 0.3 * u.arcsec)
    assert 3600 * np.array([blob["MAJOR"], blob["MINOR"]]) == pytest.approx([9.42, 4.71], rel=0.1)
    assert blob["ANGLE"] == pytest.approx(30, abs=5) and 0 < blob["MAJOR_ERR"] < 0.1 * blob["MAJOR"]
    assert table["FLUX"].unit == u.count and table["MAJOR"].unit == u.deg
    assert re.fullmatch(r"CSI J\d{6}\.\d+\+\d{6}(\.\d+)?", point["NAME"])
    assert SkyCoord(point["NAME"][4:], unit=("hour", "deg")).separation(places[1]) < 2 * u.arcsec
    assert_valid_fits(written)


def test_the_regions_lie_on_the_sources(written):
    ellipse, circle = (each.to_pixel(GRID.wcs) for each in Regions.read(written / "a-sources.reg"))
    assert circle.center.xy == pytest.approx(POINT, abs=0.3)
    inside = ellipse.to_mask().to_image(GRID.shape)
    assert np.sum(inside * gaussian(*BLOB, 4, 2, 30)) > 0.85 > np.sum(inside * gaussian(*BLOB, 4, 2, -30))


def test_a_source_that_is_wider_than_the_stated_psf_stays_one():
    [row] = imaged(20000 * gaussian(*POINT, 0.8, 0.6)).sources
    assert row["FLUX"] == pytest.approx(20000, rel=0.05) and not row["EXTENDED"]


def test_listed_sources_keep_their_names_and_an_absent_one_gets_a_limit(tmp_path):
    absent, present = (GRID.wcs.pixel_to_world_values(*place) for place in (EMPTY, POINT))
    names = ["Far", ODD, "Alpha"]
    Table(
        rows=[(n, *at) for n, at in zip(names, [(10, 10), absent, present], strict=True)],
        names=["name", "ra", "dec"],
    ).write(tmp_path / "list.csv")
    found = imaged(600 * gaussian(*POINT), points=tmp_path / "list.csv")
    assert list(found.sources["NAME"]) == list(found.points["NAME"]) == ["Alpha", ODD]
    noise = np.sqrt(4 * np.pi * PSF**2)
    assert np.isnan(found.sources["UPPER_LIMIT"][0]) and noise < found.sources["UPPER_LIMIT"][1] < 5 * noise
    found.write(tmp_path / "a", plots=False)
    assert len(Regions.read(tmp_path / "a-sources.reg")) == 2
    assert read_source_names(tmp_path / "a-sources.fits")[0] == "Alpha"


@pytest.mark.parametrize(
    "text, names",
    [("3C 48, 24.4, 33.2\n10, 20\n", ["3C 48", ""]), ("RA DEC Source_Name\n1 2 A\n3 4\n", ["A", ""])],
)
def test_names_are_read_with_or_without_a_header(tmp_path, text, names):
    (tmp_path / "list").write_text(text)
    assert read_source_names(tmp_path / "list") == names


def test_an_extended_source_on_the_sphere():
    shape, centre = SpherePoints(16), SkyCoord(40, 60, unit="deg")
    distance = HealpixGeometry(16, centre.frame).centres().separation(centre).rad / shape.pixel
    sky = 3000 * np.exp(-(distance**2) / 2 / 2.5**2) / (2 * np.pi * 2.5**2)
    counts = np.random.default_rng(1).poisson(sky + 2)
    [row] = image_photons(counts, nside=16, frame="icrs", samples=4).sources
    assert row["EXTENDED"] and row["FLUX"] == pytest.approx(3000, rel=0.15)
    assert SkyCoord(row["RA"], row["DEC"], unit="deg").separation(centre).deg < 1
    assert row["MINOR"] == pytest.approx(2.3548 * 2.5 * np.degrees(shape.pixel), rel=0.2)


READER = """<script>
const fluxes = () => [...document.querySelectorAll("#catalogue tbody tr")].map(r => +r.cells[3].dataset.key);
document.querySelectorAll("#catalogue th")[3].click();
document.querySelector("#catalogue tbody tr").click();
const mark = document.getElementById("ring"), box = mark.getBoundingClientRect();
const at = [mark.style.left, mark.style.top].map(parseFloat);
document.querySelectorAll("#catalogue tbody tr")[1].click();
mark.parentNode.dispatchEvent(new MouseEvent("click", {clientX: box.x + 16, clientY: box.y + 16}));
document.body.dataset.seen = [...fluxes(), +document.querySelector(".chosen").cells[3].dataset.key, ...at];
</script></body>"""


def test_the_reports_table_sorts_and_points_into_the_image(tmp_path):
    points = PointSources(np.array([[30.0, 50], [10, 20]]), np.ones((2, 2)), np.array([10.0, 9]), np.ones(2))
    sky = np.ones((48, 64))
    sky[9:12, 19:22] = 1000
    result(flat(), sky, points=points).write(tmp_path / "a")
    page = (tmp_path / "a-report.html").read_text(encoding="utf-8")
    *fluxes, x, y = map(float, re.search('data-seen="(.*?)"', browsed(page, READER, tmp_path))[1].split(","))
    assert fluxes == [9, 10, 9]
    picture = Image.open(io.BytesIO(base64.b64decode(re.search('base64,(.*?)"', page)[1]))).convert("L")
    on, beside = (
        picture.getpixel((picture.width * (x + dx) / 100, picture.height * y / 100)) for dx in (0, 8)
    )
    assert on > 200 > 100 > beside
