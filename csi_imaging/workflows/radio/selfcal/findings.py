"""What a self-calibrated run reports of its gains."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from csi_imaging.arrays import Array
from csi_imaging.data.labels import Plot, Series
from csi_imaging.data.radio.corrections import Corrections
from csi_imaging.free.posterior import Posterior
from csi_imaging.instruments.interferometer.gains.diagnosis import closure_chi2
from csi_imaging.instruments.interferometer.gains.errors import Coupling, variances
from csi_imaging.instruments.interferometer.gains.likelihood import SelfCalibrated, streamed_sums
from csi_imaging.instruments.interferometer.gains.sums import AMPLITUDE, PHASE
from csi_imaging.instruments.interferometer.gridding import stated_weights
from csi_imaging.io.fits_images import printable
from csi_imaging.journal import note, warn
from csi_imaging.products.result import Result

TABLE_VERSION = 1
_SAMPLES = 16  # Of the sky, for their part in the gains' errors.
_ANTENNAS_A_PLOT, _POINTS_AN_ANTENNA = 8, 200
_NAMES = {PHASE: "phase", AMPLITUDE: "amplitude"}


@dataclass(frozen=True, eq=False)
class Calibration:
    likelihood: SelfCalibrated
    posterior: Posterior

    @classmethod
    def of(cls, posterior: Posterior) -> "Calibration":
        assert isinstance(posterior.likelihood, SelfCalibrated)
        return cls(posterior.likelihood, posterior)

    @cached_property
    def _coupling(self) -> Coupling:
        return self.likelihood.coupling(self.posterior.fitted)

    @cached_property
    def table(self) -> Table:
        """A row for each antenna, slot and track that has data."""
        gains, deviations = self.likelihood.gains, list(self.posterior.deviations[:_SAMPLES])
        spread = variances(self._coupling, deviations, self.posterior.weight_scale)
        lattice, seen = gains.lattice, self._coupling.sums.counts.any(axis=2)
        slots, antennas = np.nonzero(seen)
        tracks, moments = np.divmod(slots, len(lattice.times))
        windows, hands = zip(*lattice.tracks, strict=True)
        amplitude = np.exp(gains.values(AMPLITUDE)[seen])
        columns = {
            "TIME": lattice.times[moments],
            "ANTENNA": lattice.numbers[antennas],
            "ANTENNA_NAME": np.array([printable(name) for name in lattice.names])[antennas],
            "FILE": np.array([printable(Path(window.file).name) if window else "all" for window in windows])[
                tracks
            ],
            "SPW": np.array([window.id if window else -1 for window in windows])[tracks],
            "HAND": np.array([hand or "all" for hand in hands])[tracks],
            "AMPLITUDE": amplitude,
            "AMPLITUDE_ERR": amplitude * np.sqrt(spread[AMPLITUDE][seen] if AMPLITUDE in spread else 0),
            "PHASE": np.angle(np.exp(1j * gains.values(PHASE)[seen]), deg=True),
            "PHASE_ERR": np.degrees(np.sqrt(spread[PHASE][seen])),
        }
        units = {"TIME": "s", "PHASE": "deg", "PHASE_ERR": "deg"}
        return Table(
            columns, units=units, meta={"GAINSV": TABLE_VERSION, "PHASEREF": self.likelihood.referenced}
        )

    def details(self) -> dict[str, Any]:
        """For the summary. The chief of them are said, too."""
        likelihood, gains, table = self.likelihood, self.likelihood.gains, self.table
        phase, amplitude = _rms(table["PHASE"]), _rms(np.log(table["AMPLITUDE"]))
        note(f"The gains scatter by {phase:.2g}° and {amplitude:.1%}")
        if gains.floor:
            note(f"Errors that no gain explains are {gains.floor:.1%} of the amplitude, and count as noise")
        if not likelihood.referenced:
            warn(
                "The data have no phase reference, so the source's position is lost. "
                "It was put in the middle of the image: only offsets within it have a meaning."
            )
        facts = {
            "shared_by": gains.lattice.sharing.name.lower(),
            "phase_rms_deg": phase,
            "amplitude_rms": amplitude,
            "degrees_of_freedom": gains.measured,
            "floor": gains.floor,
            "position_lost": not likelihood.referenced,
            "flux_within_sites": likelihood.sites.flux if likelihood.sites.longest else None,
            "priors": {
                _NAMES[sign]: {"size": term.prior.size, "seconds": term.prior.timescale}
                for sign, term in gains.terms.items()
            },
            "antennas": gains.lattice.names,
        }
        return {"selfcal": True, "gains": facts} | self._misfits()

    def _misfits(self) -> dict[str, Any]:
        """Against the stated weights, so that neither the floor nor an outlier's factor flatters them."""
        own, gains = self.likelihood, self.likelihood.gains
        model = own.prediction(self.posterior.fitted, own.plain.anchor is not None)
        sums = streamed_sums(own.raw, gains.lattice, stated_weights, own.sites, model)
        power = np.abs(gains.baselines) ** 2 * sums.power
        residual = gains.baselines.conj() * sums.product - power
        closures = {_NAMES[sign]: closure_chi2(residual, power, sign) for sign in (PHASE, AMPLITUDE)}
        if said := [f"{value:.3g} for {name}s" for name, value in closures.items() if value is not None]:
            note(f"Reduced χ² of the closures: {' and '.join(said)}")
        freedom = max(sums.counts.sum() - gains.measured, 1)
        return {
            "reduced_chi2": float(sums.chi2(gains.baselines).sum() / 2 / freedom),
            **{f"closure_{name}_chi2": value for name, value in closures.items()},
        }

    def corrections(self, file: str) -> Corrections:
        return partial(self.likelihood.gains.of_rows, file)

    def added_to(self, result: Result) -> Result:
        return replace(result, plots=result.plots + self._plots(), tables={"gains": self.table})

    def _plots(self) -> tuple[Plot, ...]:
        table, names = self.table, self.likelihood.gains.lattice.names
        hours = np.asarray(table["TIME"] - table["TIME"].min()) / 3600

        def series(name: str, column: str) -> Series:
            rows = np.flatnonzero(table["ANTENNA_NAME"] == printable(name))
            rows = rows[:: len(rows) // _POINTS_AN_ANTENNA + 1]
            return Series(
                name, hours[rows], np.asarray(table[column])[rows], np.asarray(table[f"{column}_ERR"])[rows]
            )

        groups = np.array_split(np.array(names), -(-len(names) // _ANTENNAS_A_PLOT))
        return tuple(
            Plot(
                f"Gain {_NAMES[sign]}s, {group[0]} to {group[-1]}",
                "hours from the start",
                "degrees" if sign == PHASE else "amplitude",
                tuple(series(str(name), _NAMES[sign].upper()) for name in group),
            )
            for sign in sorted(self.likelihood.gains.terms)
            for group in groups
        )


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
