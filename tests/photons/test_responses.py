import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from photon_files import assembled, healpix, image, observed, table, tangent, uniform_events, write
from scipy.integrate import quad

from csi_imaging import InputError
from csi_imaging.data.geometry import FlatGeometry

GRID = {"center": "83,22", "size": 32, "scale": "0.1deg"}
ONES = np.ones((32, 32))


@pytest.fixture
def events(tmp_path):
    return write(tmp_path / "events.fits", uniform_events())


def exposure_of(events, **options):
    assembly = assembled(events, **options)
    return assembly.observations[0].exposure / assembly.grid.solid_angles()


def test_solid_angles_shrink_with_latitude():
    wcs = tangent(120, 1.0, (0, 0))
    wcs.wcs.ctype = ["GLON-CAR", "GLAT-CAR"]
    expected = np.radians(1) * np.diff(np.sin(np.radians(np.arange(-60, 61))))
    assert FlatGeometry(wcs, (120, 120)).solid_angles()[:, 7] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("index", [1.0, 2.0, 3.5])
def test_a_cube_is_averaged_over_the_spectrum(tmp_path, events, index):
    nodes = np.geomspace(500, 2e4, 30)
    cube = image(
        tmp_path / "x.fits", 1e8 * nodes[:, None, None] * ONES, tangent(), table("ENERGIES", Energy=nodes)
    )
    expected = 1e8 * quad(lambda e: e ** (1 - index), 2e3, 8e3)[0] / quad(lambda e: e**-index, 2e3, 8e3)[0]
    assert exposure_of(events, exposure=cube, energy="2GeV:8GeV", index=index) == pytest.approx(
        expected, rel=3e-3
    )


@pytest.mark.parametrize(
    ("unit", "value", "flux"),
    [("m2 s", 2e4, "cm-2 s-1"), ("cm**2 s count/photon", 2, "cm-2 s-1"), ("ks", 2e3, "s-1"), ("", 2, "")],
)
def test_the_exposures_unit_sets_the_skys(tmp_path, events, unit, value, flux):
    path = image(tmp_path / "x.fits", 2 * ONES, tangent(), BUNIT=unit)
    assert exposure_of(events, exposure=path) == pytest.approx(value)
    assert assembled(events, exposure=path).unit.flux == flux


def test_responses_in_another_frame_land_in_the_right_place(tmp_path, events):
    centre = SkyCoord(83, 22, unit="deg").galactic
    wcs = tangent(200, 0.03, (centre.l.deg, centre.b.deg), galactic=True)
    flat = image(
        tmp_path / "flat.fits", 20 + wcs.pixel_to_world_values(*np.indices((200, 200))[::-1])[1], wcs
    )
    round_ = healpix(tmp_path / "round.fits", 20 + hp.pix2ang(64, np.arange(49152), lonlat=True)[1].clip(-19))
    expected = 20 + tangent().pixel_to_world(*np.indices((32, 32))[::-1]).galactic.b.deg
    assert exposure_of(events, exposure=flat, frame="icrs", **GRID) == pytest.approx(expected, abs=2e-3)
    assert exposure_of(events, exposure=round_, exposure_frame="galactic", **GRID) == pytest.approx(
        expected, abs=2e-3
    )
    with pytest.raises(InputError, match="--exposure-frame"):
        assembled(events, exposure=round_, **GRID)


def test_a_background_keeps_its_counts_on_other_pixels_and_takes_no_exposure(tmp_path, events):
    background = image(tmp_path / "b.fits", np.full((80, 80), 0.25), tangent(80, 0.05))
    assert observed(events, background=background, exposure=1e11, **GRID).background == pytest.approx(
        1, rel=1e-4
    )


def test_a_background_cube_is_summed_over_the_band(tmp_path, events):
    bins = table("EBOUNDS", E_MIN=([1e6, 2e6, 4e6], "keV"), E_MAX=([2e6, 4e6, 8e6], "keV"))
    cube = image(tmp_path / "b.fits", np.array([4, 2, 1.0])[:, None, None] * ONES, tangent(), bins)
    assert observed(events, background=cube, energy="2GeV:6GeV", **GRID).background == pytest.approx(
        2 + 2 / 3
    )


def test_counts_without_exposure_and_negative_backgrounds_are_harmless():
    exposure, background = ONES.copy(), ONES.copy()
    exposure[:4], background[9, 9] = 0, -0.01
    assembly = assembled(2 * ONES, exposure=exposure, background=background, mask=np.tri(32, k=30))
    assert +assembly.dropped == {"where the exposure is zero": 256}
    assert assembly.observations[0].background.min() == 0


