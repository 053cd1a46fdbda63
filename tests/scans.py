"""A small moving scan, and a form of it that tests can edit."""

import copy
import functools
import re
import struct
from dataclasses import dataclass

import numpy as np

from holdstill.data import Grid
from holdstill.export.raw_file import save_scan
from holdstill.raw.assembly import assemble
from holdstill.raw.header import Header
from holdstill.raw.layout import flag_mask, flagged, ismrmrd
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import RawScan, open_scan
from holdstill.settings import Settings
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.study import simulate_scan

SMALL = Protocol(Grid((64, 80), (208.0, 240.0)), 10, 2, 24, 4, "interleaved", 0.002)


@dataclass
class Editable:
    xml: str
    heads: np.ndarray
    samples: list

    @property
    def lines(self):
        """Indices of everything but the noise scan."""
        return np.flatnonzero(~flagged(self.heads, "IS_NOISE_MEASUREMENT"))

    @property
    def idx(self):
        return self.heads["idx"]

    def replace(self, pattern, text, count=1):
        self.xml, n_found = re.subn(pattern, text, self.xml, count=count, flags=re.DOTALL)
        assert n_found, pattern

    def limits(self, minimum, maximum, centre, name="kspace_encoding_step_1"):
        entry = f"<{name}><minimum>{minimum}</minimum><maximum>{maximum}</maximum><center>{centre}</center></{name}>"
        self.xml = re.sub(f"<{name}><minimum>.*?</{name}>", "", self.xml)
        self.replace("</encodingLimits>", f"{entry}</encodingLimits>")

    def space(self, name, matrix, fov_mm):
        """Sizes as (phase, read)."""
        self.replace(
            f"<{name}>.*?</{name}>",
            f"<{name}><matrixSize><x>{matrix[1]}</x><y>{matrix[0]}</y><z>1</z></matrixSize>"
            f"<fieldOfView_mm><x>{fov_mm[1]}</x><y>{fov_mm[0]}</y><z>4</z></fieldOfView_mm></{name}>",
        )

    def keep(self, indices):
        indices = np.arange(len(self.heads))[indices]
        self.heads, self.samples = self.heads[indices], [self.samples[index] for index in indices]

    def insert(self, place, heads, samples, *flags):
        heads = heads.copy()
        heads["flags"] = flag_mask(*flags)
        self.heads = np.concatenate([self.heads[:place], heads, self.heads[place:]])
        self.samples[place:place] = samples

    def map_lines(self, change):
        for index in self.lines:
            self.samples[index] = change(self.samples[index])

    def as_siemens(self, name="SIEMENS"):
        """With that vendor's name, and its Fourier sign."""
        self.replace("Holdstill simulator", name)
        self.samples = [each.conj() for each in self.samples]

    def scan(self):
        heads = self.heads.copy()
        for head, samples in zip(heads, self.samples, strict=True):
            head["active_channels"], head["number_of_samples"] = samples.shape
        samples = [np.ascontiguousarray(each, np.complex64) for each in self.samples]
        return RawScan.in_memory(Header(self.xml.encode()), heads, samples)

    def plan(self, **settings):
        return plan_scan(self.scan(), Settings(**settings))

    def first(self, **settings):
        """The first image's `SliceData`."""
        plan = self.plan(**settings)
        return assemble(plan, plan.images[0])[0]

    def stream(self):
        """The bytes of an MRD stream, serialised by the ismrmrd package."""
        scan, parts = self.scan(), []
        for head, samples in zip(scan.heads, scan.samples(np.arange(len(scan.heads))), strict=True):
            readout = ismrmrd.Acquisition(ismrmrd.AcquisitionHeader.from_buffer_copy(head.tobytes()))
            readout.data[:] = samples
            parts.append(struct.pack("<H", 1008))
            readout.serialize_into(lambda part: parts.append(bytes(part)))
        return struct.pack("<HI", 3, len(self.xml.encode())) + self.xml.encode() + b"".join(parts) + b"\4\0"

    def save(self, path, group="dataset"):
        path.unlink(missing_ok=True)  # nothing else replaces raw data
        save_scan(self.scan(), path, group)
        return path


@functools.cache
def simulated(motion="walk", n_slices=2, protocol=SMALL):
    """The scan, its poses and its true images."""
    return simulate_scan(protocol, n_slices, motion, 8.0, 3)


def editable(*arguments):
    scan = simulated(*arguments)[0]
    return Editable(
        scan.header.content.decode(), scan.heads.copy(), copy.deepcopy(scan.samples(np.arange(len(scan.heads))))
    )


def read_first(path, **options):
    """The plan of a file, and its first image's `SliceData`."""
    with open_scan(path, **options) as scan:
        plan = plan_scan(scan, Settings())
        return plan, assemble(plan, plan.images[0])[0]


def relative_error(image, truth):
    """Inside the head, with no fitted scale."""
    head = truth > 0.1 * truth.max()
    return np.linalg.norm((image - truth)[head]) / np.linalg.norm(truth[head])


def to_image(kspace, axes=(-1,)):
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(kspace, axes), axes=axes, norm="ortho"), axes)


def to_kspace(image, axes=(-1,)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(image, axes), axes=axes, norm="ortho"), axes)
