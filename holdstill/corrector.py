"""Turn one slice's lines into its images."""

from __future__ import annotations

import contextlib
import copy
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from holdstill.data import SliceData, SliceResult, search_obstacle
from holdstill.device import choose_device
from holdstill.errors import InputError
from holdstill.networks.paper import PaperNetwork
from holdstill.networks.weights import SHIPPED_WEIGHTS, Network, load_network
from holdstill.physics import arc
from holdstill.physics.coils import virtual_coils
from holdstill.physics.fourier import regrid, root_sum_of_squares, to_kspace
from holdstill.search import paper
from holdstill.search.mending import by_network, by_total_variation
from holdstill.search.pipeline import search
from holdstill.search.problem import Problem
from holdstill.settings import Settings

_ARC_COILS = 16
_CPU = torch.device("cpu")
_log = logging.getLogger(__name__)
_Outcome = TypeVar("_Outcome")


class Corrector:
    """Holds the settings, the device and warm weights. Several threads may use one at once."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.device = settings, choose_device(settings.device)
        self._crowded, self._turn = threading.Event(), threading.Lock()
        network = _load_network(settings)
        self._networks = (
            {device: copy.deepcopy(network).to(device) for device in {self.device, _CPU}} if network else {}
        )

    def with_settings(self, settings: Settings) -> Corrector:
        """A corrector for other settings, which keeps the warm weights if they serve."""
        if settings.method != self.settings.method:
            return Corrector(settings.model_copy(update={"weights": None}))
        other = copy.copy(self)
        other.settings = settings
        return other

    def check(self, n_coils: int, shots: np.ndarray | None) -> None:
        """Raise `InputError` if the weights were made for another kind of scan."""
        network = self._networks.get(_CPU)
        if isinstance(network, PaperNetwork) and shots is not None:
            config, n_shots = network.config, int(shots.max()) + 1
            if (n_coils, n_shots) != (config.n_coils, config.n_shots):
                raise InputError(
                    f"the weights are for {config.n_coils} coils and {config.n_shots} shots, "
                    f"and the scan has {n_coils} coils and {n_shots} shots"
                )

    def arc(self, data: SliceData) -> np.ndarray:
        """The uncorrected image: float32 (phase, read) on the output grid."""
        return self._with_fallback(lambda device: _combined(data, device, fill=True))[0]

    def zero_filled(self, data: SliceData) -> np.ndarray:
        """The image when even ARC cannot be had."""
        return _combined(data, _CPU, fill=False)

    def correct(self, data: SliceData, arc_image: np.ndarray) -> SliceResult:
        """Search for the poses, and judge the result."""
        started = time.perf_counter()
        result, fell_back = self._with_fallback(lambda device: self._correct(data, arc_image, device))
        if fell_back:
            result = replace(
                result, reason="; ".join(filter(None, (result.reason, "the GPU was full, so the CPU did this")))
            )
        return replace(result, seconds=time.perf_counter() - started)

    def _with_fallback(self, work: Callable[[torch.device], _Outcome]) -> tuple[_Outcome, bool]:
        """When the GPU is full, slices take it in turn from then on; one that does not fit alone goes to the CPU."""
        with torch.no_grad():
            for alone in (True,) if self._crowded.is_set() else (False, True):
                try:
                    with self._turn if alone else contextlib.nullcontext():
                        return work(self.device), False
                except torch.cuda.OutOfMemoryError:
                    _log.warning("the GPU is out of memory; %s", "using the CPU" if alone else "one slice at a time")
                self._crowded.set()
                torch.cuda.empty_cache()
            return work(_CPU), True

    def _correct(self, data: SliceData, arc_image: np.ndarray, device: torch.device) -> SliceResult:
        settings = self.settings
        if settings.method == "arc":
            return SliceResult("uncorrected", "method arc does not correct", arc_image, arc_image)
        n_live = int(data.lines.any((1, 2)).sum())
        if obstacle := search_obstacle(data.shots, n_live, data.grid) if n_live else "the slice holds only zeros":
            return SliceResult("uncorrected", obstacle, arc_image, arc_image)

        network, image = self._networks.get(device), arc_image
        if isinstance(network, PaperNetwork):
            self.check(len(data.lines), data.shots)
            limit = settings.reject_fraction or paper.REJECT_FRACTION
            finding = paper.search(network, data, settings.virtual_coils, limit, device)
            if finding.image is not None:
                image = root_sum_of_squares(regrid(finding.image, data.grid, data.output)).cpu().numpy()
        else:
            coils = virtual_coils(data, settings.virtual_coils, device)
            mend = by_network(network) if network else by_total_variation(settings.tv_weight)
            finding = search(Problem(data, coils), mend, settings)
            if finding.image is not None:
                magnitude = regrid(to_kspace(finding.image), data.grid, data.output).abs()
                image = (magnitude.double() * coils.unit).float().cpu().numpy()
        return SliceResult(finding.status, finding.reason, image, arc_image, finding.shots, finding.residual_fraction)


def _load_network(settings: Settings) -> Network | None:
    if settings.method == "paper" and not settings.weights:
        raise InputError("method paper needs weights trained for your coil: give --weights, from holdstill-train")
    if settings.method in ("hybrid", "paper"):
        return load_network(settings.weights or SHIPPED_WEIGHTS, settings.method)
    if settings.weights:
        raise InputError(f"method {settings.method} uses no weights; leave out the setting weights")
    return None


def _combined(data: SliceData, device: torch.device, *, fill: bool) -> np.ndarray:
    coils, n_rows = virtual_coils(data, _ARC_COILS, device), data.grid.matrix[0]
    kspace: Tensor = (
        arc.fill(coils.lines, coils.rows, n_rows, 1.0, coils.calibration)
        if fill
        else arc.average_rows(coils.lines, coils.rows, n_rows)[0]
    )
    squares = root_sum_of_squares(regrid(kspace, data.grid, data.output)).square()
    # Every coil adds its noise to a sum of squares, which lifts dark tissue. The measured rows' share of that is known.
    floor = (len(kspace) - 1) * float((1 / np.unique(data.rows, return_counts=True)[1]).sum()) / n_rows
    magnitude = torch.maximum(squares - floor, squares / 2).sqrt()
    return coils.to_raw_units(magnitude, _ARC_COILS, data.grid, data.output)