def test_a_count_image_is_cut_and_rebinned_in_whole_pixels(tmp_path):
    counts = np.random.default_rng(0).poisson(9, (32, 32))
    path = image(tmp_path / "c.fits", counts, tangent())
    assembly = assembled(path, scale="0.2deg", size="12x8")
    assert np.array_equal(
        assembly.observations[0].counts, counts[8:24, 4:28].reshape(8, 2, 12, 2).sum(axis=(1, 3))
    )
    assert assembly.grid.centres()[0, 0].separation(tangent().pixel_to_world(4.5, 8.5)).arcsec < 1e-3


def test_counts_on_pixels_out_of_step_stay_poisson(tmp_path):
    rng = np.random.default_rng(1)
    first = image(tmp_path / "a.fits", rng.poisson(50, (32, 32)), tangent())
    second = image(tmp_path / "b.fits", rng.poisson(50, (32, 32)), tangent(centre=(83.55, 22.04)))
    moved = assembled([first, second]).observations[1]
    assert moved.used.mean() == pytest.approx(26 * 31 / 32**2, abs=0.03)
    assert (moved.counts[moved.used].mean(), moved.counts[moved.used].var()) == pytest.approx(
        (50, 50), rel=0.15
    )


def test_each_file_takes_its_own_response_but_not_of_another_kind():
    first, second = assembled([ONES, ONES], exposure=["1ks", "3ks"], background=0.5).observations
    assert (first.exposure[0, 0], second.exposure[0, 0], second.background[0, 0]) == (1000, 3000, 0.5)
    with pytest.raises(InputError, match="different kinds"):
        assembled([ONES, ONES], exposure=["1ks", "3e9cm2s"])


def gadf_run(path, name="PSF_KING", scale=1.0, source=0, **psf):
    """A run of 1000 s whose area is 1e5 m², with 4000 background events above 1 TeV times `scale`."""
    rng, edges, offsets = np.random.default_rng(int(100 * scale)), np.geomspace(0.1, 100, 13), [[0, 1.0, 2.5]]
    axes = {
        "ENERG_LO": ([edges[:-1]], "TeV"),
        "ENERG_HI": ([edges[1:]], "TeV"),
        "THETA_LO": offsets,
        "THETA_HI": offsets,
    }
    psf = psf or {"SIGMA": 0.05, "GAMMA": 3.0}
    rate = 4000 / (0.99 * 1000 * np.pi * np.radians(2) ** 2) / (edges[:-1] * edges[1:])
    count = rng.poisson(4000 * scale)
    radius, turn = (
        np.append(2 * np.sqrt(rng.uniform(size=count)), rng.rayleigh(0.15, source)),
        rng.uniform(0, 7, count + source),
    )
    x, y = 15.5 + 10 * radius * np.array([np.cos(turn * 2 * np.pi), np.sin(turn * 2 * np.pi)])
    ra, dec = tangent().pixel_to_world_values(x, y)
    cards = {"RA_PNT": 83.0, "DEC_PNT": 22.0, "LIVETIME": 1000.0}
    return write(
        path,
        table("EVENTS", cards, RA=ra, DEC=dec, ENERGY=(np.full(len(ra), 2.0), "TeV")),
        table(
            "AEFF", {"HDUCLAS4": "AEFF_2D", "LO_THRES": 1.0}, **axes, EFFAREA=(np.full((1, 3, 12), 1e5), "m2")
        ),
        table(
            "PSF",
            {"HDUCLAS4": name},
            **axes,
            **{key: np.full((1, 3, 12), value) for key, value in psf.items()},
        ),
        table("BKG", {"HDUCLAS4": "BKG_2D"}, **axes, BKG=(np.ones((1, 3, 1)) * rate, "TeV-1 s-1 sr-1")),
    )


def test_each_runs_background_is_scaled_away_from_the_source(tmp_path):
    runs = [gadf_run(tmp_path / f"{scale}.fits", scale=scale, source=1500) for scale in (0.7, 1.3)]
    assembly = assembled(runs)
    assert assembly.scales == pytest.approx([0.7, 1.3], rel=0.05)
    assert exposure_of(runs[0], **GRID)[16, 16] == pytest.approx(1e12)


@pytest.mark.parametrize(
    ("name", "psf", "peak"),
    [
        ("PSF_KING", {"SIGMA": 0.1, "GAMMA": 3.0}, (1 - 1 / 3) / 0.1**2),
        (
            "PSF_3GAUSS",
            {"SIGMA_1": 0.1, "SIGMA_2": 0.2, "SIGMA_3": 0.0, "AMPL_2": 0.5, "AMPL_3": 0.0},
            1.5 / 0.03,
        ),
    ],
)
def test_parametric_psfs(tmp_path, name, psf, peak):
    kernel = observed(gadf_run(tmp_path / "run.fits", name, **psf), size=200, scale="0.02deg").psf.kernel
    assert kernel.max() == pytest.approx(peak * 0.02**2 / (2 * np.pi), rel=0.02)
