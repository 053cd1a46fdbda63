"""ISMRMRD's HDF5 files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from holdstill.errors import InputError
from holdstill.raw.hdf5_trial import BLOCK, HDF5_FAULTS, read_apart, reading_hdf5, stored_text
from holdstill.raw.layout import ACQUISITION_HEAD, check_limit
from holdstill.raw.measurements import Measurement
from holdstill.spelling import counted

__all__ = ["BLOCK", "HDF5_FAULTS", "open_hdf5", "raw_groups", "reading_hdf5", "stored_text"]


@contextmanager
def open_hdf5(path: Path, only: str | None = None) -> Iterator[list[Measurement]]:
    """Each group with readouts. A damaged one raises `InputError`, unless `only` names another."""
    with ExitStack() as opened:
        damaged = "a damaged or truncated HDF5 file"
        try:
            with reading_hdf5(path) as file:  # and closed again, so that no child shares it
                damaged = "a damaged ISMRMRD file"
                counts = {name: _count_readouts(group["data"]) for name, group in raw_groups(file).items()}
            contents = {}
            for name, count in counts.items():
                try:
                    contents[name] = _read_group(path, name, count)
                except HDF5_FAULTS:
                    if only is None or only.strip("/") == name:
                        raise
            file = opened.enter_context(reading_hdf5(path))
            measurements = [
                Measurement(name, xml, heads, partial(_read_samples, file[f"/{name}"]["data"], heads))
                for name, (xml, heads) in contents.items()
            ]
        except InputError:
            raise
        except HDF5_FAULTS as error:
            raise InputError(f"{path} is {damaged} ({error})") from None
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


def _are_readouts(stored: h5py.Dataset) -> bool:
    return isinstance(stored, h5py.Dataset) and stored.ndim == 1 and {"head", "data"} <= set(stored.dtype.names or ())


def _count_readouts(stored: h5py.Dataset) -> int | None:
    return len(stored) if _are_readouts(stored) else None


def _read_group(path: Path, name: str, n_readouts: int | None) -> tuple[bytes, np.ndarray]:
    if n_readouts is None:
        raise ValueError("its data are not readouts")
    check_limit("the number of readouts", n_readouts)
    xml, heads = read_apart(path, name, ACQUISITION_HEAD)
    # HDF5 gives zeros for records that its index has lost. At the end, they are of a writer that was stopped.
    written = heads.view(np.uint8).reshape(len(heads), heads.itemsize).any(1)
    if n_lost := int(np.flatnonzero(written).max(initial=-1) + 1 - written.sum()):
        raise ValueError(f"the records of {counted(n_lost, 'readout')} are blank")
    return xml, heads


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
