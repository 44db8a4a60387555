"""Self-calibration in a run: a fit without gains, and a second one with them if its residuals ask for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from csi_imaging.data.radio.visibilities import VisibilitySource
from csi_imaging.data.stokes import polarised_parameters
from csi_imaging.errors import InputError
from csi_imaging.free.posterior import Posterior, Progress
from csi_imaging.instruments.interferometer.array import Interferometer
from csi_imaging.instruments.interferometer.gains.lattice import has_antennas
from csi_imaging.instruments.interferometer.gains.watch import GainsNeeded, OffCentre, WatchedLikelihood
from csi_imaging.instruments.interferometer.likelihood import InterferometerLikelihood
from csi_imaging.io.radio.observations import Input
from csi_imaging.journal import note
from csi_imaging.model.likelihood import Fit, Likelihood
from csi_imaging.model.planes import first_part
from csi_imaging.solver.iteration import Watch
from csi_imaging.workflows.radio.memory import solver_bytes_a_pixel
from csi_imaging.workflows.radio.options import RadioOptions
from csi_imaging.workflows.radio.selfcal.copies import Copies
from csi_imaging.workflows.radio.setup import with_own_grid
from csi_imaging.workflows.run import Run

if TYPE_CHECKING:
    from csi_imaging.workflows.radio.selfcal.findings import Calibration
    from csi_imaging.workflows.radio.selfcal.start import Start

Outcome = TypeVar("Outcome")
Solve = Callable[[Run, Interferometer, Likelihood], Posterior]
_FIRST_ITERATIONS = 3
MODES = ("auto", "off", "phase", "full")


@dataclass
class _Restart(Exception):
    start: "Start"


def _start_type() -> "type[Start]":
    """Sound data never wait for SciPy's import."""
    from csi_imaging.workflows.radio.selfcal.start import Start

    return Start


@dataclass(frozen=True)
class SelfCalibration:
    mode: str
    inputs: list[Input]
    options: RadioOptions
    copies: Copies | None = None
    sources: Sequence[VisibilitySource] = ()
    start: "Start | None" = None
    """None until gains are called for."""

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

    def fit(
        self,
        run: Run,
        array: Interferometer,
        attempt: "Callable[[Run, Interferometer, SelfCalibration], Outcome]",
    ) -> Outcome:
        """Each attempt gets the data as they are calibrated so far.

        Gain errors pass for emission and for a spectrum, so the grid and the index are chosen anew.
        """
        stage = replace(self, sources=array.observation.sources)
        if stored := run.recalled("selfcal-start"):
            start = _start_type().from_arrays(stored, array, self.inputs)
        else:
            try:
                return attempt(run, array, stage)
            except _Restart as restart:
                run.remember("selfcal-start", (start := restart.start).to_arrays())
        note(start.description(self.mode))
        memory = solver_bytes_a_pixel(run.settings.samples, run.threads, 1)
        array = with_own_grid(start.calibrate(array), self.options, start.referenced, memory)
        while True:
            again = run.again("centred" if start.earlier_scale else "selfcal")
            if not start.referenced:  # Free phases can sharpen any knot into a point.
                again.seeks_points &= run.lists_points
            try:
                return attempt(again, start.calibrate(array), replace(stage, start=start))
            except OffCentre as found:
                note("Starting again, with the source in the middle")
                start = replace(start, gains=found.gains, earlier_scale=found.weight_scale)
                run.remember("selfcal-start", start.to_arrays())

    def solve(
        self, run: Run, plain: InterferometerLikelihood, solve: Solve
    ) -> "tuple[Posterior, Calibration | None]":
        if self.start:
            from csi_imaging.workflows.radio.selfcal.findings import Calibration

            posterior = solve(run, plain.array, self.start.likelihood(plain, self.mode != "phase"))
            return posterior, Calibration.of(posterior)
        if not self._is_possible(plain.array):
            return solve(run, plain.array, plain), None
        try:
            return solve(run, plain.array, WatchedLikelihood.over(plain, self.mode != "auto")), None
        except GainsNeeded as need:
            polarised = bool(polarised_parameters(self.options.get("stokes")))
            raise _Restart(_start_type().first(plain.array, need, self.inputs, polarised)) from None

    def delayed(self, watch: Watch) -> Watch:
        """Amplitude errors pass for a faint spectrum. So `watch` sees the start, in which a strong one shows,
        and then nothing until the gains are all there.
        """
        since: list[Progress] = []

        def later(whole: Likelihood, fit: Fit, history: Sequence[Progress]) -> None:
            if not getattr(first_part(whole), "provisional", False):
                since.append(history[-1])
            if since or len(history) <= _FIRST_ITERATIONS:
                watch(whole, fit, since or history)

        return later if self.start else watch

    @property
    def cure(self) -> str:
        """For a misfit that is left."""
        if self.start and self.mode != "phase":
            return ""
        return "; --selfcal full may do better" if self.mode != "off" else "; self-calibration may do better"

    def finish(self, calibration: "Calibration | None") -> dict[str, Any]:
        """Writes the copies, and returns the summary's details."""
        details: dict[str, Any] = calibration.details() if calibration else {"selfcal": False}
        if self.copies:
            self.copies.write(self.sources, calibration.corrections if calibration else None)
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
