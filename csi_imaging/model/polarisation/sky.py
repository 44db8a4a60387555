"""A sky whose polarisation follows its total intensity, and never exceeds it."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.model.sky import Field, SkyModel
from csi_imaging.model.spectral_index import PowerLaw

ROTATION = "rotation"
_PRIORS = {
    "Q": Field("Q", mean_std=0.3, std=0.1),
    "U": Field("U", mean_std=0.3, std=0.1),
    "V": Field("V", mean_std=0.1, std=0.02),
}
Fractions = tuple[Array, dict[str, Array]]
"""A row for each parameter, and the derivatives of those by each field."""


@dataclass(frozen=True)
class Rotation:
    """Faraday rotation, as a field in radians: Q + iU turns by the field times a lever.

    The lever is λ² less its mean over the data, in units of its rms. So the data measure the angle and the
    rotation independently, and a step of the field means the same in every band.
    """

    spread: float
    """A guess at the field's size."""
    reference: float
    """The lever of the frequency that is reported."""
    unit: float
    zero: float
    """The rotation measure is `zero` + `unit` × the field."""


@dataclass(frozen=True, eq=False)
class PolarisedSky(SkyModel):
    """(Q, U, V) = I p / √(1 + |p|²), for a field p of each."""

    parameters: str
    """Those beside I."""
    planes: str
    """The parameter of each plane."""
    spectrum: PowerLaw | None = None
    """Of I, at the frequency of each plane."""
    rotation: Rotation | None = None
    levers: Array = field(default_factory=lambda: np.zeros(0))
    """Of each plane, if there is a rotation."""

    @property
    def fields(self) -> tuple[Field, ...]:  # type: ignore[override]
        own = [_PRIORS[name] for name in self.parameters]
        if self.rotation:
            own.append(Field(ROTATION, mean_std=2 * self.rotation.spread, std=self.rotation.spread))
        return *(self.spectrum.fields if self.spectrum else ()), *own

    def fractions(self, values: Mapping[str, Array]) -> Fractions:
        """Q, U and V over I, at the frequency that is reported."""
        return self._turned(self._bounded(values), values, self.rotation.reference if self.rotation else 0.0)

    def _bounded(self, values: Mapping[str, Array]) -> Fractions:
        free = np.array([values[name] for name in self.parameters])
        shrink = 1 / np.sqrt(1 + np.sum(free**2, axis=0))
        fractions, slopes = free * shrink, {}
        for row, name in enumerate(self.parameters):
            slopes[name] = fractions * (-shrink * fractions[row])
            slopes[name][row] += shrink
        return fractions, slopes

    def _turned(self, unturned: Fractions, values: Mapping[str, Array], lever: float) -> Fractions:
        if self.rotation is None:
            return unturned
        cosine, sine = np.cos(lever * values[ROTATION]), np.sin(lever * values[ROTATION])

        def turn(rows: Array) -> Array:
            return np.array([cosine * rows[0] - sine * rows[1], sine * rows[0] + cosine * rows[1], *rows[2:]])

        fractions = turn(unturned[0])
        along = lever * np.array([-fractions[1], fractions[0], *np.zeros_like(fractions[2:])])
        return fractions, {name: turn(rows) for name, rows in unturned[1].items()} | {ROTATION: along}

    def factors(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]]:
        unturned, shape = self._bounded(values), (len(self.planes), *values["Q"].shape)
        names = [*self.parameters, *[ROTATION] * bool(self.rotation)]
        factors, derivatives = np.ones(shape), {name: np.zeros(shape) for name in names}
        levers = self.levers if self.rotation else np.zeros(len(self.planes))
        rows = np.array([self.parameters.find(name) for name in self.planes])
        for lever in np.unique(levers[rows >= 0]):
            fractions, slopes = self._turned(unturned, values, lever)
            for plane in np.flatnonzero((levers == lever) & (rows >= 0)):
                factors[plane] = fractions[rows[plane]]
                for name in names:
                    derivatives[name][plane] = slopes[name][rows[plane]]
        if self.spectrum is None:
            return factors, derivatives
        spectral, by_index = self.spectrum.factors(values)
        for each in derivatives.values():
            each *= spectral
        return factors * spectral, derivatives | {name: factors * each for name, each in by_index.items()}

    def reported(self, values: Mapping[str, Array]) -> tuple[Array, Mapping[str, Array]] | None:
        if self.spectrum is None:
            return None
        logarithm, slopes = self.spectrum.reported(values)
        return logarithm, {each.name: np.zeros(()) for each in self.fields} | dict(slopes)
