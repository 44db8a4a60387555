"""Jobs beside the solver's thread."""

import threading

import pytest

from csi_imaging.free.team import Team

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
