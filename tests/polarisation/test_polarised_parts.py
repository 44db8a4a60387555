"""The parts of a polarised fit, each against something independent."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import ICRS, EarthLocation, SkyCoord
from polarised_files import CIRCULAR, FRACTIONS, LINEAR, polarised_point
from radio_files import CENTRE, FIRST, FREQUENCIES, ROWS, SECOND, TIMES, measurement_set, point, put, read
from radio_helpers import LIGHT

from csi_imaging import check_adjoint
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.mounts import Mounts
from csi_imaging.instruments.interferometer.polarisation.corrected import Corrections
from csi_imaging.instruments.interferometer.polarisation.faraday import FaradayBand
from csi_imaging.instruments.interferometer.polarisation.feeds import Feeds
from csi_imaging.instruments.maps import MapLikelihood
from csi_imaging.instruments.stokes import StokesLikelihood
from csi_imaging.io.radio.stokes import read_stokes
from csi_imaging.model.polarisation.sky import PolarisedSky, Rotation
from csi_imaging.model.spectral_index import PowerLaw
from csi_imaging.parallel.workers import ONE_THREAD
from csi_imaging.products.polarisation.estimates import linear_angle, linear_size


def test_the_skys_derivatives_are_its_slopes_and_it_never_exceeds_i():
    law = PowerLaw(np.linspace(-0.2, 0.3, 6), np.full(6, 1 / 6), -0.7)
    sky = PolarisedSky("QUV", "IQQUUV", law, Rotation(1.0, 0.3, 20.0, 0.0), np.array([0, -1, 1, -1, 1, 0.0]))
    rng = np.random.default_rng(0)
    values = {each.name: rng.normal(0, 2, 50) for each in sky.fields}
    for name, slope in sky.factors(values)[1].items():
        above, below = (sky.factors(values | {name: values[name] + step})[0] for step in (1e-6, -1e-6))
        np.testing.assert_allclose(slope, (above - below) / 2e-6, atol=1e-7)
    assert np.linalg.norm(sky.fractions({n: 100 * each for n, each in values.items()})[0], axis=0).max() < 1


def test_the_joint_metric_is_symmetric_and_the_energys_curvature():
    rng = np.random.default_rng(1)
    parts = tuple(MapLikelihood(rng.normal(size=(6, 5)), rng.uniform(1, 2, (6, 5))) for _ in range(3))
    joint, (sky, change) = (
        StokesLikelihood(parts, (0, 1, 2), (1, 0.5, 3), True),
        rng.normal(size=(2, 3, 6, 5)),
    )
    metric = joint.metric(sky)
    assert check_adjoint(metric.apply, metric.apply, sky.shape) < 1e-12
    np.testing.assert_allclose(joint.energy(sky + change)[1] - joint.energy(sky)[1], metric.apply(change))


def test_the_parallactic_angle_is_the_zeniths_position_angle():
    site = EarthLocation.from_geodetic(-107.6, 34.1)
    mounts = Mounts(u.Quantity(site.geocentric).value[None], np.array([[1, 0]]))
    target, hours = SkyCoord(187.7, 12.4, unit="deg"), np.array([2.0, 6.0, 9.0])
    # Greenwich's sidereal time was 6.6645 h as the year 2000 began, at MJD 51544.
    zenith = SkyCoord(15 * (6.6645 + 1.0027379 * (hours + 6)) * u.deg + site.lon, site.lat, frame=ICRS)
    times = 3600 * (24 * 51_544 + hours + 6)
    angle, elevation = mounts.angles(Direction(target.ra.rad, target.dec.rad), times, np.zeros(3, int))
    np.testing.assert_allclose(angle, target.position_angle(zenith).wrap_at("180d").rad, atol=1e-3)
    np.testing.assert_allclose(np.pi / 2 - elevation, target.separation(zenith).rad, atol=1e-3)


def corrections_of(path, **changes):
    intensity = read(path)[0]
    return Corrections(
        {"I": intensity} | {s: read_stokes(intensity, s, ONE_THREAD) for s in "QUV"}, **changes
    )


def fractions_in(corrections, stokes):
    (chunk,) = corrections.observation(stokes)
    return chunk.values / point().mean(axis=2)[chunk.file_rows]


@pytest.mark.parametrize("names", [CIRCULAR, LINEAR])
def test_leakages_are_undone_exactly(tmp_path, names):
    rng = np.random.default_rng(2)
    leakages = 0.05 * rng.normal(size=(6, 4)).view(complex)
    mounts = Mounts(rng.normal(0, 4e6, (6, 3)), np.tile([1, 0], (6, 1)))

    def jones(antennas):
        angle, (first, second) = mounts.angles(CENTRE, TIMES, antennas)[0], leakages[antennas].T
        cosine, sine, turn = np.cos(angle), np.sin(angle), np.exp(2j * angle)
        if names == CIRCULAR:
            return np.array([[turn**0, first * turn], [second / turn, turn**0]])
        mixed = (first + second) * cosine * sine
        return np.array(
            [
                [1 - mixed, first * cosine**2 - second * sine**2],
                [second * cosine**2 - first * sine**2, 1 + mixed],
            ]
        )

    sky = polarised_point(names)[..., [[0, 2], [3, 1]]]
    seen = np.einsum("ijr,rcjk,lkr->rcil", jones(FIRST), sky, jones(SECOND).conj())
    path = measurement_set(
        tmp_path / "a.ms", values=seen[..., [0, 1, 0, 1], [0, 1, 1, 0]], correlations=names
    )
    feeds = Feeds(names[2], tuple("abcdef"), {str(path): np.arange(6)}, mounts, CENTRE)
    corrections = corrections_of(path, feeds=feeds)
    assert np.abs(fractions_in(corrections, "U") - FRACTIONS["U"]).max() > 0.05
    for stokes, fraction in FRACTIONS.items():
        assert fractions_in(replace(corrections, leakages=leakages), stokes) == pytest.approx(
            fraction, abs=1e-5
        )


def test_a_rotation_is_taken_out_of_the_rows_that_have_both_q_and_u(tmp_path):
    values, flags = polarised_point(LINEAR), np.zeros((ROWS, 3, 4), bool)
    turned = (0.2 - 0.1j) * np.exp(2j * 9000 * ((LIGHT / FREQUENCIES) ** 2 - (LIGHT / 3.01e9) ** 2))
    intensity = point().mean(axis=2)
    values[..., :2] = intensity[..., None] * (1 + turned.real[:, None] * [1, -1])
    values[..., 2:] = (intensity * turned.imag)[..., None]
    path = measurement_set(tmp_path / "a.ms", values=values, correlations=LINEAR)
    flags[7:20, :, 1] = True
    put(path, FLAG=flags)
    corrections = corrections_of(path, rm=9000.0, reference=3.01e9)
    for stokes in "QU":
        assert fractions_in(corrections, stokes) == pytest.approx(
            np.full((ROWS - 13, 3), FRACTIONS[stokes]), abs=1e-5
        )


def test_the_nodes_follow_a_rotation_as_well_as_they_say():
    band = FaradayBand(frequencies := np.linspace(1e9, 2e9, 64), np.full(64, 1 / 64))
    nodes = band.nodes(count := band.nodes_for(np.array([60 * band.turn]), np.ones(1), 1e-4, 2))
    true, at_nodes = (np.exp(2j * 60 * (LIGHT / f) ** 2) / f for f in (frequencies, nodes.frequencies))
    missed = np.sum(np.abs(at_nodes @ nodes.shares(frequencies) - true) ** 2) / np.sum(np.abs(true) ** 2)
    assert 1e-6 < missed < 1e-4
    assert count < 12


def test_the_fraction_has_no_ricean_bias_and_angles_wrap():
    noise, one = np.random.default_rng(3).normal(size=(2, 100_000)), np.ones(1)
    assert np.hypot(noise[0] + 3, noise[1]).mean() > 3.15
    assert linear_size(noise[0] + 3, noise[1], one, one)[0].mean() == pytest.approx(3, abs=0.02)
    for size in (0.0, 1.5, 12.0):  # At 90°, where the angle wraps.
        misses = linear_angle(noise[0] - size, noise[1], one, one)[0] % 180 - 90
        assert linear_angle(-size * one, 0 * one, one, one)[1] == pytest.approx(misses.std(), rel=0.02)
