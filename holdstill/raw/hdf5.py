"""ISMRMRD's HDF5 files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from holdstill.errors import InputError
from holdstill.raw.layout import ACQUISITION_HEAD, check_limit
from holdstill.raw.measurements import Measurement

BLOCK = 256  # readouts read or written at once
HDF5_FAULTS = (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError)


@contextmanager
def reading_hdf5(path: Path) -> Iterator[h5py.File]:
    """Yield the file, read-only. It takes no lock, which another reader or a network folder might deny."""
    version = h5py.version.hdf5_version_tuple
    if version >= (1, 12, 1) or (1, 10, 7) <= version < (1, 11):
        with h5py.File(path, "r", locking=False) as file:
            yield file
    else:  # Gadgetron's image has 1.10.6, which lacks that option but never locks a Python file
        with path.open("rb") as disk, h5py.File(disk, "r") as file:
            yield file


@contextmanager
def open_hdf5(path: Path, only: str | None = None) -> Iterator[list[Measurement]]:
    """Each group with readouts. A damaged one raises `InputError`, unless `only` names another."""
    with ExitStack() as opened:
        try:
            file = opened.enter_context(reading_hdf5(path))
        except HDF5_FAULTS as error:
            raise InputError(f"{path} is a damaged or truncated HDF5 file ({error})") from None
        measurements = []
        try:
            for name, group in raw_groups(file).items():
                try:
                    heads, xml = _read_heads(group["data"]), stored_text(group["xml"]) if "xml" in group else b""
                except HDF5_FAULTS:
                    if only is None or only.strip("/") == name:
                        raise
                    continue
                measurements.append(Measurement(name, xml, heads, partial(_read_samples, group["data"], heads)))
        except InputError:
            raise
        except HDF5_FAULTS as error:
            raise InputError(f"{path} is a damaged ISMRMRD file ({error})") from None
        if not measurements:
            raise InputError(
                "this HDF5 file is not ISMRMRD raw data: no group has both a header and readouts, so no image lines"
            )
        yield measurements


def raw_groups(file: h5py.File) -> dict[str, h5py.Group]:
    """The groups that hold readouts, by name."""
    groups = [file]
    file.visititems(lambda _, item: groups.append(item) if isinstance(item, h5py.Group) else None)
    return {
        group.name.strip("/"): group
        for group in groups
        if "data" in group and ("xml" in group or _are_readouts(group["data"]))
    }


def stored_text(stored: h5py.Dataset) -> bytes:
    """A header, kept as one string or as an array of bytes."""
    values = np.ravel(stored[...])
    if values.dtype.itemsize == 1:
        return values.tobytes()
    if values.size != 1:
        raise ValueError("its header is not one text")
    return values[0].encode() if isinstance(values[0], str) else bytes(values[0])


def _are_readouts(stored: h5py.Dataset) -> bool:
    return isinstance(stored, h5py.Dataset) and stored.ndim == 1 and {"head", "data"} <= set(stored.dtype.names or ())


def _read_heads(stored: h5py.Dataset) -> np.ndarray:
    if not _are_readouts(stored):
        raise ValueError("its data are not readouts")
    check_limit("the number of readouts", len(stored))
    heads = np.zeros(len(stored), ACQUISITION_HEAD)
    # Whole records, block by block: asked for the heads alone, HDF5 still reads the samples and never frees them.
    for start in range(0, len(stored), BLOCK):
        heads[start : start + BLOCK] = stored[start : start + BLOCK]["head"]
    return heads


def _read_samples(stored: h5py.Dataset, heads: np.ndarray, indices: np.ndarray) -> list[np.ndarray]:
    wanted, read = np.unique(indices), {}
    try:
        for run in np.split(wanted, np.flatnonzero(np.diff(wanted) > 1) + 1) if len(wanted) else ():
            for index, values in zip(run, stored[run[0] : run[-1] + 1]["data"], strict=True):
                shape = heads["active_channels"][index], heads["number_of_samples"][index]
                read[index] = np.asarray(values, np.float32).view(np.complex64).reshape(shape)
    except HDF5_FAULTS as error:
        raise InputError(f"the file is damaged: some readouts do not hold the samples they claim ({error})") from None
    return [read[index] for index in indices]
