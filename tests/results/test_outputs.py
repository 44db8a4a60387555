import errno
import json
from dataclasses import replace

import healpy
import numpy as np
import pytest
from astropy.coordinates import Galactic, SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from made_up import INTENSITY, RADIO, assert_valid_fits, contents, flat, result

from csi_imaging import InputError, measure
from csi_imaging.data.geometry import HealpixGeometry
from csi_imaging.data.labels import Band, Beam, Image, Labels
from csi_imaging.free.posterior import PointSources
from csi_imaging.io.fits_images import header_of
from csi_imaging.products.result import Cube
from csi_imaging.wording import typeset, with_error

AWKWARD = "<script>alert(1)</script> O'Neil' / \"é\n射电 $x^{$ " + "'" * 40


def cube():
    labels = [
        replace(RADIO, band=Band(1e9 + n * 1e6, 1e6, "LSRK", 1e9), beam=Beam(3e-5 - n * 1e-6, 1e-5, 0))
        for n in range(3)
    ]
    return Cube(
        tuple(result(flat(), np.full((48, 64), n + 1.0), labels=each) for n, each in enumerate(labels))
    )


KINDS = {
    "radio": lambda: result(flat(), labels=replace(RADIO, source=AWKWARD, date="27/10/96")),
    "galactic": lambda: result(flat((20, 90), 2.0, (0, 0), ("GLON-CAR", "GLAT-CAR")), unit=INTENSITY),
    "edges off the sky": lambda: result(
        flat((45, 90), 4.0, (0, 0), ("GLON-AIT", "GLAT-AIT")), unit=INTENSITY
    ),
    "sphere": lambda: result(HealpixGeometry(4, Galactic()), unit=INTENSITY, labels=Labels(source=AWKWARD)),
    "empty sphere with no frame": lambda: result(HealpixGeometry(3, None), np.zeros(108)),
    "line": lambda: result(None, np.arange(1.0, 30)),
    "plane": lambda: result(None, np.ones((8, 9))),
    "volume": lambda: result(None, np.ones((5, 6, 7))),
    "cube": cube,
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_writes_valid_files(kind, tmp_path):
    paths = KINDS[kind]().write(tmp_path / "naïve name")
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert json.loads(paths[-1].read_text())["format_version"] == 1
    assert_valid_fits(tmp_path)


def test_radio_files_have_four_axes_and_a_beam_only_where_it_applies(tmp_path):
    made = result(flat(), labels=RADIO)
    made.write(tmp_path / "a")
    data, header = fits.getdata(tmp_path / "a-model.fits", header=True)
    np.testing.assert_allclose(data[0, 0], made.model, rtol=1e-6)
    assert WCS(header).pixel_to_world_values(32, 24, 0, 0) == pytest.approx((150, 40, 1.4e9, 1))
    assert (header["BUNIT"], header["SPECSYS"], "BMAJ" in header) == ("Jy/pixel", "LSRK", False)
    assert fits.getval(tmp_path / "a-residual.fits", "BMAJ") == pytest.approx(5 / 3600)
    spectrum = fits.getdata(tmp_path / "a-spectrum.fits", "SPECTRUM")
    assert spectrum.names == ["K", "POWER", "LOG_STD", "LOG_STD_RAW", "MODES", "MEASURED_MODES"]
    assert list(spectrum[1]) == pytest.approx([2, 1 / 8, 0.2, 0.1, 20, 0.5])
    summary = json.loads((tmp_path / "a-summary.json").read_text())
    assert (summary["flux"], summary["noise_scale"]) == (pytest.approx(made.model.sum()), 4)


def test_a_cube_has_a_spectral_axis_and_each_planes_beam(tmp_path):
    cube().write(tmp_path / "a")
    data, header = fits.getdata(tmp_path / "a-model.fits", header=True)
    assert data[0, :, 0, 0].tolist() == [1, 2, 3]
    assert WCS(header).pixel_to_world_values(0, 0, 2, 0)[2] == pytest.approx(1.002e9)
    assert len(set(fits.getdata(tmp_path / "a-residual.fits", "BEAMS")["BMAJ"])) == 3


def test_a_cube_in_velocities_with_a_blank_plane(tmp_path):
    planes = [
        replace(p, labels=replace(RADIO, band=replace(p.labels.band, as_velocity=True)))
        for p in cube().planes
    ]
    blank = replace(result(flat(), np.full((48, 64), np.nan)).posterior, history=())
    Cube((replace(planes[0], posterior=blank), *planes[1:])).write(tmp_path / "a")
    spectral = WCS(fits.getheader(tmp_path / "a-model.fits")).spectral
    assert spectral.pixel_to_world_values([0, 2]) == pytest.approx([0, -0.002 * 299792458])
    assert json.loads((tmp_path / "a-summary.json").read_text())["flux"] == 2.5 * 48 * 64
    assert measure(tmp_path / "a", circle="150,40,0.5arcsec").flux == 2.5
    assert_valid_fits(tmp_path)


def test_a_sphere_opens_in_healpy_and_its_flux_counts_solid_angles(tmp_path):
    holed = Image(np.r_[np.nan, np.ones(191)], "", "residual")
    made = result(HealpixGeometry(4, Galactic()), np.full(192, 2.0), INTENSITY, images={"residual": holed})
    assert (made.flux, made.flux_std) == pytest.approx((8 * np.pi, 0.8 * np.pi))
    made.write(tmp_path / "a")
    values, header = healpy.read_map(tmp_path / "a-residual.fits", h=True)
    assert healpy.mask_bad(values).tolist() == [True] + [False] * 191
    assert (dict(header)["ORDERING"], dict(header)["COORDSYS"]) == ("RING", "G")
    assert healpy.read_map(tmp_path / "a-samples.fits", field=None).shape == (2, 192)


def test_values_beyond_single_precision_survive(tmp_path):
    result(flat(), np.full((48, 64), 1e-60)).write(tmp_path / "a")
    assert fits.getdata(tmp_path / "a-model.fits")[0, 0] == 1e-60
    assert fits.getdata(tmp_path / "a-limit.fits").all()


def test_the_catalogue_is_in_icrs_and_in_units_of_flux():
    geometry = flat(scale=0.01, centre=(30, 0), axes=("GLON-CAR", "GLAT-CAR"))
    points = PointSources(
        np.array([[1.0, 2], [24, 22]]), np.full((2, 2), 0.5), np.array([1.0, 7]), np.ones(2)
    )
    brightest = result(geometry, unit=INTENSITY, points=points).points[0]
    expected = SkyCoord(30.1, 0, unit="deg", frame="galactic").icrs
    assert (brightest["RA"], brightest["DEC"]) == pytest.approx((expected.ra.deg, expected.dec.deg))
    assert brightest["FLUX"] == pytest.approx(7 * np.radians(0.01) ** 2, rel=1e-4)
    assert (brightest["RA_ERR"], brightest["DEC_ERR"]) == pytest.approx((0.005, 0.005), rel=1e-3)


def test_the_catalogue_of_a_sphere():
    points = PointSources(np.array([[0.0, 0, 1]]), np.ones((1, 2)), np.array([3.0]), np.ones(1))
    (pole,) = result(HealpixGeometry(4, Galactic()), unit=INTENSITY, points=points).points
    assert (pole["RA"], pole["DEC"], pole["FLUX"]) == pytest.approx((192.8595, 27.1283, np.pi / 16), rel=1e-5)


@pytest.mark.parametrize("geometry", [flat(), HealpixGeometry(2, None)])
def test_every_header_says_that_a_run_did_not_converge(geometry, tmp_path):
    for path in result(geometry, converged=False).write(tmp_path / "a"):
        if path.suffix == ".fits":
            with fits.open(path) as hdus:
                assert all(hdu.header["CONVERGD"] is False for hdu in hdus), path


@settings(derandomize=True, deadline=None, database=None)
@given(st.text(st.sampled_from("a /'&\\\n\té射\0"), max_size=90))
def test_any_text_fits_one_card_and_reads_back(text):
    header = header_of({"OBJECT": (text, "a comment")})
    written = header.tostring(endcard=False, padding=False)
    assert len(written) == 80 and written.isascii() and written.isprintable()
    assert fits.Header.fromstring(written)["OBJECT"] == header["OBJECT"]


def test_earlier_outputs_are_kept_unless_overwritten(tmp_path):
    result(flat()).write(tmp_path / "a")
    before = contents(tmp_path)
    other = result(flat(), images={"counts": Image(np.ones((48, 64)), "count", "counts")})
    with pytest.raises(InputError, match="--overwrite"):
        other.write(tmp_path / "a")
    assert contents(tmp_path) == before
    (tmp_path / "a-notes.txt").touch()
    written = other.write(tmp_path / "a", overwrite=True)
    assert set(tmp_path.iterdir()) == {*written, tmp_path / "a-notes.txt"}  # The old residual would mislead.


def test_a_full_disk_leaves_the_earlier_result_whole(tmp_path, monkeypatch):
    result(flat()).write(tmp_path / "a")
    before = contents(tmp_path)

    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("csi_imaging.products.gallery.write_report", full)
    with pytest.raises(InputError, match="No space left"):
        result(flat(), np.ones((48, 64))).write(tmp_path / "a", overwrite=True)
    assert contents(tmp_path) == before and len(list(tmp_path.iterdir())) == len(before)


def test_figures_are_rounded_to_their_errors():
    assert with_error(3.47412, 0.0123, "Jy") == "3.474 ± 0.012 Jy"
    assert typeset(with_error(8.661e-9, 3.1e-10, "cm-2 s-1")) == "(8.66 ± 0.31)×10⁻⁹ cm⁻² s⁻¹"
    assert with_error(2.0, 0.0) == "2"
