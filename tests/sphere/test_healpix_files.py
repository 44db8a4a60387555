import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from photon_files import assembled, healpix, observed, table, write

from csi_imaging import InputError
from csi_imaging.io.psf import read_psf
from csi_imaging.io.sky_maps import read_map

VALUES = np.arange(3072.0)


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_every_layout_reads_as_ring_with_blanks(tmp_path, nest, partial):
    values = np.where(VALUES % 5, VALUES, hp.UNSEEN)
    stored = hp.reorder(values, r2n=True) if nest else values
    found = read_map(healpix(tmp_path / "m.fits", stored, nest=nest, partial=partial, dtype=np.float32))
    assert np.array_equal(found.planes[0], np.where(VALUES % 5, VALUES, np.nan), equal_nan=True)


@pytest.mark.parametrize(
    ("spelling", "frame"),
    [
        ("C", "icrs"),
        ("CEL", "icrs"),
        ("EQU", "icrs"),
        ("G", "galactic"),
        ("GAL", "galactic"),
        ("E", "ecliptic"),
        ("unknown", None),
    ],
)
def test_frames(tmp_path, spelling, frame):
    found = read_map(healpix(tmp_path / "m.fits", VALUES, extra_header=[("COORDSYS", spelling)])).grid.frame
    assert found is None if frame is None else frame in found.name


@pytest.mark.parametrize(
    ("card", "value"), [("ORDERING", "NUNIQ"), ("NSIDE", 8), ("NSIDE", 32), ("NSIDE", 2**20)]
)
def test_a_header_that_does_not_fit_is_refused(tmp_path, card, value):
    fits.setval(path := healpix(tmp_path / "m.fits", VALUES), card, value=value, ext=1)
    with pytest.raises(InputError, match=rf"{card} = {value}|limit"):
        read_map(path)


@pytest.mark.parametrize(("frame", "letter"), [("icrs", "C"), ("galactic", "G"), ("ecliptic", "E")])
def test_events_fall_in_healpys_pixels(frame, letter):
    lon, lat = hp.pix2ang(8, np.arange(0, 768, 3), lonlat=True)
    places = SkyCoord(*hp.Rotator(coord=[letter, "C"])(lon, lat, lonlat=True), unit="deg")
    assert np.array_equal(observed(places, nside=8, frame=frame).counts, np.arange(768) % 3 == 0)


def test_a_count_map_takes_a_lower_nside_but_no_other_frame(tmp_path):
    path = healpix(tmp_path / "m.fits", VALUES, coord="G")
    assert observed(path, nside=4).counts == pytest.approx(hp.ud_grade(VALUES, 4, power=-2))
    with pytest.raises(InputError, match="do not nest"):
        assembled(path, frame="icrs")


def test_a_cube_is_cut_to_whole_planes(tmp_path):
    cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": 16, "COORDSYS": "GAL"}
    cube = table("SKYMAP", cards, CHANNEL1=VALUES, CHANNEL2=2 * VALUES, CHANNEL3=4 * VALUES)
    path = write(tmp_path / "c.fits", cube, table("EBOUNDS", E_MIN=[1e6, 2e6, 4e6], E_MAX=[2e6, 4e6, 8e6]))
    assembly = assembled(path, energy="2.1GeV:")
    assert np.array_equal(assembly.observations[0].counts, 6 * VALUES)
    assert str(assembly.band) == "2GeV:8GeV"


def test_events_from_one_cap_leave_the_rest_of_the_sphere_unobserved():
    rng = np.random.default_rng(0)
    places = SkyCoord(rng.uniform(0, 360, 3000), np.degrees(np.arcsin(rng.uniform(0.5, 1, 3000))), unit="deg")
    used, latitude = observed(places, nside=16).used, hp.pix2ang(16, np.arange(3072), lonlat=True)[1]
    assert used[latitude > 32].all()
    assert not used[latitude < 22].any()


@pytest.mark.parametrize("row", ["{b}\n", "{l} {b}\n", "{l},{b},0.1\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_beams_as_text(tmp_path, row, encoding):
    beam = hp.gauss_beam(0.1, 47)
    text = "# a beam\n" + "".join(row.format(l=degree, b=value) for degree, value in enumerate(beam))
    (tmp_path / "beam.txt").write_bytes(text.encode(encoding))
    assert read_psf(tmp_path / "beam.txt").beam == pytest.approx(beam)


def test_a_beam_as_healpy_writes_it(tmp_path):
    hp.write_cl(tmp_path / "beam.fits", beam := hp.gauss_beam(0.1, 47))
    assert read_psf(tmp_path / "beam.fits").beam == pytest.approx(beam)
