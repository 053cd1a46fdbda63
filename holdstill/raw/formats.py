"""Tell what a file is by its content, since raw data come under any name."""

from __future__ import annotations

import re
import struct
from enum import Enum
from pathlib import Path

import h5py

from holdstill.errors import InputError
from holdstill.raw.hdf5 import HDF5_FAULTS, raw_groups, reading_hdf5

SUFFIXES = (".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd")
_START_BYTES = 1 << 18
_PHILIPS_SETS = ((".raw", ".lab", ".sin"), (".data", ".list"))


class Format(Enum):
    """The value of one that Holdstill does not read says what the file is, and what to do."""

    ISMRMRD = "an ISMRMRD file"
    DAMAGED_HDF5 = "an HDF5 file that cannot be opened"
    STREAM = "an MRD stream"
    TWIX = "a Siemens twix file"
    FASTMRI = (
        "a fastMRI file, not ISMRMRD: it keeps no order of acquisition, so its shots cannot be told. "
        "Train on it with holdstill-train prepare, or give its k-space and a shot table to holdstill.correct_kspace"
    )
    MRD_2 = "in MRD version 2, and Holdstill reads version 1; convert it with mrd_to_ismrmrd"
    GE_PFILE = "a GE P-file, not ISMRMRD; convert it with ge_to_ismrmrd first"
    GE_ARCHIVE = "a GE ScanArchive, not ISMRMRD; convert it with ge_to_ismrmrd first"
    PHILIPS = "part of a set of Philips raw files, not ISMRMRD; convert its raw, lab and sin with philips_to_ismrmrd"
    DICOM = "a DICOM image, and motion can be removed only from raw k-space; export the raw data"
    OTHER_HDF5 = "an HDF5 file without readouts"
    EMPTY = "empty"
    UNKNOWN = "not raw data that Holdstill knows: neither ISMRMRD (HDF5), an MRD stream nor Siemens twix"


READABLE = (Format.ISMRMRD, Format.STREAM, Format.TWIX)
_NOT_RAW = (Format.DICOM, Format.OTHER_HDF5, Format.EMPTY, Format.UNKNOWN)


def format_of(path: Path) -> Format:
    """Raises `InputError` for a file that cannot be read at all."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot read {path}: it is a folder, a pipe or a device, not a file")
        with path.open("rb") as file:
            start = file.read(_START_BYTES)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if not start:
        return Format.EMPTY
    if h5py.is_hdf5(path) or start.startswith(b"\x89HDF"):
        return _hdf5_format(path, start)
    signs = {
        Format.MRD_2: start.startswith(b"yardl") or bool(re.match(rb'\s*\{\s*"yardl"', start)),
        Format.DICOM: start[128:132] == b"DICM",
        Format.TWIX: _is_twix(start),
        Format.STREAM: _is_stream(start),
        Format.GE_PFILE: bool(
            re.search(rb"GE_MED_NMR|INVALIDNMR", start[:256]) or re.fullmatch(r"(?i)P.*\.7", path.name)
        ),
        Format.PHILIPS: _is_philips(path),
        Format.DAMAGED_HDF5: b"center_sample\0" in start,  # its signature is lost, but the names of its fields remain
    }
    return next((kind for kind, found in signs.items() if found), Format.UNKNOWN)


def holds_raw_data(path: Path) -> bool:
    """Whether this is raw data of any kind that is known, whole or not, or a file that cannot be looked into."""
    try:
        return path.is_file() and format_of(path) not in _NOT_RAW
    except InputError:
        return True
    except OSError:  # not even its folder can be entered, so nothing can replace it either
        return False


def may_be_scan(path: Path) -> bool:
    """Whether this file of a folder is to be opened as a scan: it is named as one, or has the content of one."""
    if path.suffix.lower() in SUFFIXES:
        return not path.is_dir()
    try:
        return path.is_file() and format_of(path) in (*READABLE, Format.DAMAGED_HDF5)
    except InputError:
        return path.suffix.lower() == ".dat"


def _hdf5_format(path: Path, start: bytes) -> Format:
    try:
        with reading_hdf5(path) as file:
            if raw_groups(file):
                return Format.ISMRMRD
            if "kspace" in file:
                return Format.FASTMRI
            archive = {"Header", "Data"} <= set(file) or path.name.startswith("ScanArchive")
            return Format.GE_ARCHIVE if archive else Format.OTHER_HDF5
    except HDF5_FAULTS:
        only_images = b"image_series_index\0" in start and b"center_sample\0" not in start
        return Format.OTHER_HDF5 if only_images else Format.DAMAGED_HDF5


def _is_twix(start: bytes) -> bool:
    """From VD on a table of measurements comes first; before that, the protocol itself."""
    mark, count, offset = struct.unpack_from("<II8xQ", start.ljust(24, b"\0"))
    return start[8:15] == b"Config\0" or (mark < 10_000 and 1 <= count <= 64 and offset == 10_240)


def _is_stream(start: bytes) -> bool:
    """A header or a readout, after any messages that choose a chain."""
    place = 0
    while place + 6 <= len(start):
        number, length = struct.unpack_from("<HI", start, place)
        text = start[place + 6 : place + 6 + min(length, 256)]
        if number == 3:
            return length > 0 and b"<" in text
        if number == 1008:
            return length & 0xFFFF <= 1
        if number not in (1, 2, 5):
            return False
        place += 1026 if number == 1 else 6 + length
    return False


def _is_philips(path: Path) -> bool:
    """These files have no signature, but they come in sets."""
    own = path.suffix.lower()
    partners = [suffix for suffixes in _PHILIPS_SETS if own in suffixes for suffix in suffixes if suffix != own]
    return any(path.with_suffix(spelling).is_file() for each in partners for spelling in (each, each.upper()))
