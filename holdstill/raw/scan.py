"""A raw scan, whether it lies in a file or came over a socket."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.formats import Format, format_of
from holdstill.raw.hdf5 import open_hdf5
from holdstill.raw.header import Header
from holdstill.raw.kinds import maybe_image_lines, usual
from holdstill.raw.layout import flagged
from holdstill.raw.measurements import Measurement, choose, has_better_noise, has_noise_for, is_preparation, with_noise
from holdstill.raw.stream import open_stream
from holdstill.raw.twix import open_twix
from holdstill.spelling import counted


@dataclass(frozen=True, eq=False)
class RawScan:
    """The header, every readout's record, and the samples on demand.

    Attributes
    ----------
    heads
        (readout,) of `ACQUISITION_HEAD`, in the order of arrival.
    samples
        From indices into `heads` to complex64 arrays (coil, sample), as the vendor stores them. These are what is
        saved or sent on; whatever computes with them takes `signals`.
    cut, notes
        Whether the file is known to break off, and what else reading it showed.
    """

    header: Header
    heads: np.ndarray
    samples: Callable[[np.ndarray], list[np.ndarray]]
    cut: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def in_memory(cls, header: Header, heads: np.ndarray, samples: Sequence[np.ndarray]) -> RawScan:
        return cls(header, heads, lambda indices: [samples[index] for index in indices])

    def as_measurement(self) -> Measurement:
        return Measurement("", self.header.content, self.heads, self.samples, self.cut, self.notes)

    def with_noise_of(self, lender: Measurement) -> RawScan:
        """With the lender's noise readouts in place of its own, if they are better."""
        if not has_better_noise(lender, own := self.as_measurement()):
            return self
        lent = with_noise(own, [lender])
        return replace(self, heads=lent.heads, samples=lent.samples)

    def signals(self, indices: np.ndarray) -> list[np.ndarray]:
        """The samples with the sign that puts the inverse transform's pixels along `read_dir` and `phase_dir`."""
        samples = self.samples(indices)
        # Siemens' directions hold for a forward transform. Without this its images are turned by 180 degrees.
        return [each.conj() for each in samples] if self.header.vendor == "siemens" else samples


@contextmanager
def open_scan(path: Path, group: str | None = None, noise: Path | None = None) -> Iterator[RawScan]:
    """Open an ISMRMRD file, an MRD stream or a twix file read-only. Raises `InputError` with the cause for others.

    `group` chooses among several measurements. The noise readouts of the file `noise` take the place of the scan's.
    """
    with ExitStack() as files:
        kind = format_of(path)
        measurements = files.enter_context(_open(path, kind, group))
        chosen = choose(measurements, group, last_wins=kind == Format.TWIX)
        if not chosen.xml:
            raise InputError(f"{path} has readouts but no ISMRMRD header")
        header = Header(chosen.xml)
        if noise is not None and maybe_image_lines(chosen.heads).any():
            offered = files.enter_context(_open(noise, format_of(noise), None))
            chosen = with_noise(chosen, _noise_sources(offered, chosen, noise))
        else:
            # Another scan's noise may be another patient's, so only a measurement made for the purpose lends it.
            lenders = [each for each in measurements if is_preparation(each) and has_better_noise(each, chosen)]
            earlier = [each for each in lenders if measurements.index(each) < measurements.index(chosen)]
            chosen = with_noise(chosen, [*lenders, *earlier]) if lenders else chosen
        yield RawScan(header, chosen.heads, chosen.samples, chosen.cut, chosen.notes)


def _open(path: Path, kind: Format, group: str | None) -> AbstractContextManager[list[Measurement]]:
    if kind in (Format.ISMRMRD, Format.DAMAGED_HDF5, Format.OTHER_HDF5):
        return open_hdf5(path, group)
    if kind in (Format.STREAM, Format.TWIX):
        return open_stream(path) if kind == Format.STREAM else open_twix(path)
    raise InputError(f"{path} is {kind.value}")


def _noise_sources(offered: list[Measurement], scan: Measurement, path: Path) -> list[Measurement]:
    if fitting := [each for each in offered if has_noise_for(each, scan)]:
        return fitting
    found = np.concatenate(
        [each.heads["active_channels"][flagged(each.heads, "IS_NOISE_MEASUREMENT")] for each in offered]
    )
    if not len(found):
        raise InputError(f"the noise file {path} has no readouts that are flagged as noise")
    wanted = usual(scan.heads["active_channels"][maybe_image_lines(scan.heads)])
    raise InputError(f"the noise in {path} has {counted(usual(found), 'channel')}, and the scan has {wanted}")
