"""A photon index that varies over the sky: its model against quadrature, and whole runs against the truth."""

import json

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from photon_files import assembled, table, tangent, uniform_events, write
from scipy.integrate import quad

from csi_imaging import InputError, image_photons, measure, simulate_photons
from csi_imaging.cli.photons import command
from csi_imaging.data.geometry import BareGrid
from csi_imaging.data.photons.energy import EnergyBand, PhotonSpectrum
from csi_imaging.data.psf import GaussianPsf
from csi_imaging.instruments.kernels import blur_on
from csi_imaging.instruments.photons.bands import BandLikelihood, PhotonPowerLaw
from csi_imaging.instruments.photons.hardness import background_shares, hardness
from csi_imaging.instruments.photons.likelihood import CountsObservation, PoissonLikelihood
from csi_imaging.workflows.photons.energy_bands import split

BAND, EDGES = EnergyBand(1.0, 100.0, 2.0), [(1.0, 2.0), (2.0, 10.0), (10.0, 100.0)]
ERG_A_GEV = 1.602176634e-3


def counted(alpha, low, high):
    """For one photon in the band, behind an area that grows as √E."""
    return quad(lambda e: e ** (alpha + 0.5), low, high)[0] / quad(lambda e: e**alpha, 1, 100)[0]


@pytest.fixture(scope="module")
def law():
    spectra = [BAND.measured(*ends) for ends in EDGES]
    return PhotonPowerLaw(BAND, [PhotonSpectrum(e, photons * np.sqrt(e)) for e, photons in spectra], -2.0)


@pytest.mark.parametrize("alpha", [-6.03, -2.0, -1.0, 0.77])
def test_planes_give_the_counts_of_a_power_law(law, alpha):
    values = {"alpha": np.array([alpha])}
    per_flux = law.factors(values)[0][:, 0] / np.exp(law.reported(values)[0])
    assert per_flux == pytest.approx([counted(alpha, *ends) / counted(-2, *ends) for ends in EDGES], rel=1e-3)


@pytest.mark.parametrize("method", ["factors", "reported"])
def test_derivatives_by_the_index(law, method):
    alpha, function = np.array([-13.0, -4.321, -2.0, 0.05, 6.5]), getattr(law, method)
    above, below = (function({"alpha": alpha + step})[0] for step in (1e-5, -1e-5))
    assert function({"alpha": alpha})[1]["alpha"] == pytest.approx((above - below) / 2e-5, rel=1e-4, abs=1e-9)


def test_the_metric_is_the_curvature_where_the_counts_are_as_expected():
    rng, grid = np.random.default_rng(0), assembled(np.ones((12, 12)), wcs=tangent(12)).grid
    sky, bands = rng.uniform(1, 2, (2, 12, 12)), []
    for plane, fwhm in zip(sky, (0.005, 0.003), strict=True):
        exposure, psf = rng.uniform(5, 9, (12, 12)), blur_on(grid, GaussianPsf(fwhm))
        bands.append(
            PoissonLikelihood([CountsObservation(psf.apply(exposure * plane) + 1, exposure, 1.0, psf)])
        )
    likelihood, (one, other) = BandLikelihood(bands, 1.0), rng.standard_normal((2, *sky.shape))
    above, below = (likelihood.energy(sky + step * one)[1] for step in (1e-5, -1e-5))
    metric = likelihood.metric(sky)
    assert metric.apply(one) == pytest.approx((above - below) / 2e-5, abs=1e-5)
    assert np.vdot(other, metric.apply(one)) == pytest.approx(np.vdot(one, metric.apply(other)))


def hardness_of(law, alpha, level, seed):
    assumed = level * np.array([counted(-2, *ends) for ends in EDGES])[:, None, None] * np.ones(alpha.shape)
    counts = np.random.default_rng(seed).poisson(assumed * law.factors({"alpha": alpha})[0] + level / 4)
    return hardness(counts, assumed, np.full(assumed.shape, level / 4), law, -2.0, BareGrid(alpha.shape))


@pytest.mark.parametrize("level", [0.05, 20])
def test_one_index_is_measured_and_not_taken_to_vary(law, level):
    found = [hardness_of(law, np.full((48, 48), -2.6), level, seed) for seed in range(40)]
    assert np.sqrt(np.mean([((each.alpha + 2.6) / each.alpha_std) ** 2 for each in found])) < 1.3
    assert max(each.variation for each in found) < 4


