"""A user's arrays, checked. A stack of them becomes a scan in memory, and so takes a file's way."""

from __future__ import annotations

from typing import Any

import numpy as np

from holdstill.data import Grid
from holdstill.errors import InputError, first_line
from holdstill.raw.header import Header
from holdstill.raw.layout import ACQUISITION_HEAD, check_limit, flag_mask
from holdstill.raw.scan import RawScan
from holdstill.raw.timing import ECHO_RANGE_S, echo_step

_TICK_S, _FIRST_TICK = 1e-5, 1 << 31  # so late a clock cannot seem to have wrapped between two trains
_LONGEST_S = 7200
_COMB = 0.1  # the share of empty columns, between measured ones, that only parallel imaging leaves


def as_array(values: Any, name: str, kinds: str = "iufc") -> np.ndarray:
    """From anything like an array, and from a torch tensor on any device. `kinds` are those of `numpy.dtype`."""
    try:
        array = values.numpy(force=True) if hasattr(values, "detach") else np.asarray(values)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {first_line(error)}") from None
    if array.dtype.kind not in kinds:
        raise InputError(f"{name} cannot be an array of {array.dtype}")
    return array


def shaped(values: Any, name: str, axes: str, *shapes: tuple[int, ...], kinds: str = "iuf") -> np.ndarray:
    """Finite, and of one of these shapes."""
    array = as_array(values, name, kinds)
    if array.shape not in shapes:
        raise InputError(f"{name} must be {axes}, {' or '.join(map(str, shapes))}, not {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite")
    return array


def checked_kspace(values: Any, *axes: str) -> np.ndarray:
    """Complex, with these axes, of which the last three are coil, phase and read."""
    kspace, names = as_array(values, "kspace"), f"({', '.join(axes)})"
    if kspace.ndim != len(axes) or not kspace.size or min(kspace.shape[-2:]) < 8 or not np.iscomplexobj(kspace):
        raise InputError(f"kspace must be complex {names}, not {kspace.dtype} {kspace.shape}")
    check_limit("the number of samples in one image", int(np.prod(kspace.shape[-3:])))
    filled = np.flatnonzero(kspace.any(tuple(range(kspace.ndim - 1))))
    if len(filled) and len(filled) < (1 - _COMB) * (np.ptp(filled) + 1):
        raise InputError(
            f"kspace must be {names}, but its empty lines lie along the last axis, as in "
            f"({', '.join([*axes[:-2], 'read', 'phase'])}); give kspace.swapaxes(-1, -2)"
        )
    return kspace


def checked_grid(kspace: np.ndarray, fov_mm: Any) -> Grid:
    """That of the last two axes."""
    sizes = as_array(fov_mm, "fov_mm", "iuf")
    if sizes.shape != (2,) or not all(0 < size < np.inf for size in sizes):
        raise InputError(f"fov_mm must be two positive numbers, not {fov_mm}")
    return Grid((kspace.shape[-2], kspace.shape[-1]), (float(sizes[0]), float(sizes[1])))


def checked_noise(values: Any, n_coils: int) -> np.ndarray | None:
    """A covariance, if there is one."""
    covariance = None if values is None else as_array(values, "noise_covariance")
    if covariance is not None and (covariance.shape != (n_coils, n_coils) or not np.isfinite(covariance).all()):
        raise InputError(f"noise_covariance must be a finite {n_coils} x {n_coils} matrix")
    return covariance


def check_lines(lines: np.ndarray, rows: np.ndarray, name: str, advice: str) -> None:
    """`lines` (coil, line, read) are said to be measured."""
    if not np.isfinite(lines).all():
        raise InputError(f"{name} holds NaN or infinite samples")
    if len(empty := rows[~lines.any((0, 2))]):
        raise InputError(f"row {empty[0]} of {name} is all zero; give rows not measured {advice}")


