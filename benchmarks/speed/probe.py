"""The command line with clocks around some of its steps: probe.py REPORT.json WORDS...

With --threads 1 the times do not overlap, and can be set against the whole run's.
"""

import json
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from csi_imaging.cli import main
from csi_imaging.io.checkpoint import Checkpoint
from csi_imaging.products import outputs

spent: dict[str, float] = defaultdict(float)


def clock(label: str, owner: object, *names: str) -> None:
    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began = time.perf_counter()
            try:
                return function(*arguments, **options)
            finally:
                spent[label] += time.perf_counter() - began

        return call

    for name in names:
        setattr(owner, name, clocked(getattr(owner, name)))


clock("fft", ducc0.fft, "r2c", "c2r", "c2c")
clock("fft", ducc0.sht, "synthesis", "adjoint_synthesis")
clock("fft", np.fft, "rfft2", "irfft2", "rfftn", "irfftn")
clock("checkpoints", Checkpoint, "save")
clock("outputs", outputs, "write")
clock("pictures", outputs, "_write_pictures")
report = Path(sys.argv.pop(1))
try:
    main()
finally:
    report.write_text(json.dumps(spent))
