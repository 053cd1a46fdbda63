"""Keep a noise scan for the scans that follow it. A scanner sends each measurement on a connection of its own."""

from __future__ import annotations

import hashlib
import logging
import xml.etree.ElementTree as ET
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from holdstill.errors import InputError, one_line
from holdstill.export.raw_file import save_scan
from holdstill.raw.header import Header
from holdstill.raw.layout import flagged
from holdstill.raw.measurements import Measurement
from holdstill.raw.scan import RawScan, open_scan

_MOST_KEPT, _MOST_READOUTS = 16, 512  # a prescan has 128 noise readouts of the array, and as many of the body coil
_log = logging.getLogger(__name__)


class NoiseStore:
    """Small ISMRMRD files that hold noise and coil names alone. A failure here is logged, and costs no image."""

    def __init__(self, folder: Callable[[], Path]) -> None:
        self._folder = folder

    def keep(self, scan: RawScan) -> bool:
        """Whether it had noise, and an ID by which a later scan can name it."""
        indices = np.flatnonzero(flagged(scan.heads, "IS_NOISE_MEASUREMENT"))
        indices = indices[np.argsort(-scan.heads["active_channels"][indices].astype(int), kind="stable")][
            :_MOST_READOUTS
        ]
        if not (len(indices) and scan.header.measurement_id):
            return False
        try:
            path = self._path(scan.header.measurement_id)
            path.unlink(missing_ok=True)
            noise = RawScan.in_memory(_only_coil_names(scan.header), scan.heads[indices], scan.samples(indices))
            save_scan(noise, path)
            for old in sorted(path.parent.glob("noise-" + "[0-9a-f]" * 32 + ".h5"), key=_age)[_MOST_KEPT:]:
                old.unlink(missing_ok=True)
        except (OSError, InputError) as error:
            _log.warning("the noise scan was not kept: %s", one_line(error))
            return False
        return True

    def named_by(self, header: Header) -> Measurement | None:
        """The noise scan that this header depends on, if it is here."""
        try:
            if not (header.noise_id and (path := self._path(header.noise_id)).exists()):
                return None
            with open_scan(path) as scan:
                samples = scan.samples(np.arange(len(scan.heads)))
        except (OSError, InputError) as error:
            _log.warning("the kept noise scan was not read: %s", one_line(error))
            return None
        return replace(scan, samples=lambda indices: [samples[index] for index in indices]).as_measurement()

    def _path(self, measurement_id: str) -> Path:
        """The ID is the peer's text, and names the patient's record."""
        return self._folder() / f"noise-{hashlib.sha256(measurement_id.encode()).hexdigest()[:32]}.h5"


def _age(path: Path) -> float:
    return -path.stat().st_mtime


def _only_coil_names(header: Header) -> Header:
    root = ET.Element("ismrmrdHeader")
    system = ET.SubElement(root, "acquisitionSystemInformation")
    for name in header.coil_names:
        ET.SubElement(ET.SubElement(system, "coilLabel"), "coilName").text = name
    ET.SubElement(root, "encoding")
    return Header(ET.tostring(root))
