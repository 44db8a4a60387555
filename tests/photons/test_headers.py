"""Cards as missions really write them."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from photon_files import assembled, image, table, tangent, write

from csi_imaging import InputError, image_map, measure
from csi_imaging.workflows.photons.sources import read_source

ONES = np.ones((32, 32))
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
AXES = {"TCTYP1": "RA---TAN", "TCTYP2": "DEC--TAN", "TCRPX1": 100, "TCRPX2": 200, "TCRVL1": 83, "TCRVL2": 22}
STEPS = {"TCDLT1": -0.01, "TCDLT2": 0.01}
SHORT = {"TCTYP": "TCTY", "TCRPX": "TCRP", "TCRVL": "TCRV", "TCDLT": "TCDE"}


def matrix(name, values):
    return {name.format(i + 1, j + 1): value for (i, j), value in np.ndenumerate(values)}


def place_of_one_event(tmp_path, cards):
    path = write(tmp_path / "e.fits", table("EVENTS", cards, X=[130.0], Y=[160.0]))
    return next(iter(read_source(path).chunks())).places[0].icrs


@pytest.mark.parametrize("unit", ["Primary Array", "N/A", "none", "unknown", 0, ""])
def test_a_unit_that_is_none_counts_as_none(tmp_path, unit):
    counts, exposure, background = (
        image(tmp_path / f"{value}.fits", value * ONES, tangent(), BUNIT=unit, TELESCOP="XMM")
        for value in (3, 2e4, 0.2)
    )
    assembly = assembled(counts, exposure=exposure, background=background)
    assert (assembly.unit.flux, assembly.observations[0].background.mean()) == ("s-1", pytest.approx(0.2))


@pytest.mark.parametrize(("unit", "flux"), [("SECONDS", "s-1"), ("[sec]", "s-1"), ("CM**2 S", "cm-2 s-1")])
def test_an_exposures_unit_in_any_spelling(tmp_path, unit, flux):
    counts = image(tmp_path / "c.fits", ONES, tangent(), BUNIT="Counts/Pixel")
    assert (
        assembled(counts, exposure=image(tmp_path / "x.fits", ONES, tangent(), BUNIT=unit)).unit.flux == flux
    )


@pytest.mark.parametrize("unit", ["cts/sec", "count s-1", "MJy/sr"])
def test_a_background_in_a_real_but_wrong_unit_is_refused(tmp_path, unit):
    with pytest.raises(InputError, match="expected counts"):
        assembled(ONES, background=image(tmp_path / "b.fits", ONES, BUNIT=unit))


@pytest.mark.parametrize(
    ("cards", "of_image"),
    [
        (AXES | STEPS | {"TCUNI1": "DEGREES", "TCUNI2": "pixel"}, {}),
        (AXES | {"TCDLT1": "-1.0D-2", "TCDLT2": "0.01", "EQUINOX": "J2000"}, {}),
        ({f"{SHORT[key[:5]]}{key[5]}": value for key, value in (AXES | STEPS).items()}, {}),
        ({f"{SHORT[key[:5]]}{key[5]}A": value for key, value in (AXES | STEPS).items()}, {}),
        (AXES | STEPS | {"TCROT2": 30.0}, {"CROTA2": 30.0}),
        (AXES | STEPS | matrix("TP{}_{}", TURN), matrix("PC{}_{}", TURN)),
        (AXES | STEPS | matrix("TPC{}_{}", TURN), matrix("PC{}_{}", TURN)),
        (AXES | matrix("TC{}_{}", TURN / 100), matrix("CD{}_{}", TURN / 100)),
        (AXES | matrix("TCD{}_{}", TURN / 100), matrix("CD{}_{}", TURN / 100)),
        (AXES | STEPS | {"LONP1": 150.0}, {"LONPOLE": 150.0}),
        (AXES | STEPS | {"RADE1": "FK4", "RADESYS": "ICRS"}, {"RADESYS": "FK4"}),
        (AXES | STEPS | {"EQUI2": 1950.0}, {"EQUINOX": 1950.0}),
        (
            AXES | STEPS | {"TCTYP1": "RA---SIN", "TCTYP2": "DEC--SIN", "TV2_1": 0.5, "TPV2_2": 0.8},
            {"CTYPE1": "RA---SIN", "CTYPE2": "DEC--SIN", "PV2_1": 0.5, "PV2_2": 0.8},
        ),
        (
            AXES | {"TCUNI1": "ARCMIN", "TCRVL1": 83 * 60, "TCDLT1": -0.6, "TCDLT2": 0.01},
            {},
        ),
    ],
)
def test_a_columns_wcs_in_every_form_is_that_of_the_same_image(tmp_path, cards, of_image):
    header = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 100, "CRPIX2": 200}
    header |= {"CRVAL1": 83, "CRVAL2": 22, "CDELT1": -0.01, "CDELT2": 0.01}
    expected = WCS(fits.Header(header | of_image)).pixel_to_world(129, 159)
    assert place_of_one_event(tmp_path, cards).separation(expected.icrs).arcsec < 0.1


@pytest.mark.parametrize(
    ("card", "value"), [("TCRVL1", "unknown"), ("TCTYP1", "RA---XYZ"), ("RADESYS", "GAPPT"), ("TCDLT2", 0.0)]
)
def test_an_unusable_card_is_quoted_and_not_called_damage(tmp_path, card, value):
    with pytest.raises(InputError, match=f"{card} = {value!r}") as refusal:
        place_of_one_event(tmp_path, AXES | STEPS | {card: value})
    assert "download" not in str(refusal.value)


def test_an_images_cards_may_break_the_standard(tmp_path):
    path = image(
        tmp_path / "c.fits", ONES, tangent(), CUNIT1="Degree", CUNIT2="?", RADESYS="J2000", BUNIT="X"
    )
    path.write_bytes(path.read_bytes().replace(b"BUNIT   = 'X       '", b"BUNIT   = counts    "))
    assert assembled(path).grid.middle().separation(SkyCoord(83, 22, unit="deg")).arcsec < 0.1


@pytest.mark.parametrize(
    ("pixels", "cards", "cause"),
    [(3000, {"ORDERING": "RING"}, "3000 pixels, which is no HEALPix size"), (3072, {}, "no ORDERING")],
)
def test_a_refusal_quotes_no_card_that_the_file_lacks(tmp_path, pixels, cards, cause):
    path = write(tmp_path / "m.fits", table("MAP", {"PIXTYPE": "HEALPIX"} | cards, T=np.ones(pixels)))
    with pytest.raises(InputError, match=cause) as refusal:
        assembled(path)
    assert "NSIDE" not in str(refusal.value)


BEAM = {"BMAJ": 0.5, "BMIN": 0.3, "BPA": 0.0}
BEAMS = table("BEAMS", BMAJ=([1800.0], "arcsec"), BMIN=([1080.0], "arcsec"), BPA=([0.0], "deg"))


@pytest.mark.parametrize(
    ("unit", "cards", "more", "flux_unit"),
    [
        ("JY/BEAM", BEAM, (), "Jy"),
        ("mJy beam-1", BEAM, (), "mJy"),
        ("Jy/beam.km/s", BEAM, (), "Jy km / s"),
        ("Jy/beam", {}, (BEAMS,), "Jy"),
        ("Jy/Beam", {"HISTORY": "AIPS   CLEAN BMAJ=  5.0000E-01 BMIN=  3.0000E-01 BPA=   0.00"}, (), "Jy"),
    ],
)
def test_a_map_per_beam_gives_fluxes_and_keeps_its_beam(tmp_path, unit, cards, more, flux_unit):
    y, x = np.indices((24, 24)) - 11.5
    source = 2 * 0.5 ** ((2 * x / 3) ** 2 + (2 * y / 5) ** 2)
    data = source + np.random.default_rng(0).normal(0, 0.003, source.shape)
    path = image(tmp_path / "m.fits", data[None, None], tangent(24), *more, BUNIT=unit, **cards)
    result = image_map(path, noise=0.003, threads=1, samples=2)
    found = measure(result, circle="83,22,0.8deg")
    assert found.flux == pytest.approx(2, rel=0.01)
    assert sorted(found.unit.split()) == sorted(flux_unit.split())
    if more:
        result.write(tmp_path / "out")
        for part in ("model", "std", "expected"):
            header = fits.getheader(tmp_path / f"out-{part}.fits")
            assert (header["BMAJ"], header["BMIN"]) == pytest.approx((0.5, 0.3))
