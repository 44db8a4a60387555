"""The antennas' feeds in a run: whether their leakages can be sought, and what was found of them."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from csi_imaging.data.labels import Plot, Series
from csi_imaging.data.radio.mounts import TURNS, Mounts
from csi_imaging.data.radio.observation import Observation
from csi_imaging.data.radio.visibilities import SUBARRAY_STEP
from csi_imaging.errors import InputError
from csi_imaging.instruments.interferometer.grid import Grid
from csi_imaging.instruments.interferometer.polarisation.feeds import Feeds
from csi_imaging.instruments.interferometer.polarisation.likelihood import PolarisedVisibilities
from csi_imaging.io.fits_images import printable
from csi_imaging.io.radio.mounts import Station, hands_of, read_stations
from csi_imaging.journal import note, warn
from csi_imaging.products.result import Result

_EXCERPT = 5000
_BELOW_HORIZON = 0.05  # The share of the rows from which positions or times must be wrong.


def feeds_of(observation: Observation, grid: Grid) -> Feeds:
    """Raises `InputError` if the data do not tell how they stood against the sky."""
    hands = set().union(*map(hands_of, observation.sources))
    if len(hands) != 1:
        raise _no_leakages("the data are not the correlations of one kind of feed")
    used: dict[str, set[int]] = {}
    for chunk in observation:
        if chunk.antennas is None or not np.isfinite(chunk.times).all():
            raise _no_leakages("the data lack times or antennas")
        used.setdefault(chunk.window.file, set()).update(
            np.flatnonzero(np.bincount(chunk.antennas.ravel())).tolist()
        )
    stations: dict[str, Station] = {}
    places = {}
    for source in (source for source in observation.sources if source.name in used):
        known, names = read_stations(source), list(source.antennas.values())
        places[source.name] = np.zeros(max(*used[source.name], *known, 0) + 1, int)
        for number in sorted(used[source.name]):
            listed = number if number in known else number % SUBARRAY_STEP
            name = source.antennas.get(listed, "")
            name = name if name and names.count(name) == 1 else f"{name}#{listed}"
            if listed not in known or not known[listed].is_known:
                raise _no_leakages(f"the place or the mount of antenna {name} is not known")
            stations.setdefault(name, known[listed])
            places[source.name][number] = list(stations).index(name)
    positions, turns = zip(*((each.position, TURNS[each.mount]) for each in stations.values()), strict=True)
    feeds = Feeds(
        hands.pop(), tuple(stations), places, Mounts(np.array(positions), np.array(turns)), grid.centre
    )
    elevations = [
        feeds.mounts.angles(grid.centre, c.times, feeds.ends(c))[1] for c in observation.excerpt(_EXCERPT)
    ]
    if np.mean(np.hstack(elevations) < 0) > _BELOW_HORIZON:
        raise _no_leakages("by the antennas' places and the times, the source is below the horizon")
    return feeds


def _no_leakages(cause: str) -> InputError:
    return InputError(f"Leakages cannot be fitted: {cause}", "Leave out --leakage on")


def with_leakages(result: Result, fitted: PolarisedVisibilities) -> Result:
    """With their table and their plot, if they were fitted. The chief of them is said, too."""
    feeds, leakages = fitted.corrections.feeds, fitted.corrections.leakages
    if feeds is None or leakages is None:
        return result
    errors, rms = fitted.errors[0], np.sqrt(np.mean(np.abs(leakages) ** 2))
    note(f"Fitted the leakages of {len(feeds.names)} antennas: {rms:.2%} rms")
    if errors.common_is_lost:
        warn(
            "The parallactic angle does not tell all of the antennas' common leakage from the source's own "
            "polarisation. That part was taken for zero, and the errors of Q, U and V allow for it."
        )
    columns = {
        "ANTENNA_NAME": np.repeat([printable(name) for name in feeds.names], 2),
        "HAND": np.tile(list(feeds.hands), len(feeds.names)),
        "REAL": leakages.real.ravel(),
        "REAL_ERR": errors.std[..., 0].ravel(),
        "IMAG": leakages.imag.ravel(),
        "IMAG_ERR": errors.std[..., 1].ravel(),
    }
    series = tuple(
        Series(hand, 100 * leakages[:, i].real, 100 * leakages[:, i].imag, 100 * errors.std[:, i, 1])
        for i, hand in enumerate(feeds.hands)
    )
    plot = Plot("Leakage of each antenna", "real part (%)", "imaginary part (%)", series, square=True)
    return replace(result, plots=(*result.plots, plot), tables={**result.tables, "leakage": Table(columns)})
