"""Wide bands: the operators against direct sums, and whole runs against skies of known index."""

import json
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from made_up import assert_valid_fits, cli, tool
from radio_helpers import LIGHT, blob, editing, fringes, interferometer, noise, random_uvw
from scipy.special import j1

from csi_imaging import InputError, Visibilities, check_adjoint, image_visibilities, measure, simulate_radio
from csi_imaging.instruments.interferometer.array import Pointing
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.instruments.interferometer.wideband.misfit import interpolation_chi2
from csi_imaging.instruments.interferometer.wideband.nodes import Passband

SHAPE, SCALE = (32, 32), 1e-4
SKY = blob(SHAPE, 11, 21, 2.0) + 0.6 * blob(SHAPE, 21, 10, 1.6)
TILT = (np.indices(SHAPE)[1] - 16) / 16
BAND = np.linspace(0.7, 1.3, 7)
QUICK = {"size": 32, "scale": f"{SCALE}rad", "samples": 8, "threads": 1, "points": "none"}


def observed(sky_at, ratios=BAND, rows=700, sigma=0.02, seed=0, depth=0.0, **more):
    """By direct sums. A ratio of 1 is a wavelength of one metre."""
    rng = np.random.default_rng(seed)
    uvw = random_uvw(rng, rows, SCALE, depth) / 1.3
    values = [fringes(uvw * r, SHAPE, SCALE) @ sky_at(r).ravel() + noise(rng, rows, sigma) for r in ratios]
    frequencies = LIGHT * np.asarray(ratios)
    return Visibilities(
        uvw=uvw, frequencies=frequencies, values=np.transpose(values), weights=sigma**-2, **more
    )


def with_nodes(vis, count):
    array = interferometer(vis, SHAPE, SCALE)
    return replace(array, nodes=Passband.of(array.observation.survey).nodes(count))


def miss(result, truth, name="alpha"):
    """The worst, where the sky is bright."""
    return np.abs(result.images[name].data - truth)[0.2 * SKY.max() < SKY].max()


def test_few_frequencies_are_the_nodes_themselves():
    nodes = with_nodes(observed(lambda r: SKY, [0.5, 1.2, 1.3], rows=20), 3).nodes
    np.testing.assert_allclose(nodes.frequencies / LIGHT, [0.5, 1.2, 1.3], rtol=1e-9)
    np.testing.assert_allclose(nodes.weights, 1 / 3)


@pytest.fixture(scope="module")
def small():
    """A likelihood of three planes behind a beam, with some data flagged, and its dense response."""
    rng, vis = np.random.default_rng(1), observed(lambda r: SKY, rows=60, sigma=1.0)
    vis = replace(vis, weights=rng.uniform(0.5, 2, (60, 7)) * (rng.random((60, 7)) > 0.2))
    array, region, beam = with_nodes(vis, 3), (slice(3, 11), slice(20, 29)), rng.random((3, 8, 9))
    array = replace(array, pointings=(Pointing(array.pointings[0].fields, region, beam),))
    gain = np.zeros((3, *SHAPE))
    gain[:, *region] = beam
    own = np.log(array.nodes.frequencies / LIGHT)
    shares = np.vander(np.log(BAND), 3) @ np.linalg.inv(np.vander(own))
    response = [
        fringes(vis.uvw * ratio, SHAPE, SCALE)[:, None] * share[:, None] * gain.reshape(3, -1)
        for ratio, share in zip(BAND, shares, strict=True)
    ]
    root = np.sqrt(vis.weights.T.ravel())
    whitened = root[:, None] * np.reshape(response, (len(root), -1))
    return InterferometerLikelihood.of(array), whitened, root * vis.values.T.ravel()


def test_energy_and_metric_equal_dense_algebra(small):
    likelihood, response, data = small
    sky, normal = np.random.default_rng(2).normal(size=(3, *SHAPE)), (response.conj().T @ response).real
    residual = response @ sky.ravel() - data
    energy, gradient = likelihood.energy(sky)
    assert energy == pytest.approx(np.vdot(residual, residual).real / 2, rel=1e-6)
    np.testing.assert_allclose(gradient.ravel(), (residual @ response.conj()).real, atol=1e-3)
    single = likelihood.curvature.apply(sky.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single.ravel(), normal @ sky.ravel(), atol=1e-5 * abs(single).max())
    pixels, factors = np.array([0, 120, 150, 183, 310]), np.random.default_rng(3).random((3, 5))
    entries = normal.reshape(3, 1024, 3, 1024)[:, pixels][..., pixels]
    expected = np.einsum("pi,piqj,qj->ij", factors, entries, factors)
    np.testing.assert_allclose(likelihood.curvature.between_planes(pixels, factors), expected, atol=1e-4)


