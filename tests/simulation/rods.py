"""A head whose signal is known in closed form: an upright rod with a Gaussian cross-section."""

import numpy as np

from holdstill.data import Grid
from holdstill.raw.layout import flagged
from holdstill.simulation.anatomy import Volume
from holdstill.simulation.protocol import Protocol
from holdstill.simulation.trace import Trace

N_PIXELS, PIXEL_MM = 32, 4.0
AXIS_MM = PIXEL_MM * (np.arange(N_PIXELS) - N_PIXELS // 2)
WIDTHS_MM = np.array([6.0, 11.0])  # left-right and front-back, which are phase and read in an axial slice
# Each train reads every fourth row, so all of them hold signal.
PLAIN = Protocol(Grid((N_PIXELS, N_PIXELS), (128.0, 128.0)), 1, 1, 0, 4, "interleaved", 0.0)


def rod(brightness=np.ones_like, front_mm=np.zeros_like, fluid=False):
    """`brightness` and `front_mm` are functions of the height above what the simulator takes for the brain's middle."""
    voxel_mm = PIXEL_MM / 1.5  # finer voxels would be smoothed against aliasing
    axis_mm, up_mm = voxel_mm * np.arange(-30, 31), np.arange(-172.0, 73, 2)
    right, front = axis_mm[:, None, None], axis_mm[:, None] - front_mm(up_mm)
    voxels = np.exp(-0.5 * ((right / WIDTHS_MM[0]) ** 2 + (front / WIDTHS_MM[1]) ** 2)) * brightness(up_mm)
    voxels = voxels.astype(np.float32)
    return Volume(voxels, (voxel_mm, voxel_mm, 2.0), np.arange(len(up_mm)), voxels * fluid)


def moves(times_s, **courses):
    """A trace from the courses of some of its six parameters."""
    names = ("right_mm", "anterior_mm", "superior_mm", "pitch_deg", "roll_deg", "yaw_deg")
    assert set(courses) <= set(names)
    poses = np.transpose([courses.get(name, np.zeros(len(times_s))) for name in names])
    return Trace(np.array(times_s, float), poses.astype(float))


def lines_of(scan):
    """Heads and samples (line, coil, read) without the noise scan."""
    indices = np.flatnonzero(~flagged(scan.heads, "IS_NOISE_MEASUREMENT"))
    return scan.heads[indices], np.array(scan.samples(indices))


def times_of(heads):
    """In seconds from the first line."""
    return (heads["acquisition_time_stamp"].astype(int) - heads["acquisition_time_stamp"][0]) * 0.0025


def rod_lines(heads, shift_mm=(0, 0), rotation_rad=0.0, added_k=0.0):
    """(line, read): the Fourier transform of the rod in an even coil, each line at its own shift (phase, read).

    The rotation takes phase toward read. `added_k`, in rad/mm along phase, is the slope of a phase to take off.
    """
    k_axis = 2 * np.pi * AXIS_MM / (N_PIXELS * PIXEL_MM**2)
    k_phase = (k_axis[heads["idx"]["kspace_encode_step_1"]] + added_k)[:, None]
    cosine, sine = (np.reshape(each(rotation_rad), (-1, 1)) for each in (np.cos, np.sin))
    across, along = cosine * k_phase + sine * k_axis, cosine * k_axis - sine * k_phase
    phase_mm, read_mm = (np.reshape(each, (-1, 1)) for each in shift_mm)
    exponent = -0.5 * ((WIDTHS_MM[0] * across) ** 2 + (WIDTHS_MM[1] * along) ** 2)
    exponent = exponent - 1j * (k_phase * phase_mm + k_axis * read_mm)
    return 2 * np.pi * WIDTHS_MM.prod() / PIXEL_MM**2 / N_PIXELS * np.exp(exponent)


def line_gains(scan):
    """Heads, and complex (line,): each line over that of the rod at rest. NaN where the rod has too little signal."""
    heads, samples = lines_of(scan)
    expected = rod_lines(heads)[:, N_PIXELS // 2].real
    return heads, samples[:, 0, N_PIXELS // 2] * np.where(expected > 0.02 * expected.max(), 1 / expected, np.nan)


def assert_gains(gains, expected, tolerance):
    known = ~np.isnan(gains)
    assert known.sum() >= 8
    np.testing.assert_allclose(gains[known], np.broadcast_to(expected, gains.shape)[known], atol=tolerance)


def centroid_mm(image):
    """(phase, read)."""
    return np.array([image.sum(1), image.sum(0)]) @ AXIS_MM / image.sum()
