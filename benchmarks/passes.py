"""What each kind of pass over the visibilities costs on one core, for planning a large run.

python benchmarks/passes.py obs.ms --size 1024 --scale 0.52arcsec
"""

import argparse
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.beams.pointings import aims_of, natural_centre
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.gridding import grid_data
from csi_imaging.instruments.interferometer.prediction import Prediction
from csi_imaging.instruments.interferometer.reweighting import NoiseModel, Reweighting, reweigh
from csi_imaging.io.radio.observations import read_observation
from csi_imaging.parallel.scheduler import workers_at
from csi_imaging.quantities import parse_angle

T = TypeVar("T")
MAJOR_CYCLE_ACCURACY = 1e-6  # A run chooses between 1e-5 and 1e-8, by the signal to noise.


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vis")
    parser.add_argument("--size", type=int, required=True)
    parser.add_argument("--scale", required=True)
    given = parser.parse_args()
    seconds = {}

    def timed(name: str, work: Callable[[], T]) -> T:
        began = time.process_time()
        outcome = work()
        seconds[name] = time.process_time() - began
        return outcome

    with workers_at(None, 1):
        observation = timed("reading and survey", lambda: read_observation(given.vis))
        centre, sky = natural_centre(aims_of(observation.survey)), np.ones((given.size, given.size))
        array = Interferometer.without_beam(
            observation, Grid(sky.shape, parse_angle(given.scale, "--scale"), centre)
        )
        timed("gridding", lambda: grid_data(array))
        timed("judging the weights", lambda: reweigh(array, Reweighting(), sky, False, NoiseModel(), 1.0))
        timed(
            "major cycle",
            lambda: grid_data(array, model=Prediction(array, sky, True, MAJOR_CYCLE_ACCURACY), spread=False),
        )
    for name, total in seconds.items():
        print(f"{name:20} {1e6 * total / observation.survey.total.count:5.2f} µs a visibility")


if __name__ == "__main__":
    main()
