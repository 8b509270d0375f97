"""Runs the chain on NumPy or on TensorFlow, and chooses between them."""

import importlib.util
import logging
import os
from pathlib import Path
from typing import Protocol

import numpy as np

from streamdet.arrays import Floats, Ints
from streamdet.errors import InputError
from streamdet.model import Model
from streamdet.networks import chain
from streamdet.networks.classifier import NUMPY, networks_of
from streamdet.networks.pca import Projections

log = logging.getLogger(__name__)

# BLAS copies both matrices before it multiplies them, which pays only from this many rows.
_WORTH_PACKING = 8


class Engine(Protocol):
    name: str
    device: str

    def __call__(
        self, projections: Projections, slots: Ints, lengths: Ints, departure: Floats
    ) -> chain.Verdict: ...


class NumpyEngine:
    name = "numpy"
    device = "cpu"

    def __init__(self, model: Model) -> None:
        self._networks, self._typical_ppm = networks_of(model), model.typical_ppm.astype(np.float32)

    def __call__(
        self, projections: Projections, slots: Ints, lengths: Ints, departure: Floats
    ) -> chain.Verdict:
        scores = np.zeros((len(departure), projections.to_outputs.shape[1]), np.float32)
        start, one_by_one = 0, (departure[:, None], scores[:, None])
        for slot, length in zip(slots.tolist(), lengths.tolist(), strict=True):
            components, stop = projections.components[slot], start + length
            given, found = one_by_one if length < _WORTH_PACKING else (departure, scores)
            np.matmul(given[start:stop], components.T, found[start:stop, ..., : len(components)])
            start = stop
        each = slice(slot, slot + 1) if len(slots) == 1 else slots.repeat(lengths)
        rows = chain.Rows(*(getattr(projections, name)[each] for name in chain.Rows._fields))
        energy = NUMPY.energy(departure)
        return chain.conclude(NUMPY, self._networks, self._typical_ppm, rows, scores, energy)


class Backend:
    """An engine, with NumPy to fall back on should it fail."""

    def __init__(self, model: Model, engine: Engine) -> None:
        self._model = model
        self._engine = engine
        self.fell_back = False

    @property
    def name(self) -> str:
        return self._engine.name

    @property
    def device(self) -> str:
        return self._engine.device

    def run(
        self, projections: Projections, slots: Ints, lengths: Ints, departure: Floats
    ) -> chain.Verdict:
        """The whole chain. `departure` holds `lengths` float32 rows for each of `slots` in turn."""
        try:
            return self._engine(projections, slots, lengths, departure)
        except Exception as error:
            if isinstance(self._engine, NumpyEngine):
                raise
            self.fall_back(f"{self.name} failed on {self.device}", error)
            return self._engine(projections, slots, lengths, departure)

    def fall_back(self, what: str, error: Exception) -> None:
        cause = str(error).strip().partition("\n")[0]
        log.error("%s (%s); carrying on with NumPy on the CPU", what, cause)
        self._engine = NumpyEngine(self._model)
        self.fell_back = True


def open_backend(model: Model, choice: str = "auto") -> Backend:
    """The chosen back end, warmed up. `auto` takes TensorFlow only for the sake of a GPU."""
    if choice not in ("auto", "numpy", "tensorflow"):
        raise InputError(f"no back end '{choice}': choose auto, numpy or tensorflow")
    installed = choice != "numpy" and importlib.util.find_spec("tensorflow") is not None
    if choice == "tensorflow" and not installed:
        raise InputError(
            "TensorFlow is not installed: install streamdet with its `tensorflow` or `gpu` extra,"
            " or use --backend numpy"
        )
    backend, why = Backend(model, NumpyEngine(model)), "as asked"
    if choice == "auto" and not _may_have_gpu():
        why = "there is no GPU"
    elif choice == "auto" and not installed:
        why = "the GPU needs the `gpu` extra"
    elif choice != "numpy":
        from streamdet.networks.graph import GraphEngine, gpu_count

        try:
            if choice == "tensorflow" or gpu_count():
                backend = Backend(model, GraphEngine(model))
            if choice == "auto":
                why = "there is a GPU" if gpu_count() else "TensorFlow cannot use the GPU"
        except Exception as error:
            backend.fall_back("TensorFlow did not start", error)
            why = "TensorFlow did not start"
    log.info("back end: %s on %s (%s)", backend.name, backend.device, why)
    return backend


def _may_have_gpu() -> bool:
    """Asks the driver's device files: asking TensorFlow would cost seconds and most of a GB."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    nodes = ("nvidiactl", "dxg", "kfd", "nvhost-gpu")
    return not hidden and any(Path("/dev", node).exists() for node in nodes)
