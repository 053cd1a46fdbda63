"""A file may hold several measurements: which is the scan, and which has its noise."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.header import Header
from holdstill.raw.kinds import maybe_image_lines, usual
from holdstill.raw.layout import flag_mask, flagged

Samples = Callable[[np.ndarray], list[np.ndarray]]


@dataclass(frozen=True, eq=False)
class Measurement:
    """One header and its readouts, as a container holds them.

    Attributes
    ----------
    name
        What `--group` calls it: an HDF5 group, or a number from 1.
    xml
        The ISMRMRD header; empty if there is none.
    cut
        Whether the file is known to break off inside it.
    """

    name: str
    xml: bytes
    heads: np.ndarray
    samples: Samples
    cut: bool = False
    notes: tuple[str, ...] = ()

    def header_or_none(self) -> Header | None:
        """A measurement that only lends its noise needs no sound header."""
        try:
            return Header(self.xml)
        except InputError:
            return None


def byte_reader(file: BinaryIO) -> Callable[[int, int], bytearray]:
    """From an offset and a length to those bytes, for several threads at once."""
    turn = threading.Lock()

    def read(offset: int, n_bytes: int) -> bytearray:
        with turn:
            file.seek(offset)
            content = bytearray(file.read(n_bytes))
        if len(content) < n_bytes:
            raise InputError("the file was truncated while it was being read")
        return content

    return read


def choose(measurements: Sequence[Measurement], name: str | None, *, last_wins: bool) -> Measurement:
    """The one that is named, or else the only one with image lines. Raises `InputError` if that leaves a choice."""
    by_name = {each.name: each for each in measurements}
    if name is not None:
        if name.strip("/") not in by_name:
            raise InputError(f"there is no group {name!r}; choose one of {', '.join(by_name)} with --group")
        return by_name[name.strip("/")]
    scans = [each for each in measurements if maybe_image_lines(each.heads).any()]
    if len(scans) > 1:
        scans = [each for each in scans if not ((header := each.header_or_none()) and header.is_prescan)] or scans
    if last_wins or not scans:
        return measurements[-1]
    names = [each.name for each in scans]
    if len(scans) > 1 and "dataset" not in names:
        raise InputError(f"the file holds scans in the groups {', '.join(names)}; choose one with --group")
    return by_name["dataset"] if len(scans) > 1 else scans[0]


def has_noise_for(source: Measurement, scan: Measurement) -> bool:
    """Whether `source` has noise readouts with as many channels as the image lines of `scan`."""
    return bool(len(_noise_for(source, scan)))


def has_better_noise(source: Measurement, scan: Measurement) -> bool:
    """Whether `source` has more samples of the same coils' noise. A Siemens scan has one noise readout of its own."""
    theirs, ours = (each.heads["number_of_samples"][_noise_for(each, scan)].sum() for each in (source, scan))
    names = [set(header.coil_names) for each in (source, scan) if (header := each.header_or_none())]
    other_coils = len(names) == 2 and all(names) and names[0] != names[1]
    return bool(theirs > ours) and not (ours and other_coils)


def is_preparation(measurement: Measurement) -> bool:
    """Whether this is a noise scan or one of the scanner's adjustments, and so gives no images."""
    header = measurement.header_or_none()
    return not maybe_image_lines(measurement.heads).any() or bool(header and header.is_prescan)


def with_noise(scan: Measurement, sources: Sequence[Measurement]) -> Measurement:
    """`scan` with the noise readouts of one of `sources` in place of its own, all of which have noise for it."""
    header, source = Header(scan.xml), sources[-1]
    for each in sources:
        if (own := each.header_or_none()) and own.measurement_id and own.measurement_id == header.noise_id:
            source = each
    taken, kept = _noise_for(source, scan), np.flatnonzero(~flagged(scan.heads, "IS_NOISE_MEASUREMENT"))
    heads = np.concatenate([source.heads[taken], scan.heads[kept]])
    heads["flags"][: len(taken)] = flag_mask("IS_NOISE_MEASUREMENT")
    coils = _coil_order(source.header_or_none(), header, int(heads["active_channels"][0]))

    def samples(indices: np.ndarray) -> list[np.ndarray]:
        indices = np.asarray(indices, int)
        is_noise = indices < len(taken)
        noise = iter(source.samples(taken[indices[is_noise]]))
        rest = iter(scan.samples(kept[indices[~is_noise] - len(taken)]))
        return [next(noise)[coils] if each else next(rest) for each in is_noise]

    return replace(scan, heads=heads, samples=samples)


def _noise_for(source: Measurement, scan: Measurement) -> np.ndarray:
    channels = scan.heads["active_channels"][maybe_image_lines(scan.heads)]
    fitting = source.heads["active_channels"] == (usual(channels) if len(channels) else -1)
    return np.flatnonzero(flagged(source.heads, "IS_NOISE_MEASUREMENT") & fitting)


def _coil_order(noise: Header | None, scan: Header, n_coils: int) -> list[int]:
    """Two measurements may connect the same elements to other channels."""
    theirs, ours = noise.coil_names if noise else [], scan.coil_names
    if len(set(ours)) == n_coils and sorted(theirs) == sorted(ours):
        return [theirs.index(name) for name in ours]
    return list(range(n_coils))