@pytest.mark.parametrize("w_term", [False, True])
def test_prediction_has_its_adjoint(small, w_term):
    array = small[0].array
    batch = next(array.batches_of(array.observation))

    def adjoint(values):
        array.add_adjoint(total := np.zeros(array.sky_shape), batch, values, w_term)
        return total

    check_adjoint(lambda sky: array.predict(batch, sky, w_term), adjoint, array.sky_shape)


def test_draws_on_merged_cells_have_the_metric_as_covariance():
    rng = np.random.default_rng(4)
    vis = Visibilities(
        uvw=random_uvw(rng, 5000, SCALE) / 1.3, frequencies=LIGHT * BAND, values=np.ones((5000, 7))
    )
    metric = InterferometerLikelihood.of(with_nodes(vis, 3)).curvature
    assert len(metric.coverages[0].weights) < 10_000
    probes = np.array([np.multiply.outer(mix, SKY) for mix in ([1, 1, 1], [1, 0, -1], [1, -2, 1.0])])
    expected = np.tensordot(probes, [metric.apply(probe) for probe in probes], ((1, 2, 3),) * 2)
    seen = np.array([np.tensordot(probes, metric.draw(rng), 3) for _ in range(400)])
    whitened = np.linalg.solve(np.linalg.cholesky(expected), seen.T)
    np.testing.assert_allclose(whitened @ whitened.T / 400, np.eye(3), atol=0.2)


@pytest.mark.parametrize("count", [2, 3, 4])
def test_the_nodes_error_is_known(count):
    likelihood = InterferometerLikelihood.of(
        with_nodes(vis := observed(lambda r: SKY / r**2, sigma=1e-9), count)
    )
    planes = np.multiply.outer((likelihood.array.nodes.frequencies / LIGHT) ** -2, SKY)
    batch = next(likelihood.array.batches_of(likelihood.array.observation))
    missed = vis.weights * np.sum(
        abs(likelihood.array.predict(batch, planes, False) - batch.samples.values) ** 2
    )
    assert 0.3 < interpolation_chi2(likelihood, planes) / missed < 3


@pytest.fixture(scope="module")
def steep():
    vis = observed(lambda r: SKY * r ** (-0.8 + TILT))
    return vis, image_visibilities(vis, **QUICK)


def test_an_index_is_found_and_the_flux_is_right(steep):
    result = steep[1]
    assert result.converged and result.summary["spectral_index"] and not result.warnings
    assert result.flux == pytest.approx(1.6, rel=0.01)
    assert result.summary["reduced_chi2"] == pytest.approx(1, abs=0.05)
    assert miss(result, -0.8 + TILT) < 0.15
    assert np.isnan(result.images["alpha"].data[0, 0]) and "curvature" not in result.images
    assert np.std(result.images["residual"].data) < 1.2 * 0.02 / np.sqrt(7 * 700)


def test_a_regions_index_is_that_of_its_flux_in_memory_and_in_the_files(steep, tmp_path):
    result, inside = steep[1], np.hypot(*(np.indices(SHAPE).T - [11, 21]).T) <= 4.5
    place = result.geometry.wcs.pixel_to_world(21, 11)
    found = measure(result, circle=(place, f"{4.5 * SCALE}rad"))
    true = np.average((-0.8 + TILT)[inside], weights=SKY[inside])
    assert abs(found.alpha - true) < 3.5 * found.alpha_std < 0.03
    result.write(tmp_path / "a")
    circle = f"{place.ra.deg},{place.dec.deg},{4.5 * SCALE}rad"
    stored = json.loads(cli("measure", tmp_path / "a", "--circle", circle, "--json").stdout)
    assert (stored["alpha"], stored["alpha_std"]) == pytest.approx((found.alpha, found.alpha_std), rel=1e-3)
    assert "Spectral index" in (tmp_path / "a-report.html").read_text("utf-8")
    assert_valid_fits(tmp_path)


def test_off_warns_and_names_the_flag(steep):
    result = image_visibilities(steep[0], spectral_index="off", **QUICK)
    assert "alpha" not in result.images and not result.summary["spectral_index"]
    assert any("--spectral-index auto" in text for text in result.warnings)


def test_the_reference_frequency_moves_the_model_and_a_known_flux_with_it(steep):
    true = np.sum(SKY * 0.5 ** (-0.8 + TILT))
    result = image_visibilities(
        steep[0], reference_frequency=f"{LIGHT / 2}Hz", total_flux=f"{true}Jy,1mJy", **QUICK
    )
    assert result.converged and result.labels.band.frequency == LIGHT / 2
    assert result.flux == pytest.approx(true, abs=0.004) and result.flux_std < 0.002
    assert miss(result, -0.8 + TILT) < 0.15


@pytest.mark.parametrize("ratios, index", [(BAND, 0.0), (1 + (BAND - 1) / 20, -0.8)], ids=["flat", "narrow"])
def test_no_index_is_fitted_where_none_is_needed(ratios, index):
    result = image_visibilities(observed(lambda r: SKY * r**index, ratios), **QUICK)
    assert not result.summary["spectral_index"] and not result.warnings


