"""Write raw data as an ISMRMRD file."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np

from holdstill.export.atomic import replacing
from holdstill.export.hdf5 import creating_hdf5
from holdstill.raw.hdf5 import BLOCK
from holdstill.raw.header import Header
from holdstill.raw.layout import ACQUISITION
from holdstill.raw.scan import RawScan


def save_scan(scan: RawScan, path: Path, group: str = "dataset") -> None:
    """Write an ISMRMRD file, whole or not at all."""
    with replacing(path, over_simulation=True) as temporary, creating_hdf5(temporary) as file:
        write_scan(file.require_group(group), scan)


def write_scan(group: h5py.Group, scan: RawScan) -> None:
    """Store the header and the readouts as ISMRMRD does."""
    write_header(group, scan.header)
    stored = group.create_dataset("data", scan.heads.shape, ACQUISITION, maxshape=(None,))
    for start in range(0, len(scan.heads), BLOCK):
        indices = np.arange(start, min(start + BLOCK, len(scan.heads)))
        block = np.zeros(len(indices), ACQUISITION)
        block["head"] = scan.heads[indices]
        block["head"]["trajectory_dimensions"] = 0
        for place, samples in enumerate(scan.samples(indices)):
            block["traj"][place] = np.zeros(0, np.float32)
            block["data"][place] = np.ascontiguousarray(samples, np.complex64).view(np.float32).ravel()
        stored[start : start + len(block)] = block


def write_header(group: h5py.Group, header: Header) -> None:
    """Store the XML as ISMRMRD does."""
    group.create_dataset("xml", (1,), h5py.special_dtype(vlen=bytes))[0] = header.content.rstrip(b"\0")
