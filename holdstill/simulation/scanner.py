"""Lone planes in the virtual scanner. A plane moves in-plane, and only between shots."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, ndimage

from holdstill.data import Calibration, Grid, SliceData, places_in_train
from holdstill.simulation.anatomy import Plane
from holdstill.simulation.body import blended, rigid, to_head
from holdstill.simulation.coils import ReceiveArray, draw_sensitivities
from holdstill.simulation.fast_motion import smooth_step
from holdstill.simulation.noise import Noise
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.receiver import Receiver, fine_axes_mm, on_scan_grid, root_sum_of_squares, to_image
from holdstill.simulation.reference import ReferenceScan
from holdstill.simulation.spins import Physics, draw_head_phase, echo_amplitudes, phase_factor
from holdstill.simulation.splines import sampled

_KEPT, _REMOVED = 1.3, 1.7  # of the scan's highest frequency: what a rotation brings in, and what would alias


@dataclass(frozen=True, eq=False)
class SimulatedSlice:
    """A scan and its truth.

    Attributes
    ----------
    data, still
        The scan, and the same scan with the same noise had the head not moved.
    truth
        (phase, read): the root sum of squares at rest, fully sampled and without noise or echo decay.
    poses
        (shot, 3) as (read_mm, phase_mm, rotation_deg).
    image, maps
        Complex (phase, read), and the coil sensitivities (coil, phase, read). Their product is the coil images at rest.
    """

    data: SliceData
    still: SliceData
    truth: np.ndarray
    poses: np.ndarray
    image: np.ndarray
    maps: np.ndarray


class Scanner:
    """One protocol and one receive array, by default a random one. The first slice sets the level of `noise`."""

    def __init__(self, protocol: Protocol, rng: np.random.Generator, array: ReceiveArray | None = None) -> None:
        self.protocol, self._axes_mm = protocol, fine_axes_mm(protocol.grid)
        phase_mm, read_mm = self._axes_mm
        fine = array(phase_mm, read_mm) if array else draw_sensitivities(protocol.n_coils, phase_mm, read_mm, rng)
        self._receiver = Receiver(protocol.grid, self._axes_mm, fine)
        self._even_receiver = Receiver(protocol.grid, self._axes_mm, np.ones_like(fine[:1]))
        self._sensitivities = on_scan_grid(fine, self._axes_mm, protocol.grid)
        self.noise, self._has_level = Noise.draw(protocol.n_coils, rng), False

    def scan(
        self, plane: Plane, poses: np.ndarray, rng: np.random.Generator, others: Mapping[int, Plane] | None = None
    ) -> SimulatedSlice:
        """Scan `plane` at `poses` (shot, 3). Shots named in `others` see that plane instead, as after a nod."""
        protocol, trains, phase_terms = self.protocol, self.protocol.trains(), draw_head_phase(rng)
        rows, shots = np.concatenate(trains), np.repeat(np.arange(len(trains)), [len(train) for train in trains])
        spline_of = cache(lambda each: _spline(each, protocol.grid))

        @cache
        def view(seen: Plane, *pose: float) -> np.ndarray:
            points_mm = self._points_mm(pose)
            return sampled(*spline_of(seen), points_mm[1:]) * phase_factor(phase_terms, points_mm)

        head = view(plane, 0, 0, 0)
        at_rest = self._receiver.kspace(head)
        lines, still_lines = at_rest[:, rows], at_rest[:, rows]
        for shot, (train, pose) in enumerate(zip(trains, poses, strict=True)):
            if (moved := view((others or {}).get(shot, plane), *pose)) is not head:
                lines[:, shots == shot] = self._receiver.train(moved[None], np.ones((1, len(train))), train)

        if not self._has_level:
            self.noise, self._has_level = self.noise.scaled(protocol.noise_fraction, [still_lines]), True
        amplitudes, echo_gains = echo_amplitudes(protocol, Physics.only(*["echo_decay"] * bool(protocol.echo_decay)))
        twins = [lines, still_lines]
        for each in twins:
            each *= (amplitudes[0] * echo_gains)[places_in_train(shots), None]
        self.noise.add(twins, rng)
        references = self._references(spline_of(plane), rng) if protocol.reference == "separate" else [None, None]
        grid, covariance = protocol.grid, self.noise.covariance
        data, still = (
            SliceData(each, rows, shots, grid, grid, noise_covariance=covariance, calibration=reference)
            for each, reference in zip(twins, references, strict=True)
        )
        image = to_image(self._even_receiver.kspace(head)[0])
        return SimulatedSlice(data, still, root_sum_of_squares(at_rest), poses, image, self._sensitivities)

    def _points_mm(self, pose: tuple[float, ...]) -> np.ndarray:
        """(3, phase, read): the head's points that the pixels show in the pose (read_mm, phase_mm, rotation_deg)."""
        read_mm, phase_mm, rotation_deg = pose
        cosine, sine = np.cos(np.radians(rotation_deg)), np.sin(np.radians(rotation_deg))
        matrix = np.array([[1, 0, 0, 0], [0, cosine, sine, phase_mm], [0, -sine, cosine, read_mm], [0, 0, 0, 1]])
        return blended(to_head(matrix, 0.0)[None, :3], rigid, *self._axes_mm)

    def _references(self, spline: tuple[np.ndarray, list[np.ndarray]], rng: np.random.Generator) -> list[Calibration]:
        """In the in-plane part of the reference scan's own pose, and at rest."""
        reference, rows, twins = ReferenceScan.draw(rng), self.protocol.calibration_rows(), []
        move = reference.move
        for pose in ((move[2, 3], move[1, 3], np.degrees(move[1, 2])), (0, 0, 0)):
            points_mm = self._points_mm(pose)
            twins.append(self._receiver.kspace(reference.image(sampled(*spline, points_mm[1:]), points_mm))[:, rows])
        self.noise.add(twins, rng)
        return [Calibration(lines, rows) for lines in twins]


def _spline(plane: Plane, grid: Grid) -> tuple[np.ndarray, list[np.ndarray]]:
    """A plane's spline coefficients and their axes, without detail that the simulation's pixels cannot hold."""
    kind = np.complex64 if np.iscomplexobj(plane.pixels) else np.float32
    tapers, axes_mm = [], []
    for n, size_mm, scan_mm in zip(plane.pixels.shape, plane.pixel_mm, grid.pixel_mm, strict=True):
        tapers.append(smooth_step((_REMOVED - np.arange(n) / n * scan_mm / size_mm) / (_REMOVED - _KEPT)))
        axes_mm.append((np.arange(n) - n // 2) * size_mm)
    pixels = fft.idctn(fft.dctn(plane.pixels.astype(kind)) * np.outer(*tapers).astype(np.float32))
    return ndimage.spline_filter(pixels, output=kind), axes_mm
