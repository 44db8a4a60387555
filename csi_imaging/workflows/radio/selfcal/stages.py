"""Self-calibration in a run: a fit without gains, and a second one with them if its residuals ask for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from csi_imaging.arrays import Array
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains.lattice import has_antennas
from csi_imaging.instruments.interferometer.gains.watch import GainsNeeded, WatchedLikelihood
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.io.radio.observations import Input
from csi_imaging.model.likelihood import Likelihood
from csi_imaging.workflows.radio.options import RadioOptions
from csi_imaging.workflows.radio.selfcal.copies import Copies
from csi_imaging.workflows.run import Run

if TYPE_CHECKING:
    from csi_imaging.workflows.radio.selfcal.findings import Calibration

Solve = Callable[[Run, Interferometer, Likelihood], Posterior]
MODES = ("auto", "off", "phase", "full")


@dataclass(frozen=True)
class SelfCalibration:
    mode: str
    inputs: list[Input]
    options: RadioOptions
    copies: Copies | None = None

    @classmethod
    def of(
        cls, inputs: list[Input], options: RadioOptions, cube: bool, copies: Copies | None
    ) -> "SelfCalibration":
        mode = options.get("selfcal") or "auto"
        if mode not in MODES:
            raise InputError(f"--selfcal cannot be {mode!r}", "Give auto, off, phase or full")
        if cube and (mode in ("phase", "full") or copies):
            raise InputError(
                "A cube's planes are not self-calibrated one by one",
                "Image the whole band with --write-calibrated, and make the cube from that copy",
            )
        if copies and mode == "off":
            raise InputError("--write-calibrated has no gains to apply", "Leave out --selfcal off")
        # Cubes go to a cluster's workers with their plan, which the progress display could not.
        return cls("off", [], {}) if cube else cls(mode, inputs, options, copies)

    def solve(
        self, run: Run, plain: InterferometerLikelihood, solve: Solve
    ) -> "tuple[Posterior, Calibration | None]":
        if not self._is_possible(plain.array):
            return solve(run, plain.array, plain), None
        finished: list[Posterior] = []

        def watch() -> dict[str, Array]:
            try:
                finished.append(solve(run, plain.array, WatchedLikelihood.over(plain, self.mode != "auto")))
            except GainsNeeded as need:
                return need.to_arrays()
            return {}

        # A resumed run goes straight to the second fit, if the first had called for one.
        if not (need := run.cached("watched", watch)):
            if not finished:
                watch()
            return finished[0], None

        # Sound data never wait for SciPy's import.
        from csi_imaging.workflows.radio.selfcal.findings import Calibration
        from csi_imaging.workflows.radio.selfcal.start import self_calibrated

        likelihood = self_calibrated(plain, GainsNeeded.from_arrays(need), self.inputs, self.options)
        posterior = solve(run.again("selfcal"), likelihood.raw, likelihood)
        return posterior, Calibration.of(posterior)

    def finish(self, raw: Interferometer, calibration: "Calibration | None") -> dict[str, Any]:
        """Writes the copies, and returns the summary's details."""
        details: dict[str, Any] = calibration.details() if calibration else {"selfcal": False}
        if self.copies:
            self.copies.write(raw.observation.sources, calibration.corrections if calibration else None)
            details["calibrated_copies"] = list(map(str, self.copies.targets))
        return details

    def _is_possible(self, array: Interferometer) -> bool:
        if self.mode == "off":
            return False
        possible = has_antennas(array.observation)
        if not possible and self.mode != "auto":
            raise InputError(
                "Self-calibration needs each visibility's time and antennas, and these data lack them",
                "Give them, or leave out --selfcal",
            )
        return possible
