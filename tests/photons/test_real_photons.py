"""Real observations, against their missions' own products and published values."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from photon_files import assembled, observed
from scipy.ndimage import gaussian_filter

from csi_imaging import InputError, image_map, image_photons, measure
from csi_imaging.data.geometry import directions
from csi_imaging.data.photons.energy import EnergyBand
from csi_imaging.instruments.photons.gadf import RunModel
from csi_imaging.io.fits_input import is_fits
from csi_imaging.workflows.photons.describe import describe_photons
from csi_imaging.workflows.photons.sources import read_source

CRAB_RUN = "hess-crab/hess_dl3_dr1_obs_id_023523.fits.gz"
PIXELS = ([10, 4, 15], [10, 2, 18])
TEV = (1e9, 1e11)


@pytest.fixture
def data(real_data):
    return real_data / "photon"


def flux_in(result, lon, lat, radius):
    inside = result.geometry.centres().separation(SkyCoord(lon, lat, unit="deg")).deg < radius
    return result.posterior.total(inside * result.geometry.solid_angles())[0]


@pytest.mark.parametrize("selection", [{"energy": "0.5keV:2keV"}, {"pi": "500:2000"}])
def test_binning_reproduces_the_sas_image(data, selection):
    stem = data / "xmm-a907/0201903501_mos1_exp1-0.50-2.00keV"
    assembly = assembled(
        data / "xmm-a907/mos1_exp1_clean_evts.fits", exposure=f"{stem}expmap.fits", **selection
    )
    assert np.array_equal(assembly.observations[0].counts, fits.getdata(f"{stem}img.fits"))
    assert assembly.unit.flux == "s-1"


def test_binning_reproduces_the_2fhl_count_map(data):
    stem = data / "fermi-2fhl-allsky/fermi_2fhl"
    cube = fits.getdata(f"{stem}_counts_cube_hpx.fits.gz")
    assert np.array_equal(
        observed(f"{stem}_events.fits.gz", nside=32).counts, sum(cube[name] for name in cube.names)
    )


def test_b1950_and_j2000_agree_on_the_pulsar_in_ctb_109(data):
    def pulsar(name):
        assembly = assembled(data / name)
        smooth = gaussian_filter(assembly.observations[0].counts, 2)
        return assembly.grid.centres().ravel()[smooth.argmax()].icrs

    rosat = pulsar("rosat-hri-ctb109/table.fits.gz")
    assert rosat.separation(pulsar("einstein-ctb109/snr.fits.bz2")).arcmin < 1
    assert rosat.separation(pulsar("einstein-ctb109/snr.fits.gz")).arcmin < 1


def test_gadf_responses_agree_with_gammapy(data):
    """The expected values are from gammapy 2.1's MapDatasetMaker, weighted by E^-2 from 1 to 100 TeV."""
    assembly = assembled(data / CRAB_RUN, energy="1TeV:", center="83.633,22.014", size=21, scale="0.1deg")
    [run], areas = assembly.observations, assembly.grid.solid_angles()
    assert (run.exposure / areas)[PIXELS] == pytest.approx([6.434e12, 5.970e12, 4.884e12], rel=2e-3)
    assert run.background[PIXELS] / assembly.scales[0] == pytest.approx([1.959, 1.800, 1.587], rel=2e-3)
    psf = RunModel(read_source(data / CRAB_RUN).responses, EnergyBand(*TEV), TEV).psf(np.radians(0.4996))
    assert np.degrees([psf.radius(0.68), psf.radius(0.95)]) == pytest.approx([0.1189, 0.3687], rel=0.015)


def test_a_background_aligned_with_the_horizon_agrees_with_gammapy(data, tmp_path):
    with fits.open(data / CRAB_RUN) as hdus:
        hdus["BKG"].header["FOVALIGN"] = "ALTAZ"
        hdus.writeto(tmp_path / "run.fits")
    grid = assembled(data / CRAB_RUN, center="83.633,22.014", size=21, scale="0.1deg").grid
    run = read_source(tmp_path / "run.fits").responses
    counts, rotated = (
        RunModel(each, EnergyBand(*TEV), TEV).background(directions(grid.centres()))
        * grid.solid_angles()
        * 1687
        for each in (run, replace(run, background=replace(run.background, up=None)))
    )
    assert counts[PIXELS] == pytest.approx([1.874, 1.747, 1.578], rel=2e-3)
    assert rotated.sum() == pytest.approx(counts.sum(), rel=0.05)