def as_scan(
    kspace: np.ndarray,
    times_s: Any,
    grid: Grid,
    positions_mm: Any,
    thickness_mm: float,
    directions: Any,
    inversion_s: float | None,
) -> RawScan:
    """The arguments are those of `correct_stack`, with `kspace` checked."""
    times_s, spacing_s = _checked_times(times_s, kspace)
    slices, rows = np.nonzero(~np.isnan(times_s))
    order = np.argsort(times_s[slices, rows], kind="stable")
    slices, rows = slices[order], rows[order]
    heads = np.zeros(len(rows), ACQUISITION_HEAD)
    heads["idx"]["slice"], heads["idx"]["kspace_encode_step_1"] = slices, rows
    heads["acquisition_time_stamp"] = _FIRST_TICK + np.rint(times_s[slices, rows] / _TICK_S)
    heads["number_of_samples"], heads["center_sample"] = grid.matrix[1], grid.matrix[1] // 2
    heads["active_channels"] = heads["available_channels"] = kspace.shape[1]
    heads["scan_counter"], heads["flags"][-1] = np.arange(len(rows)), flag_mask("LAST_IN_MEASUREMENT")
    (heads["read_dir"], heads["phase_dir"], heads["slice_dir"]), centres_mm = _geometry(
        positions_mm, directions, len(kspace)
    )
    heads["position"] = centres_mm[slices]

    if not 0.1 <= (thickness_mm := float(shaped(thickness_mm, "thickness_mm", "one number", ()))) <= 50:
        raise InputError(f"thickness_mm must be between 0.1 and 50, not {thickness_mm:g}")
    if inversion_s is not None and not 0.05 <= shaped(inversion_s, "inversion_s", "one number", ()) <= 10:
        raise InputError(f"inversion_s must be in seconds, between 0.05 and 10, not {inversion_s}")

    def samples(indices: np.ndarray) -> list[np.ndarray]:
        return [kspace[slices[index], :, rows[index]].astype(np.complex64) for index in indices]

    return RawScan(_header(grid, thickness_mm, spacing_s, inversion_s), heads, samples)


def _checked_times(values: Any, kspace: np.ndarray) -> tuple[np.ndarray, float]:
    """From the first row, and the echo spacing."""
    times_s = as_array(values, "times_s", "iuf").astype(float)
    if times_s.shape != kspace.shape[::2] or np.isinf(times_s).any() or (np.isfinite(times_s).sum(1) < 2).any():
        raise InputError(
            f"times_s must be (slice, phase), {kspace.shape[::2]} for kspace as (slice, coil, phase, read), with the "
            f"time of each measured row and NaN for the others; it is {times_s.shape}"
        )
    for number, own_s in enumerate(times_s):
        rows = np.flatnonzero(~np.isnan(own_s))
        check_lines(kspace[number][:, rows], rows, f"kspace[{number}]", "the time NaN")
    times_s -= np.nanmin(times_s)
    if not np.diff(np.sort(times_s[~np.isnan(times_s)])).all():
        raise InputError("times_s gives two rows the same time; each echo of each slice has its own")
    steps_s = np.diff(np.sort(times_s, axis=1))
    spacing_s = echo_step(steps_s[~np.isnan(steps_s)])
    if not ECHO_RANGE_S[0] <= spacing_s <= ECHO_RANGE_S[1] or np.nanmax(times_s) > _LONGEST_S:
        raise InputError(
            f"times_s must be in seconds, but its echoes are {spacing_s:g} apart over {np.nanmax(times_s):g}"
        )
    return times_s, spacing_s


def _geometry(positions_mm: Any, directions: Any, n_slices: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows (read, phase, normal), and the slices' centres."""
    positions_mm = shaped(positions_mm, "positions_mm", "(slice,) or (slice, 3)", (n_slices,), (n_slices, 3))
    if directions is None and positions_mm.ndim == 2:
        raise InputError("positions_mm in patient coordinates need the directions of the phase and read axes")
    both = shaped([[0, 1, 0], [1, 0, 0]] if directions is None else directions, "directions", "(phase, read)", (2, 3))
    if not np.allclose(both @ both.T, np.eye(2), atol=0.01):
        raise InputError("directions must be two unit vectors at right angles")
    normal = np.cross(both[1], both[0])
    centres_mm = positions_mm if positions_mm.ndim == 2 else np.outer(positions_mm, normal)
    if n_slices > 1 and np.diff(np.sort(centres_mm @ normal)).min() < 0.2:
        raise InputError("positions_mm must be in mm, and differ from slice to slice along the normal")
    return np.array([both[1], both[0], normal]), centres_mm


def _header(grid: Grid, thickness_mm: float, spacing_s: float, inversion_s: float | None) -> Header:
    (n_rows, n_columns), (phase_mm, read_mm) = grid.matrix, grid.fov_mm
    inversion = "" if inversion_s is None else f"<TI>{1000 * float(inversion_s)}</TI>"
    text = f"""<ismrmrdHeader><encoding>
      <encodedSpace><matrixSize><x>{n_columns}</x><y>{n_rows}</y><z>1</z></matrixSize>
        <fieldOfView_mm><x>{read_mm}</x><y>{phase_mm}</y><z>{thickness_mm}</z></fieldOfView_mm></encodedSpace>
      <encodingLimits><kspace_encoding_step_1>
        <minimum>0</minimum><maximum>{n_rows - 1}</maximum><center>{n_rows // 2}</center>
      </kspace_encoding_step_1></encodingLimits></encoding>
      <sequenceParameters><echo_spacing>{1000 * spacing_s}</echo_spacing>{inversion}</sequenceParameters>
    </ismrmrdHeader>"""
    return Header(text.encode())
