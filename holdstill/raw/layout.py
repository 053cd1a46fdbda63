"""ISMRMRD's binary records, and the sizes that Holdstill accepts."""

from __future__ import annotations

import warnings

import numpy as np

from holdstill.errors import InputError

with warnings.catch_warnings():  # importing ismrmrd switches warnings on for the whole process
    import ismrmrd
    from ismrmrd import hdf5

ACQUISITION: np.dtype = hdf5.acquisition_dtype
ACQUISITION_HEAD: np.dtype = hdf5.acquisition_header_dtype
IMAGE_HEAD: np.dtype = hdf5.image_header_dtype
PIXEL_TYPES = {
    number: np.dtype(name) for number, name in enumerate(["u2", "i2", "u4", "i4", "f4", "f8", "c8", "c16"], 1)
}
MAGNITUDE: int = ismrmrd.IMTYPE_MAGNITUDE
LOW_GAIN_FLAG = "IS_SURFACECOILCORRECTIONSCAN_DATA"  # what siemens_to_ismrmrd makes of the raw-data correction bit

LIMITS = {
    "the matrix": 4096,
    "the number of channels": 512,
    "the number of samples in a readout": 16384,
    "the number of readouts": 2_000_000,
    "the number of images": 10_000,
    "the number of samples in one image": 1 << 28,
    "the number of pixels in one stack": 1 << 26,
    "the number of pixels in all images": 1 << 30,
}


def check_limit(what: str, size: int) -> None:
    """Raise `InputError` if `size` is past `LIMITS[what]`."""
    if size > LIMITS[what]:
        raise InputError(f"{what} is {size}, past the limit of {LIMITS[what]}")


def flagged(heads: np.ndarray, *names: str) -> np.ndarray:
    """Boolean (readout,): which carry any of these flags, named as in ISMRMRD without ``ACQ_``."""
    return heads["flags"] & flag_mask(*names) != 0


def flag_mask(*names: str) -> np.uint64:
    """The bits of these flags."""
    return np.uint64(sum(1 << (getattr(ismrmrd, f"ACQ_{name}") - 1) for name in names))