def test_an_index_that_averages_to_zero_is_found():
    index = TILT - np.sum(SKY**2 * TILT) / np.sum(SKY**2)
    assert miss(image_visibilities(observed(lambda r: SKY * r**index), **QUICK), index) < 0.15


def test_curvature_is_added_where_the_data_ask_for_it():
    result = image_visibilities(observed(lambda r: SKY * r ** (-0.5 - 0.8 * np.log(r))), **QUICK)
    assert result.converged and miss(result, -0.8, "curvature") < 0.15 and miss(result, -0.5) < 0.05


def test_the_index_is_the_skys_own_behind_a_beam_that_shrinks():
    radius, dish = np.hypot(*np.indices(SHAPE) - 16) * SCALE + 1e-12, 600.0

    def apparent(ratio):
        z = np.pi * dish * ratio * radius
        return SKY * ratio**-0.7 * (2 * j1(z) / z) ** 2

    low, high = (
        observed(apparent, part, seed=i, dish_diameter=dish) for i, part in enumerate((BAND[:3], BAND[3:]))
    )
    result = image_visibilities([low, high], **QUICK)
    assert result.converged and miss(result, -0.7) < 0.06
    assert result.flux == pytest.approx(1.6, rel=0.02)


def test_a_source_has_its_own_index_and_the_w_term_is_modelled():
    point = np.zeros(SHAPE)
    point[5, 4] = 0.3
    vis = observed(lambda r: SKY * r**-1 + point * r**0.6, depth=100.0)
    result = image_visibilities(vis, **QUICK | {"points": "auto"})
    assert result.converged and result.summary["w_term"]
    source = result.points[0]
    assert abs(source["ALPHA"] - 0.6) < 4 * source["ALPHA_ERR"] < 0.06
    assert source["FLUX"] == pytest.approx(0.3, rel=0.01)
    assert result.images["alpha"].data[5, 4] == pytest.approx(0.6, abs=0.05)


def test_an_interrupted_run_resumes_to_the_same_result(steep, tmp_path):
    def stop(step):
        if step.iteration == len(steep[1].posterior.history) - 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        image_visibilities(steep[0], checkpoint=tmp_path / "c", progress=stop, **QUICK)
    steps = []
    result = image_visibilities(
        steep[0], checkpoint=tmp_path / "c", resume=True, progress=steps.append, **QUICK
    )
    assert len(steps) == 1
    np.testing.assert_allclose(result.images["alpha"].data, steep[1].images["alpha"].data, atol=1e-3)


def test_a_mosaic_has_the_simulators_index(tmp_path):
    sky = {"size": 40, "antennas": 12, "times": 30, "channels": 4, "band": 0.5, "index": -1.0, "pointings": 3}
    path, truth, _ = simulate_radio(tmp_path, dynamic_range=300, **sky, format="uvfits")
    result = image_visibilities(path, **QUICK | {"size": 40, "scale": "0.5arcsec", "center": "150,40"})
    assert result.converged and result.summary["pointings"] == 3
    truth = fits.getdata(truth).squeeze()
    found, std = (result.images[name].data[truth > 0.1 * truth.max()] for name in ("alpha", "alpha-std"))
    assert np.all(abs(found + 1) < 3 * std) and std.mean() < 0.15
    assert abs(result.summary["alpha"] + 1) < 3 * result.summary["alpha_std"] < 0.15


def test_wsclean_predicts_each_part_of_the_band(tmp_path):
    pytest.importorskip("casacore")
    sky = {
        "size": 48,
        "antennas": 12,
        "times": 20,
        "channels": 4,
        "band": 0.6,
        "index": -1.0,
        "index_spread": 0.3,
    }
    path, *_ = simulate_radio(tmp_path, **sky)
    options = QUICK | {"size": 48, "scale": "0.5arcsec", "primary_beam": "none", "samples": 2}
    image_visibilities(path, **options).write(tmp_path / "a", plots=False)
    command = [tool("wsclean"), "-j", "1", "-predict", "-channels-out", "4", "-name", "a-predict", path]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with editing(path) as table:
        pulls = (table.getcol("DATA") - table.getcol("MODEL_DATA")) * np.sqrt(table.getcol("WEIGHT"))[:, None]
    assert np.mean(abs(pulls) ** 2) / 2 == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"spectral_index": "yes"}, "auto, on or off"),
        ({"spectral_index": "on", "channels": "2:3"}, "several frequencies"),
        ({"spectral_index": "on", "channels_out": 2}, "--channels-out"),
        ({"spectral_index": "off", "reference_frequency": "1GHz"}, "needs a spectral index"),
        ({"reference_frequency": "300GHz"}, "factor of ten"),
    ],
)
def test_options_that_make_no_sense_are_refused(steep, options, words):
    with pytest.raises(InputError, match=words):
        image_visibilities(steep[0], **QUICK | options)
