"""Run the method with one set of settings, on their device and with their weights."""

from __future__ import annotations

import contextlib
import copy
import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from pydantic import ValidationError

from holdstill.data import Grid, SliceData, SliceResult, estimation_obstacle
from holdstill.errors import InputError, first_line
from holdstill.model.batches import Spread, in_turn
from holdstill.model.coil_faults import with_coils_mended
from holdstill.model.whitening import virtual_coils
from holdstill.pipeline import method
from holdstill.pipeline.device import choose_device
from holdstill.pipeline.early import Early, Live, Whitened
from holdstill.pipeline.method import Means
from holdstill.pipeline.progress import Tell, tell_nobody
from holdstill.pipeline.uncorrected import Slice, arc
from holdstill.quality.estimate import Calibration, default_calibration
from holdstill.raw.stacks import StackPlan
from holdstill.recon.denoisers import Denoiser, by_network, by_total_variation
from holdstill.recon.networks.hybrid import HybridNetwork
from holdstill.recon.networks.paper import PaperNetwork
from holdstill.recon.networks.weights import (
    SHIPPED_PAPER_GRID,
    SHIPPED_PAPER_WEIGHTS,
    SHIPPED_WEIGHTS,
    Network,
    load_network,
    stored_calibration,
)
from holdstill.settings import Settings
from holdstill.spelling import counted

_CPU = torch.device("cpu")
_log = logging.getLogger(__name__)
_Outcome = TypeVar("_Outcome")


