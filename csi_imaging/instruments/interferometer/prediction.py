"""A sky's visibilities, batch by batch."""

from dataclasses import dataclass, replace

import numpy as np

from csi_imaging.arrays import Array
from csi_imaging.data.radio.record_store import RecordStore
from csi_imaging.instruments.interferometer.array import Batch, Interferometer
from csi_imaging.instruments.interferometer.fourier import ACCURACY


@dataclass(frozen=True, eq=False)
class _Predicted:
    values: Array


@dataclass(frozen=True, eq=False)
class Prediction:
    """It serves the batches of any array that differs from its own only in values and weights."""

    array: Interferometer
    sky: Array
    w_term: bool
    accuracy: float = ACCURACY
    _store: RecordStore[_Predicted] | None = None

    def kept(self) -> "Prediction":
        """For several passes. Only the first makes transforms, as far as there is room for their values."""
        return replace(self, _store=RecordStore())

    def without_w_term(self) -> "Prediction":
        return replace(self, w_term=False).kept() if self.w_term else self

    def __call__(self, batch: Batch) -> Array:
        if self._store is not None and (stored := self._store.get(batch.start)):
            return stored[0].values
        if not self.sky.any():
            return np.zeros(len(batch.samples), complex)
        values = self.array.predict(batch, self.sky, self.w_term, self.accuracy)
        if self._store is not None:
            self._store.put(batch.start, [_Predicted(values)])
        return values