def test_a_hard_patch_is_noticed(law):
    alpha = np.full((48, 48), -2.6)
    alpha[13:21, 30:38] = -2.0
    assert hardness_of(law, alpha, 5, 0).variation > 4


def test_a_background_without_energies_gets_its_own_spectrum():
    sky, shares = np.zeros((3, 40, 40)), np.array([0.2, 0.3, 0.5])
    sky[:, :10] = np.array([30, 10, 2])[:, None, None]
    counts = np.random.default_rng(0).poisson(sky + 10 * shares[:, None, None])
    assert background_shares(counts, 14.0 * (sky > 0), np.full((40, 40), 10)) == pytest.approx(
        shares, abs=0.015
    )


def simulated(folder, **options):
    events, exposure, background, psf, *truths = simulate_photons(folder, **options)
    return events, {"exposure": exposure, "background": background, "psf": psf}, truths


def test_the_bands_add_up_to_the_whole(tmp_path):
    events, responses, _ = simulated(tmp_path, size=32, index=2.0)
    assembly = assembled(events, **responses)
    parts = [part.observation for [part] in split(assembly, np.ones((32, 32)), np.ones(1))]
    for name in ("counts", "exposure", "background"):
        whole = getattr(assembly.observations[0], name)
        assert sum(getattr(part, name) for part in parts) == pytest.approx(whole, rel=1e-3)
    assert np.all(np.diff([part.psf.kernel.max() for part in parts]) > 0)


def test_a_datasets_dispersion_moves_exposure_between_bands(tmp_path):
    """Half of the photons of the lowest bin are measured in the next."""
    edges, hdus = 2.0 ** np.arange(4), []
    for name, value in (("COUNTS", 5.0), ("EXPOSURE", 1e10)):
        hdus.append(fits.ImageHDU(np.full((3, 32, 32), value), tangent().to_header(), name=name))
        hdus[-1].header["BANDSHDU"] = f"{name}_BANDS"
        hdus.append(table(f"{name}_BANDS", E_MIN=(edges[:-1], "TeV"), E_MAX=(edges[1:], "TeV")))
    chances = np.array([[0.5, 0.5, 0], [0, 1, 0], [0, 0, 1]])[..., None, None] * np.ones((2, 2))
    hdus.append(fits.ImageHDU(chances, tangent(2, 5).to_header(), name="EDISP"))
    hdus[-1].header["BANDSHDU"] = "EDISP_BANDS"
    true, measured = np.indices((3, 3)).reshape(2, -1)
    ends = {"E_MIN": measured, "E_MAX": measured + 1, "ENERGY_TRUE_MIN": true, "ENERGY_TRUE_MAX": true + 1}
    hdus.append(table("EDISP_BANDS", **{name: (edges[at], "TeV") for name, at in ends.items()}))
    assembly = assembled(write(tmp_path / "dataset.fits", *hdus))
    whole, bands = assembly.observations[0].exposure[9, 9], split(assembly, np.ones((32, 32)), np.ones(1))
    shares = [part.observation.exposure[9, 9] / whole for [part] in bands]
    assert shares == pytest.approx([2 / 7, 4 / 7, 1 / 7], rel=1e-3)


@pytest.mark.parametrize(("grid", "read"), [({"size": 64}, fits.getdata), ({"nside": 16}, hp.read_map)])
def test_a_varying_index_is_found_with_honest_errors(tmp_path, grid, read):
    events, responses, truths = simulated(tmp_path / "sim", counts=30, index=2.3, index_spread=0.3, **grid)
    words = [events, "-o", tmp_path / "a", "--threads", 1, "--no-plots", "--reference-energy", "3GeV"]
    words += [word for name, path in responses.items() for word in (f"--{name}", path)]
    outcome = CliRunner().invoke(command, list(map(str, words)), catch_exceptions=False)
    summary = json.loads((tmp_path / "a-summary.json").read_text())
    assert (outcome.exit_code, summary["spectral_index"], summary["warnings"]) == (0, True, [])

    sky, alpha = (np.squeeze(read(path)).astype(float) for path in truths)
    found, std = (np.squeeze(read(tmp_path / f"a-{name}.fits")) for name in ("alpha", "alpha-std"))
    measured = np.isfinite(found)
    assert measured.mean() > 0.9
    assert np.std((found - alpha)[measured]) < 0.6 * alpha.std()
    assert 0.6 < np.mean((abs(found - alpha) < std)[measured]) < 0.78

    flux = sky * assembled(events, **responses).grid.solid_angles()
    density = flux * (alpha + 1) / (100 ** (alpha + 1) - 1)  # At 1 GeV.
    truth = {
        "flux": flux.sum(),
        "energy_flux": ERG_A_GEV * np.sum(density * (100 ** (alpha + 2) - 1) / (alpha + 2)),
        "differential_flux": 1e-6 * np.sum(density * 3**alpha),
        "alpha": np.average(alpha, weights=flux),
    }
    everywhere = measure(tmp_path / "a", circle="150,40,180deg")
    for name, value in truth.items():
        assert abs(summary[name] - value) < 3 * summary[f"{name}_std"] < 0.1 * abs(value)
        assert getattr(everywhere, name) == pytest.approx(summary[name], rel=1e-3, abs=0)


