import json
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import Galactic, SkyCoord
from made_up import INTENSITY, RADIO, cli, flat, result

from csi_imaging import InputError, measure
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.data.labels import Band
from csi_imaging.products.result import Cube


@pytest.fixture(scope="module")
def level(tmp_path_factory):
    """One jansky in each pixel of one square arcsecond, so a flux is an area."""
    name = tmp_path_factory.mktemp("level") / "a"
    result(flat((100, 100)), np.ones((100, 100)), labels=RADIO).write(name)
    return name


def test_a_circle_has_its_flux_and_its_correlated_error(level):
    found = json.loads(cli("measure", level, "--circle", "10:00:00,+40:00:00,30asec", "--json").stdout)
    assert found["flux"] == pytest.approx(np.pi * 900, rel=0.01)
    assert found["flux_std"] == pytest.approx(0.1 * found["flux"])  # Independent pixels would give 0.002.
    assert (found["unit"], found["is_upper_limit"], found["warnings"]) == ("Jy", False, [])


def test_a_region_over_the_edge_gets_a_warning(level):
    assert "edge" in measure(level, circle="150,40,60arcsec").warnings[0]


def test_unobserved_pixels_count_towards_no_flux():
    observed = np.indices((48, 64))[1] < 32
    made = replace(result(flat(), np.ones((48, 64))), observed=observed)
    found = measure(made, circle="150,40,1.2arcsec")
    assert (found.flux, found.pixels, made.flux) == (1, 1, 48 * 32)
    assert "4 of the region's 5 pixels" in found.warnings[0]
    with pytest.raises(InputError, match="None of the region was observed"):
        measure(made, circle="149.995,40,3arcsec")


def test_a_cap_on_the_sphere(tmp_path):
    geometry = HealpixGeometry(32, Galactic())
    made = result(geometry, np.where(geometry.centres().b.deg > 0, 3.0, 1.0), INTENSITY)
    made.write(tmp_path / "a")
    centre = SkyCoord(10, 50, unit="deg", frame="galactic").icrs
    (tmp_path / "r.reg").write_text(f"icrs\ncircle({centre.ra.deg},{centre.dec.deg},40)")
    expected = pytest.approx(3 * 2 * np.pi * (1 - np.cos(np.radians(40))), rel=0.01)
    assert measure(tmp_path / "a", circle="10,50,40deg").flux == expected
    assert measure(made, circle=(centre, "40deg")).flux == expected
    assert measure(tmp_path / "a", region=tmp_path / "r.reg").flux == expected


def test_a_cube_gives_each_plane(tmp_path):
    planes = [
        result(flat(), np.full((48, 64), n), labels=replace(RADIO, band=Band(n * 1e9, 1e9)))
        for n in (1.0, 2.0)
    ]
    Cube(tuple(planes)).write(tmp_path / "a")
    found = measure(tmp_path / "a", circle="150,40,1.2arcsec")
    assert (*found.plane_flux, *found.plane_flux_std, found.flux) == pytest.approx((5, 10, 0.5, 1, 7.5))


def test_files_of_two_runs_are_not_mixed(level, tmp_path):
    other = result(flat((100, 100)))
    replace(other, record=replace(other.record, run_id="other")).write(tmp_path / "b")
    (tmp_path / "b-samples.fits").write_bytes(level.with_name("a-samples.fits").read_bytes())
    with pytest.raises(InputError, match="different runs"):
        measure(tmp_path / "b", circle="150,40,5arcsec")