def test_cubes_give_the_published_maps_of_the_galactic_centre(data):
    stem = data / "fermi-3fhl-gc/fermi-3fhl-gc"
    cubes = {name: f"{stem}-{name}-cube.fits.gz" for name in ("exposure", "background", "psf")}
    assembly = assembled(f"{stem}-events.fits.gz", energy="10GeV:500GeV", **cubes)
    [run] = assembly.observations
    assert abs(run.counts - fits.getdata(f"{stem}-counts.fits.gz")).sum() < 25
    assert np.allclose(run.background, fits.getdata(f"{stem}-background.fits.gz"), rtol=1e-3)
    assert np.allclose(
        run.exposure / assembly.grid.solid_angles(), fits.getdata(f"{stem}-exposure.fits.gz"), rtol=0.02
    )


def test_fermi_crab_flux(data):
    events, exposure, psf = (
        data / f"fermi-crab/{name}.fits.gz" for name in ("events", "exposure_cube", "psf")
    )
    with pytest.raises(InputError, match="--exposure-frame"):
        image_photons(events, exposure=exposure)
    grid = {"center": "83.633,22.014", "size": 64, "scale": 0.05 * u.deg}
    result = image_photons(
        events, exposure=exposure, exposure_frame="galactic", psf=psf, energy="10GeV:1TeV", threads=1, **grid
    )
    assert result.converged
    assert flux_in(result, 83.633, 22.014, 0.5) == pytest.approx(8.66e-9, rel=0.08)


def test_rx_j1713_is_a_shell_of_the_published_flux(data):
    result = image_photons(
        sorted((data / "hess-rxj1713").glob("*.fits.gz")), energy="1TeV:", scale="0.05deg", threads=1
    )
    assert result.converged
    assert flux_in(result, 258.355, -39.771, 0.6) == pytest.approx(1.69e-11, rel=0.2)
    radius = result.geometry.centres().separation(SkyCoord(258.355, -39.771, unit="deg")).deg
    assert result.model[abs(radius - 0.35) < 0.1].mean() > 1.2 * result.model[radius < 0.15].mean()


def test_the_crabs_photon_index_above_1_tev(data):
    grid = {"center": "83.633,22.014", "size": 48, "scale": "0.05deg"}
    result = image_photons(sorted(data.glob("hess-crab/hess*")), energy="1TeV:", threads=1, **grid)
    crab = measure(result, circle="83.633,22.014,0.3deg")
    assert 2.5 < -crab.alpha < 2.9
    assert crab.flux == pytest.approx(2.83e-11, rel=0.12, abs=0)


def test_wmap_is_the_same_from_ring_and_nested(data):
    name = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32"
    mask = data / "wmap/DERIVED_nested_wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"
    quick = {"noise": 0.04, "samples": 2, "threads": 1, "max_iterations": 3}
    ring = image_map(data / f"wmap/{name}_masked.fits", **quick)
    assert np.array_equal(
        ring.model, image_map(data / f"wmap/DERIVED_nested_{name}.fits", mask=mask, **quick).model
    )
    with pytest.raises(InputError, match="--sky normal"):
        image_map(data / f"wmap/{name}_masked.fits", noise=0.007, sky="lognormal")


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("non-imaging/*", "no sky coordinates"),
        ("rosat-allsky/*", "rate"),
        ("magic-crab/*.fits", "POINT-LIKE"),
        ("fermi-*/*exposure*", "exposure"),
        ("fermi-crab/psf*", "--psf"),
        ("hess-crab/obs-index*", "no events"),
    ],
)
def test_what_cannot_be_imaged_says_why(data, pattern, cause):
    paths = list(data.glob(pattern))
    assert paths
    for path in paths:
        with pytest.raises(InputError, match=cause):
            assembled(path)


def test_every_file_is_described_with_a_command_or_a_reason(data):
    descriptions = [
        describe_photons(path) for path in data.glob("*/*") if is_fits(path) and "_020" not in path.name
    ]
    assert len(descriptions) > 50
    assert all(each.command or each.oddities for each in descriptions)


def test_the_brightest_2fhl_sources_are_in_the_catalogue(data):
    events, exposure, psf = (
        data / f"fermi-2fhl-allsky/fermi_2fhl_{name}.fits.gz"
        for name in ("events", "exposure_cube_hpx", "psf_gc")
    )
    result = image_photons(events, exposure=exposure, exposure_frame="galactic", psf=psf, threads=1)
    assert result.converged
    found = SkyCoord(np.array(result.points["RA"]), np.array(result.points["DEC"]), unit="deg")
    published = [
        (184.55, -5.78, 1.31e-9),
        (179.83, 65.04, 1.24e-9),
        (63.59, 38.85, 4.78e-10),
        (21.9, 43.96, 4.2e-10),
    ]
    for lon, lat, flux in published:
        distances = found.separation(SkyCoord(lon, lat, unit="deg", frame="galactic")).deg
        source = result.points[distances.argmin()]
        assert distances.min() < 1
        assert abs(source["FLUX"] - flux) < 2 * source["FLUX_ERR"]
