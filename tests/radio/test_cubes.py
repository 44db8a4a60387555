from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, SkyCoord, SpectralCoord
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from astropy.wcs import WCS
from radio_helpers import blob, editing

import csi_imaging
from csi_imaging import InputError, image_visibilities
from csi_imaging.data.directions import Direction
from csi_imaging.data.radio.doppler import lsrk_factors
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.io.radio.ms.writer import write_measurement_set
from csi_imaging.io.radio.uvfits.writer import write_uvfits
from csi_imaging.simulate.radio_observing import Schedule, observe
from csi_imaging.workflows.radio.cube import waves

GRID = Grid((32, 32), np.radians(0.5 / 3600), Direction(2.6, 0.2))
QUICK = {"size": 32, "scale": "0.5arcsec", "samples": 4, "threads": 1, "points": "none"}


def observed(channels, seed=0):
    schedule = Schedule(channels=channels, antennas=10, times=20, dynamic_range=3000)
    return observe(GRID, blob(GRID.shape, 13, 18, 2.5), schedule, np.random.default_rng(seed))


def with_spectrum(data, fluxes):
    """The same sky at each channel's own flux, under new noise."""
    noise = np.random.default_rng(1).normal(size=(*data.values.shape, 2)) @ [1, 1j]
    return replace(data, values=data.values * np.array(fluxes)[:, None] + 0.1 * noise, weight=100.0)


@pytest.mark.filterwarnings("ignore")
def test_doppler_factors_equal_astropys():
    site, time = EarthLocation.from_geodetic(-67.75, -23.02, 5000), Time("2015-03-04T05:06:00")
    for ra, dec in ((1.0, 0.3), (4.5, -0.6)):
        with iers.conf.set_temp("auto_download", False):
            target = SkyCoord(ra * u.rad, dec * u.rad, 1e6 * u.pc, radial_velocity=0 * u.km / u.s)
            seen = SpectralCoord(1 * u.Hz, observer=site.get_itrs(time), target=target)
            expected = seen.with_observer_stationary_relative_to("lsrk").value
        position = tuple(c.to_value("m") for c in site.geocentric)
        ours = lsrk_factors(np.array([time.mjd * 86400]), Direction(ra, dec), position)[0]
        assert abs(ours - expected) * 3e8 < 15


def test_planes_hold_their_channels_flux_and_an_empty_one_limits(tmp_path):
    data = with_spectrum(observed(6), [2, 2, 0, 0, 1, 1])
    data = replace(data, frequencies=data.frequencies[::-1], values=data.values[:, ::-1])
    write_uvfits(path := tmp_path / "line.uvfits", replace(data, channel_width=-data.channel_width))
    cube = image_visibilities(path, channels_out=3, rest_frequency="5GHz", **QUICK)
    assert cube.converged
    assert [plane.flux for plane in cube.planes] == pytest.approx([2, 0, 1], abs=0.06)
    assert cube.planes[1].upper_limit.mean() > 0.7
    cube.write(tmp_path / "cube")
    header = fits.getheader(tmp_path / "cube-model.fits")
    frequencies = WCS(header, fix=False).spectral.pixel_to_world_values([0, 1, 2])
    np.testing.assert_allclose(frequencies, data.frequencies[::-1].reshape(3, 2).mean(axis=1))
    assert (header["SPECSYS"], header["RESTFRQ"]) == ("TOPOCENT", 5e9)
    with pytest.raises(InputError, match="6 or fewer"):
        image_visibilities(path, channels_out=7, **QUICK)


def test_a_flagged_channel_is_blank_and_velocities_are_labelled(tmp_path):
    pytest.importorskip("casacore.tables")
    data = observed(3)
    write_measurement_set(path := tmp_path / "line.ms", data)
    with editing(path) as table:
        table.putcol("FLAG", np.broadcast_to([[False], [True], [False]], data.values.shape).copy())
    image_visibilities(path, channels_out=3, rest_frequency="5GHz", velocities=True, **QUICK).write(
        tmp_path / "c"
    )
    model, header = fits.getdata(tmp_path / "c-model.fits", header=True)
    np.testing.assert_allclose(model.sum(axis=(0, 2, 3)), [1, np.nan, 1], rtol=0.03)
    velocities = WCS(header, fix=False).spectral.pixel_to_world_values([0, 1, 2])
    np.testing.assert_allclose(velocities, 299792458 * (1 - data.frequencies / 5e9), atol=1e-3)


@pytest.mark.parametrize("planes", [2, 3, 9, 10, 100])
def test_each_plane_comes_once_and_after_its_neighbour(planes):
    done, cold = [], 0
    for wave in waves(planes):
        assert all(
            other == index or (abs(other - index) == 1 and other in done) for index, other in wave.items()
        )
        done, cold = [*done, *wave], cold + sum(other == index for index, other in wave.items())
    assert sorted(done) == list(range(planes)) and cold == -(-planes // 9)


def test_planes_start_from_a_telling_neighbour_and_a_channel_of_zeros_is_blank(tmp_path, monkeypatch):
    data = with_spectrum(observed(5), [1, 0, 1, 1, 1])
    data.values[:, 4] = 0
    write_uvfits(path := tmp_path / "line.uvfits", data)
    guesses = []

    def solve(*args, guess, **options):
        guesses.append(guess)
        return csi_imaging.solve(*args, guess=guess, **options)

    monkeypatch.setattr("csi_imaging.workflows.run.solve", solve)
    monkeypatch.setattr("csi_imaging.workflows.radio.cube._TELLING", 10)
    planes = image_visibilities(path, channels_out=5, **QUICK).planes
    assert [plane.flux for plane in planes] == pytest.approx([1, 0, 1, 1, np.nan], abs=0.06, nan_ok=True)
    # In the order 2, 1, 3, 0. The first has no neighbour yet, and the last one's is empty.
    assert [guess is planes[2].spectrum for guess in guesses] == [False, True, True, False]
    assert guesses[0] is guesses[3] is None


def test_a_line_that_drifts_between_two_seasons_lands_in_one_plane(tmp_path):
    paths, line, width = [], 5e9, 1e5
    frequencies = line + width * np.arange(-6, 7)
    for seed, days in enumerate((0, 60)):
        data = observed(1, seed)
        times = data.times + days * 86400
        factor = lsrk_factors(times, GRID.centre, None).mean()
        fluxes = np.abs(frequencies * factor - line) < width / 2
        data = with_spectrum(replace(data, values=data.values.repeat(13, axis=1)), fluxes)
        # Tuned so that the line is at a channel's centre, a different one in each season.
        tuned = frequencies + line / factor - frequencies[fluxes]
        paths.append(tmp_path / f"{days}.uvfits")
        write_uvfits(paths[-1], replace(data, times=times, frequencies=tuned, channel_width=width))
    cube = image_visibilities(paths, channels_out=4, **QUICK)
    bands = [plane.labels.band for plane in cube.planes]
    assert bands[0].frame == "LSRK"
    lit = [abs(band.frequency - line) < band.width / 2 for band in bands]
    assert [plane.flux > 0.1 for plane in cube.planes] == lit