def test_a_point_source_has_its_own_index(tmp_path):
    """A source with Γ = 1.5 on a sky with Γ = 3."""
    rng = np.random.default_rng(1)
    x, y = np.hstack([rng.uniform(-0.5, 31.5, (2, 3000)), rng.normal(12, 3 / 2.355, (2, 1000))])
    slopes = np.repeat([-2.0, -0.5], [3000, 1000])
    energies = (1 + rng.uniform(size=4000) * (100**slopes - 1)) ** (1 / slopes)
    ra, dec = tangent().pixel_to_world_values(x, y)
    events = write(tmp_path / "e.fits", uniform_events(4000, RA=ra, DEC=dec, ENERGY=(energies, "GeV")))
    grid = {"center": "83,22", "size": 32, "scale": "0.1deg", "energy": "1GeV:100GeV"}
    result = image_photons(events, psf="0.3deg", spectral_index="on", threads=1, **grid)
    [source] = result.points
    assert abs(source["ALPHA"] + 1.5) < 3 * source["ALPHA_ERR"] < 0.15
    assert any("index is that of the counts" in text for text in result.summary["warnings"])


def test_a_spectrum_that_is_no_power_law_is_warned_of(tmp_path):
    events = write(tmp_path / "e.fits", uniform_events(ENERGY=(np.resize([1.1, 2.5, 2.5, 9], 2000), "GeV")))
    result = image_photons(events, energy="1GeV:10GeV", size=8, spectral_index="on", threads=1)
    assert sum("only a mean slope" in text for text in result.summary["warnings"]) == 1
    assert sum(band["counts"] for band in result.summary["energy_bands"]) == result.summary["read"]["used"]


def test_a_run_that_is_interrupted_while_it_fits_the_index_resumes_there(tmp_path):
    def progress(step):
        steps.append(step)
        if len(steps) == 5:
            raise KeyboardInterrupt

    events, responses, _ = simulated(tmp_path, size=32, index=2.6)
    steps = []
    options = {"max_iterations": 3, "samples": 2, "threads": 1, "spectral_index": "on", **responses}
    unbroken = image_photons(events, **options)
    options |= {"checkpoint": tmp_path / "kept", "resume": True, "progress": progress}
    with pytest.raises(KeyboardInterrupt):
        image_photons(events, **options)
    assert np.array_equal(image_photons(events, **options).model, unbroken.model)
    assert len(steps) == 6


def test_the_assumed_spectrum_is_kept_if_it_fits_and_is_warned_of_if_not(tmp_path):
    events, responses, _ = simulated(tmp_path, size=24, counts=10, index=2.6)
    right = image_photons(events, index=2.6, threads=1, **responses).summary
    assert (right["spectral_index"], right["warnings"]) == (False, [])
    wrong = image_photons(events, spectral_index="off", threads=1, **responses).summary
    assert not wrong["spectral_index"]
    assert "--spectral-index auto" in wrong["warnings"][0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"spectral_index": "on"}, "has no energies"),
        ({"spectral_index": "yes"}, "auto, on or off"),
        ({"reference_energy": "-1TeV"}, "--reference-energy"),
        ({"reference_energy": "1deg"}, "--reference-energy"),
    ],
)
def test_what_is_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        image_photons(np.ones((8, 8)), **options)
