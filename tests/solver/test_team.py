"""Jobs beside the solver's thread."""

import threading

import numpy as np
import pytest
from scipy.signal import fftconvolve

from csi_imaging import FlatSpace
from csi_imaging.instruments.blur import FlatBlur
from csi_imaging.instruments.interferometer.convolution import Convolution
from csi_imaging.parallel.cores import granted
from csi_imaging.parallel.team import Team

PATIENCE = 60  # seconds, after which a wait counts as a deadlock


@pytest.fixture(params=[1, 2, 5])
def team(request):
    team = Team(request.param)
    yield team
    team.dismiss()


def test_outcomes_come_in_order_also_when_jobs_wait_for_earlier_ones(team):
    squares = [team.start(pow, i, 2) for i in range(40)]
    assert list(team.map(lambda i: squares[i]() + 1, range(40))) == [i**2 + 1 for i in range(40)]


def test_a_jobs_error_reaches_the_one_who_waits(team):
    with pytest.raises(ZeroDivisionError):
        list(team.map(lambda i: 1 / (i - 3), range(6)))


def test_the_waiting_thread_takes_a_job_too():
    team, both = Team(2), threading.Barrier(2, timeout=PATIENCE)
    assert sorted(team.map(lambda _: both.wait(), range(2))) == [0, 1]
    team.dismiss()


def test_a_thread_that_waits_for_a_job_takes_a_part_of_it():
    team, begun, both = Team(2), threading.Event(), threading.Barrier(2, timeout=PATIENCE)
    job = team.start(lambda: begun.set() or team.share([both.wait, both.wait]))
    assert begun.wait(PATIENCE) and sorted(job()) == [0, 1]
    team.dismiss()


def test_transforms_in_parts_are_right_and_the_same_whoever_does_them(team):
    space, rng = FlatSpace((500, 612)), np.random.default_rng(0)
    pixels = rng.normal(size=space.domain).astype("f")
    convolve, blur = Convolution(rng.normal(size=(1000, 1224))), FlatBlur(rng.random((9, 9)), space.shape)

    def transformed():
        sky = space.crop(pixels)
        return space.analyse(pixels), space.synthesise(space.analyse(pixels)), convolve(sky), blur.apply(sky)

    alone = transformed()
    with granted(team.share, 1):
        assert all(map(np.array_equal, transformed(), alone))
    modes = np.fft.rfft2(pixels, norm="ortho").view("f").ravel() * np.sqrt(2 * space.multiplicity)
    np.testing.assert_allclose(alone[0], modes, atol=1e-5)
    np.testing.assert_allclose(alone[1], pixels, atol=1e-5)
    np.testing.assert_allclose(alone[3], fftconvolve(space.crop(pixels), blur.kernel, "same"), atol=1e-4)


def test_one_thread_starts_no_other():
    assert set(Team(1).map(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}


def test_a_dismissed_team_finishes_the_begun_job_and_drops_the_rest():
    team, begun, done = Team(2), threading.Event(), []

    def first():
        begun.set()
        while team._waiting or not queued:
            pass
        done.append("first")

    queued = False
    team.start(first)
    team.start(done.append, "second")
    queued = begun.wait(PATIENCE)
    team.dismiss()
    assert done == ["first"]
