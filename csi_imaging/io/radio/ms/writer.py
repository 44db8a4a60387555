"""Write a new Measurement Set."""

from pathlib import Path
from typing import Any

import numpy as np

from csi_imaging.data.radio.correlator import Correlated
from csi_imaging.io.radio.ms.tables import CORRELATIONS, casacore_tables

_TOPOCENTRIC = 5
_CODES = {name: code for code, name in CORRELATIONS.items()}


def write_measurement_set(path: Path, data: Correlated) -> None:
    tables = casacore_tables()
    column = tables.makearrcoldesc("DATA", 0j, shape=list(data.values.shape[1:]), valuetype="complex")
    with tables.default_ms(str(path), tables.maketabdesc(column)) as main:
        _fill(main, _main_columns(data))
    for name, columns in _subtables(data).items():
        with tables.table(str(path / name), readonly=False, ack=False) as table:
            _fill(table, columns)
            for direction in columns.keys() & {"PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"}:
                table.putcolkeyword(direction, "MEASINFO", {"type": "direction", "Ref": "ICRS"})


def _codes(data: Correlated) -> list[int]:
    return [_CODES[name] for name in data.correlations]


def _fill(table: Any, columns: dict[str, Any]) -> None:
    table.addrows(len(next(iter(columns.values()))))
    for name, values in columns.items():
        table.putcol(name, values)


def _main_columns(data: Correlated) -> dict[str, Any]:
    rows, values = len(data.times), data.values[..., np.argsort(_codes(data))]
    return {
        **dict.fromkeys(("TIME", "TIME_CENTROID"), data.times),
        **dict.fromkeys(("INTERVAL", "EXPOSURE"), np.full(rows, data.interval)),
        "ANTENNA1": data.first,
        "ANTENNA2": data.second,
        "FIELD_ID": data.field_ids,
        "SCAN_NUMBER": 1 + np.cumsum(np.diff(data.field_ids, prepend=data.field_ids[0]) != 0),
        "STATE_ID": np.full(rows, -1),
        "UVW": data.uvw,
        "DATA": values,
        "FLAG": np.zeros(data.values.shape, bool),
        "WEIGHT": np.full((rows, values.shape[2]), data.weight),
        "SIGMA": np.full((rows, values.shape[2]), data.weight**-0.5),
    }


def _subtables(data: Correlated) -> dict[str, dict[str, Any]]:
    antennas, widths = len(data.positions), np.full((1, len(data.frequencies)), data.channel_width)
    centres = np.array([[[field.centre.ra, field.centre.dec]] for field in data.fields])
    pointings = np.array([[[field.pointing.ra, field.pointing.dec]] for field in data.fields])
    return {
        "ANTENNA": {
            **dict.fromkeys(("NAME", "STATION"), data.antenna_names),
            "POSITION": data.positions,
            "DISH_DIAMETER": np.full(antennas, data.telescope.dish or 0.0),
            "MOUNT": ["ALT-AZ"] * antennas,
            "TYPE": ["GROUND-BASED"] * antennas,
        },
        "FEED": {
            "ANTENNA_ID": np.arange(antennas),
            "SPECTRAL_WINDOW_ID": np.full(antennas, -1),
            "NUM_RECEPTORS": np.full(antennas, 2),
            "POLARIZATION_TYPE": np.array([data.feeds] * antennas),
            "POL_RESPONSE": np.tile(np.eye(2, dtype=complex), (antennas, 1, 1)),
            "RECEPTOR_ANGLE": np.zeros((antennas, 2)),
            "BEAM_OFFSET": np.zeros((antennas, 2, 2)),
        },
        "DATA_DESCRIPTION": {"SPECTRAL_WINDOW_ID": [0]},
        "FIELD": {
            "NAME": [field.name for field in data.fields],
            "PHASE_DIR": centres,
            **dict.fromkeys(("DELAY_DIR", "REFERENCE_DIR"), pointings),
        },
        "OBSERVATION": {
            "TELESCOPE_NAME": [data.telescope.name],
            "TIME_RANGE": np.array([[data.times[0], data.times[-1]]]),
        },
        "POLARIZATION": {
            "NUM_CORR": [len(data.correlations)],
            "CORR_TYPE": np.sort([_codes(data)]),
            "CORR_PRODUCT": np.array([sorted([*map(data.feeds.index, name)] for name in data.correlations)]),
        },
        "SPECTRAL_WINDOW": {
            "NUM_CHAN": [len(data.frequencies)],
            "CHAN_FREQ": data.frequencies[None],
            "REF_FREQUENCY": data.frequencies[:1],
            "MEAS_FREQ_REF": [_TOPOCENTRIC],
            "TOTAL_BANDWIDTH": [widths.sum()],
            **dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), widths),
        },
    }
