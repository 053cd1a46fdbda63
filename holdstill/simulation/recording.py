"""Simulated slices as the ISMRMRD scan that a scanner would have recorded."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from holdstill.data import SliceData
from holdstill.raw.header import Header
from holdstill.raw.layout import ACQUISITION_HEAD, flag_mask
from holdstill.raw.scan import RawScan
from holdstill.simulation.layout import Layout, Schedule
from holdstill.simulation.protocol import Protocol

_TICK_S, _START_TICKS = 0.0025, 12_000_000
_REFERENCE_LINE_S = 0.005
_NOMINAL_TE_S = 0.1
_UNRELATED_SPACING_MM = 40.0


def record(slices: Sequence[SliceData], protocol: Protocol, noise_scan: np.ndarray | None) -> RawScan:
    """Unrelated axial planes, placed so far apart that nothing takes them for neighbours in one head."""
    n_slices = len(slices)
    layout = Layout(n_slices, 4.0, _UNRELATED_SPACING_MM - 4.0, interleaved=False, centre_mm=(0, 0, 0))
    train_s = protocol.echo_spacing_s * max(map(len, protocol.trains())) + 0.1
    tr_s = max(n_slices * train_s, 4.0)
    starts_s = train_s * np.arange(n_slices)[:, None] + tr_s * np.arange(protocol.n_shots)
    schedule = Schedule(starts_s, np.zeros(n_slices, int), tr_s, starts_s.max() + train_s)
    references = [each.calibration.lines for each in slices if each.calibration]
    return record_stack([each.lines for each in slices], references, noise_scan, protocol, layout, schedule)


def record_stack(
    lines: Sequence[np.ndarray],
    references: Sequence[np.ndarray],
    noise_scan: np.ndarray | None,
    protocol: Protocol,
    layout: Layout,
    schedule: Schedule,
    te_s: float = _NOMINAL_TE_S,
) -> RawScan:
    """The noise scan, any separate `references`, then the `lines` in time order. `segment` is the shot.

    `lines` and `references` hold (coil, line, read) for each slice.
    """
    trains = protocol.trains() * layout.averages
    rows, shots = np.concatenate(trains), np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    times_s = schedule.echoes_s(protocol)
    slice_of, line_of = np.divmod(np.argsort(times_s, axis=None, kind="stable"), len(rows))
    heads = _line_heads(slice_of, rows[line_of], times_s[slice_of, line_of], protocol, layout)
    heads["idx"]["average"], heads["idx"]["segment"] = np.divmod(shots[line_of], protocol.n_shots)
    between = (rows[line_of] - protocol.grid.matrix[0] // 2) % protocol.acceleration != 0
    heads["flags"][between] |= flag_mask("IS_PARALLEL_CALIBRATION")
    heads["flags"][-1] |= flag_mask("LAST_IN_MEASUREMENT")
    samples = [lines[number][:, line] for number, line in zip(slice_of, line_of, strict=True)]

    if references:
        rows = protocol.calibration_rows()
        slice_of, line_of = np.divmod(np.arange(len(references) * len(rows)), len(rows))
        times_s = _REFERENCE_LINE_S * np.arange(-len(line_of), 0) - schedule.tr_s
        reference_heads = _line_heads(slice_of, rows[line_of], times_s, protocol, layout)
        reference_heads["flags"] = flag_mask("IS_PARALLEL_CALIBRATION")
        heads = np.concatenate([reference_heads, heads])
        samples[:0] = [references[number][:, line] for number, line in zip(slice_of, line_of, strict=True)]
    if noise_scan is not None:
        noise_heads = _blank_heads(*noise_scan.shape)
        noise_heads["flags"] = flag_mask("IS_NOISE_MEASUREMENT")
        heads, samples = np.concatenate([noise_heads, heads]), [*noise_scan, *samples]
    heads["scan_counter"] = np.arange(len(heads))
    return RawScan.in_memory(_header(protocol, layout, schedule.tr_s, te_s), heads, samples)


def _line_heads(
    numbers: np.ndarray, rows: np.ndarray, times_s: np.ndarray, protocol: Protocol, layout: Layout
) -> np.ndarray:
    """For lines with these slice counters, rows and times. A scanner counts lines from the first that it covers."""
    heads, (_, phase, read) = _blank_heads(len(rows), protocol.n_coils, protocol.grid.matrix[1]), layout.axes()
    heads["idx"]["kspace_encode_step_1"], heads["idx"]["slice"] = rows - protocol.covered()[0], numbers
    heads["acquisition_time_stamp"] = _START_TICKS + np.floor(times_s / _TICK_S + 0.5 + 1e-6)
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = read, phase, np.cross(read, phase)
    heads["position"] = layout.positions_mm()[numbers]
    return heads


def _blank_heads(count: int, n_coils: int, n_samples: int) -> np.ndarray:
    heads = np.zeros(count, ACQUISITION_HEAD)
    heads["version"], heads["sample_time_us"] = 1, 8.0
    heads["number_of_samples"], heads["center_sample"] = n_samples, n_samples // 2
    heads["active_channels"] = heads["available_channels"] = n_coils
    return heads


def _header(protocol: Protocol, layout: Layout, tr_s: float, te_s: float) -> Header:
    (n_rows, n_columns), (phase_mm, read_mm) = protocol.grid.matrix, protocol.grid.fov_mm
    space = f"""<matrixSize><x>{n_columns}</x><y>{n_rows}</y><z>1</z></matrixSize>
      <fieldOfView_mm><x>{read_mm}</x><y>{phase_mm}</y><z>{layout.thickness_mm}</z></fieldOfView_mm>"""
    counters = (
        ("kspace_encoding_step_1", len(protocol.covered()), n_rows // 2 - protocol.covered()[0]),
        *([("average", layout.averages, 0)] if layout.averages > 1 else []),
        ("slice", layout.n_slices, 0),
        ("segment", protocol.n_shots, 0),
    )
    limits = "".join(
        f"<{name}><minimum>0</minimum><maximum>{count - 1}</maximum><center>{centre}</center></{name}>"
        for name, count, centre in counters
    )
    inversion = "" if layout.ti_s is None else f"<TI>{1000 * layout.ti_s:g}</TI>"
    name = "simulated FSE with inversion" if inversion else "simulated FSE"
    # No <version>: Gadgetron's external nodes fail on any but the server's own.
    text = f"""<?xml version="1.0" encoding="utf-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
  <measurementInformation>
    <patientPosition>HFS</patientPosition><protocolName>{name}</protocolName>
  </measurementInformation>
  <acquisitionSystemInformation>
    <systemVendor>Holdstill simulator</systemVendor><receiverChannels>{protocol.n_coils}</receiverChannels>
  </acquisitionSystemInformation>
  <experimentalConditions><H1resonanceFrequency_Hz>127700000</H1resonanceFrequency_Hz></experimentalConditions>
  <encoding>
    <encodedSpace>{space}</encodedSpace>
    <reconSpace>{space}</reconSpace>
    <encodingLimits>{limits}</encodingLimits>
    <trajectory>cartesian</trajectory>
    <parallelImaging>
      <accelerationFactor>
        <kspace_encoding_step_1>{protocol.acceleration}</kspace_encoding_step_1>
        <kspace_encoding_step_2>1</kspace_encoding_step_2>
      </accelerationFactor>
      <calibrationMode>{protocol.reference}</calibrationMode>
    </parallelImaging>
    <echoTrainLength>{max(map(len, protocol.trains()))}</echoTrainLength>
  </encoding>
  <sequenceParameters>
    <TR>{round(1000 * tr_s, 3)}</TR><TE>{1000 * te_s:g}</TE>{inversion}
    <sequence_type>TurboSpinEcho</sequence_type><echo_spacing>{1000 * protocol.echo_spacing_s:g}</echo_spacing>
  </sequenceParameters>
</ismrmrdHeader>
"""
    return Header(text.encode())
