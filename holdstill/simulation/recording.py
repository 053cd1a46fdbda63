"""Simulated slices as the ISMRMRD scan that a scanner would have recorded."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from holdstill.data import SliceData, places_in_train
from holdstill.raw.header import Header
from holdstill.raw.layout import ACQUISITION_HEAD, flag_mask
from holdstill.raw.scan import RawScan
from holdstill.simulation.protocol import Protocol

_ECHO_TICKS, _TICK_MS, _START_TICKS = 4, 2.5, 12_000_000
_N_NOISE_READOUTS, _NOISE_SAMPLES = 32, 256
_THICKNESS_MM, _SPACING_MM = 4.0, 5.0


def record(slices: Sequence[SliceData], protocol: Protocol, rng: np.random.Generator) -> RawScan:
    """A noise scan, then the trains in the order shot, slice, echo. `segment` is the shot."""
    trains, first = protocol.trains(), slices[0]
    rows, shots = np.concatenate(trains), np.repeat(np.arange(len(trains)), [len(train) for train in trains])
    train_ticks = _ECHO_TICKS * max(map(len, trains)) + 40
    repetition_ticks = max(len(slices) * train_ticks, 1600)
    slice_of, line_of = np.divmod(np.argsort(np.tile(shots, len(slices)), kind="stable"), len(rows))

    heads = _blank_heads(len(line_of), *first.lines.shape[::2])
    heads["idx"]["kspace_encode_step_1"], heads["idx"]["slice"], heads["idx"]["segment"] = (
        rows[line_of],
        slice_of,
        shots[line_of],
    )
    within_train = _ECHO_TICKS * places_in_train(shots)[line_of]
    heads["acquisition_time_stamp"] = (
        _START_TICKS + shots[line_of] * repetition_ticks + slice_of * train_ticks + within_train
    )
    heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = (0, -1, 0), (-1, 0, 0), (0, 0, -1)
    heads["position"][:, 2] = _SPACING_MM * (slice_of - (len(slices) - 1) / 2)
    between = (rows[line_of] - protocol.grid.matrix[0] // 2) % protocol.acceleration != 0
    heads["flags"][between] |= flag_mask("IS_PARALLEL_CALIBRATION")
    heads["flags"][-1] |= flag_mask("LAST_IN_MEASUREMENT")
    samples = [slices[number].lines[:, line] for number, line in zip(slice_of, line_of, strict=True)]

    if first.noise_covariance is not None:
        noise_heads = _blank_heads(_N_NOISE_READOUTS, len(first.lines), _NOISE_SAMPLES)
        noise_heads["flags"] = flag_mask("IS_NOISE_MEASUREMENT")
        white = rng.normal(size=(_N_NOISE_READOUTS, len(first.lines), _NOISE_SAMPLES, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
        noise = (np.linalg.cholesky(first.noise_covariance) @ white).astype(np.complex64)
        heads, samples = np.concatenate([noise_heads, heads]), [*noise, *samples]
    heads["scan_counter"] = np.arange(len(heads))
    return RawScan.in_memory(_header(protocol, len(slices), repetition_ticks * _TICK_MS), heads, samples)


def _blank_heads(count: int, n_coils: int, n_samples: int) -> np.ndarray:
    heads = np.zeros(count, ACQUISITION_HEAD)
    heads["version"], heads["sample_time_us"] = 1, 8.0
    heads["number_of_samples"], heads["center_sample"] = n_samples, n_samples // 2
    heads["active_channels"] = heads["available_channels"] = n_coils
    return heads


def _header(protocol: Protocol, n_slices: int, repetition_ms: float) -> Header:
    (n_rows, n_columns), (phase_mm, read_mm) = protocol.grid.matrix, protocol.grid.fov_mm
    space = f"""<matrixSize><x>{n_columns}</x><y>{n_rows}</y><z>1</z></matrixSize>
      <fieldOfView_mm><x>{read_mm}</x><y>{phase_mm}</y><z>{_THICKNESS_MM}</z></fieldOfView_mm>"""
    counters = (
        ("kspace_encoding_step_1", n_rows, n_rows // 2),
        ("slice", n_slices, 0),
        ("segment", protocol.n_shots, 0),
    )
    limits = "".join(
        f"<{name}><minimum>0</minimum><maximum>{count - 1}</maximum><center>{centre}</center></{name}>"
        for name, count, centre in counters
    )
    # No <version>: Gadgetron's external nodes fail on any but the server's own.
    text = f"""<?xml version="1.0" encoding="utf-8"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
  <measurementInformation>
    <patientPosition>HFS</patientPosition><protocolName>simulated FSE</protocolName>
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
      <calibrationMode>embedded</calibrationMode>
    </parallelImaging>
    <echoTrainLength>{max(map(len, protocol.trains()))}</echoTrainLength>
  </encoding>
  <sequenceParameters><TR>{repetition_ms}</TR><TE>100</TE><sequence_type>TurboSpinEcho</sequence_type></sequenceParameters>
</ismrmrdHeader>
"""
    return Header(text.encode())