class Corrector:
    """Holds the settings, the device and warm weights. Several threads may use one at once."""

    def __init__(self, settings: Settings) -> None:
        self.settings, (self.device, self.device_note) = settings, choose_device(settings.device)
        self._crowded, self._turn = threading.Event(), threading.Lock()
        network = _load_network(settings)
        self._networks, self._calibration = {_CPU: network} if network else {}, _load_calibration(settings)

    def with_settings(self, settings: Settings) -> Corrector:
        """A corrector for other settings, which keeps the warm weights if they serve."""
        if settings.method != self.settings.method:
            return Corrector(settings.model_copy(update={"weights": None}))
        other = copy.copy(self)
        other.settings = settings
        return other

    def check(self, n_coils: int, shots: np.ndarray | None, grid: Grid) -> None:
        """Raise `InputError` if the weights were made for another kind of scan."""
        network = self._networks.get(_CPU)
        if isinstance(network, PaperNetwork) and shots is not None:
            config, n_shots = network.config, int(shots.max()) + 1
            own = config.n_coils, config.n_shots, SHIPPED_PAPER_GRID
            if not self.settings.weights and (n_coils, n_shots, grid) != own:
                raise InputError(
                    "method paper needs weights trained for your coil: give --weights, from holdstill-train. "
                    "Its own are only for scans from holdstill simulate --preset paper-small"
                )
            if (n_coils, n_shots) != (config.n_coils, config.n_shots):
                raise InputError(
                    f"the weights are for {config.n_coils} coils and {config.n_shots} shots, "
                    f"and the scan has {counted(n_coils, 'coil')} and {counted(n_shots, 'shot')}"
                )

    def arc(self, data: SliceData) -> Slice:
        """The slice with its uncorrected image, and with any reason why it cannot be corrected.

        ARC is many small steps of differing sizes, which the CPU's cores do better than a GPU.
        """
        with torch.no_grad():
            scanned = arc(data, self.settings)
        n_live = int(data.lines.any((1, 2)).sum())
        obstacle = estimation_obstacle(data.shots, n_live, data.grid) if n_live else "the slice holds only zeros"
        # Only the paper's network needs the file's own coils again.
        kept = scanned.data if self.settings.method == "paper" else replace(scanned.data, lines=data.lines[:0].copy())
        return replace(scanned, data=kept, obstacle=obstacle)

    def zero_filled(self, data: SliceData) -> Slice:
        """For when even ARC cannot be had."""
        return arc(data, self.settings, fill=False)

    @property
    def solves_stacks(self) -> bool:
        return self.settings.method in ("hybrid", "physics") and not self.settings.slice_by_slice

    def correct(self, scanned: Slice) -> SliceResult:
        """Estimate one slice's in-plane motion, and judge the result."""
        return self.correct_echoes([scanned])[0]

    def correct_echoes(self, echoes: Sequence[Slice]) -> list[SliceResult]:
        """The same for a slice's echoes of the same trains."""
        if self.settings.method == "arc":
            return [each.uncorrected(each.obstacle or "method arc does not correct") for each in echoes]
        if faulty := next((each for each in echoes if each.obstacle), None):
            cause = f"in echo {echoes.index(faulty) + 1}, {faulty.obstacle}"
            return [each.uncorrected(each.obstacle or cause) for each in echoes]
        return self._timed(lambda device: self._correct(echoes, device))

    def correct_stack(
        self,
        echoes: Sequence[Sequence[Slice]],
        plans: Sequence[StackPlan],
        spread_on: Callable[[torch.device], Spread],
        tell: Tell = tell_nobody,
        live: Live | None = None,
    ) -> list[SliceResult]:
        """Solve slices without obstacles as one head, echo after echo. Each is given an equal share of the time."""

        def work(device: torch.device) -> list[SliceResult]:
            results = method.correct_stack(echoes, plans, self.means(device, spread_on(device)), tell, live)
            return [each for echo in results for each in echo]

        return self._timed(work)

    def means(self, device: torch.device, spread: Spread = in_turn) -> Means:
        """What the method works with on this device."""
        return Means(self._denoiser(device), self._calibration, self.settings, device, spread)

    def estimate_early(
        self,
        slices: Sequence[SliceData],
        plan: StackPlan,
        spread_on: Callable[[torch.device], Spread],
        last: Early | None,
    ) -> Early:
        """The coarse motion of a stack whose last trains are still to come."""

        def whitened(data: SliceData) -> Whitened:
            data = with_coils_mended(data)
            return replace(data, lines=data.lines[:0].copy()), virtual_coils(data, self.settings.virtual_coils, _CPU)

        pairs = spread_on(_CPU)(whitened, slices)
        early, _ = self._with_fallback(lambda on: method.estimate_early(pairs, plan, on, spread_on(on), last))
        return early

    def _timed(self, work: Callable[[torch.device], list[SliceResult]]) -> list[SliceResult]:
        started = time.perf_counter()
        results, remark = self._with_fallback(work)
        seconds = (time.perf_counter() - started) / len(results)
        return [replace(each.remarked(remark), seconds=seconds) for each in results]

    def _with_fallback(self, work: Callable[[torch.device], _Outcome]) -> tuple[_Outcome, str]:
        """After a failure on the GPU, work takes it in turn; what fails there alone goes to the CPU, with a remark.

        cuFFT, cuBLAS and NVRTC report even a lack of memory as a plain `RuntimeError`, so every failure counts.
        """
        with torch.no_grad():
            cause = ""
            for alone in () if self.device == _CPU else (True,) if self._crowded.is_set() else (False, True):
                try:
                    with self._turn if alone else contextlib.nullcontext():
                        return work(self.device), ""
                except (RuntimeError, OSError, FloatingPointError) as error:
                    full = isinstance(error, torch.cuda.OutOfMemoryError)
                    cause = "the GPU was full" if full else f"the GPU failed ({first_line(error)})"
                _log.warning("%s; %s", cause, "using the CPU" if alone else "one slice or stack at a time")
                self._crowded.set()
                with contextlib.suppress(RuntimeError):  # after some failures every call to CUDA fails
                    torch.cuda.empty_cache()
            return work(_CPU), cause and f"{cause}, so the CPU did this"

    def _correct(self, echoes: Sequence[Slice], device: torch.device) -> list[SliceResult]:
        if not isinstance(network := self._network_on(device), PaperNetwork):
            return method.correct_slice(echoes, self.means(device))
        self.check(len(echoes[0].data.lines), echoes[0].data.shots, echoes[0].data.grid)
        return [method.correct_as_published(each, network, self.settings, device) for each in echoes]

    def _network_on(self, device: torch.device) -> Network | None:
        """It moves there on first use, so that a failure to do so falls back like any other."""
        if self._networks and device not in self._networks:
            self._networks[device] = copy.deepcopy(self._networks[_CPU]).to(device)
        return self._networks.get(device)

    def _denoiser(self, device: torch.device) -> Denoiser:
        network = self._network_on(device)
        return (
            by_network(network) if isinstance(network, HybridNetwork) else by_total_variation(self.settings.tv_weight)
        )


def _load_network(settings: Settings) -> Network | None:
    if shipped := {"hybrid": SHIPPED_WEIGHTS, "paper": SHIPPED_PAPER_WEIGHTS}.get(settings.method):
        return load_network(settings.weights or shipped, settings.method)
    if settings.weights:
        raise InputError(f"method {settings.method} uses no weights; leave out the setting weights")
    return None


def _load_calibration(settings: Settings) -> Calibration:
    path = settings.weights or SHIPPED_WEIGHTS
    stored = stored_calibration(path) if settings.method == "hybrid" else None
    try:
        return default_calibration() if stored is None else Calibration.model_validate(stored)
    except ValidationError as error:
        raise InputError(f"the calibration in {path} cannot be used: {error.errors()[0]['msg']}") from None
