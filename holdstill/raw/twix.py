"""Siemens' own raw files, read with twixtools into the records that siemens_to_ismrmrd would write."""

from __future__ import annotations

import io
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from holdstill.errors import InputError
from holdstill.raw.layout import ACQUISITION_HEAD, LOW_GAIN_FLAG, check_limit, flag_mask, flagged
from holdstill.raw.measurements import Measurement, byte_reader
from holdstill.raw.twix_protocol import TwixProtocol
from holdstill.spelling import counted

_FLAGS = {
    "RTFEEDBACK": "IS_RTFEEDBACK_DATA",
    "HPFEEDBACK": "IS_HPFEEDBACK_DATA",
    "RAWDATACORRECTION": LOW_GAIN_FLAG,
    "LASTSCANINMEAS": "LAST_IN_MEASUREMENT",
    "REFPHASESTABSCAN": "IS_PHASE_STABILIZATION_REFERENCE",
    "PHASESTABSCAN": "IS_PHASE_STABILIZATION",
    "PHASCOR": "IS_PHASECORR_DATA",
    "PATREFSCAN": "IS_PARALLEL_CALIBRATION",
    "PATREFANDIMASCAN": "IS_PARALLEL_CALIBRATION_AND_IMAGING",
    "REFLECT": "IS_REVERSE",
    "NOISEADJSCAN": "IS_NOISE_MEASUREMENT",
    "FIRSTSCANINSLICE": "FIRST_IN_SLICE",
    "LASTSCANINSLICE": "LAST_IN_SLICE",
    "RETRO_DUMMYSCAN": "IS_DUMMYSCAN_DATA",
}
_FIELDS = {
    "measurement_uid": "MeasUID",
    "scan_counter": "ScanCounter",
    "acquisition_time_stamp": "TimeStamp",
    "number_of_samples": "SamplesInScan",
    "active_channels": "UsedChannels",
    "available_channels": "UsedChannels",
    "center_sample": "CenterCol",
}
_COUNTERS = {
    "kspace_encode_step_1": "Lin",
    "kspace_encode_step_2": "Par",
    "average": "Ave",
    "slice": "Sli",
    "contrast": "Eco",
    "phase": "Phs",
    "repetition": "Rep",
    "set": "Set",
    "segment": "Seg",
}
_HEADER_BYTES = {True: (192, 32), False: (0, 128)}  # before a readout and before each channel, from VD on and in VB
_FAULTS = (ValueError, IndexError, KeyError, TypeError, AttributeError, OverflowError, OSError)


@contextmanager
def open_twix(path: Path) -> Iterator[list[Measurement]]:
    """Its measurements in order: prescans, then the scan. A file that was cut off gives its whole readouts."""
    twixtools = _import_twixtools(path)
    with path.open("rb") as file:
        size, read = os.fstat(file.fileno()).st_size, byte_reader(file)
        try:
            with redirect_stdout(io.StringIO()):  # twixtools prints its doubts
                from_vd = file.read(15)[8:] != b"Config\0"  # a VB file begins with its protocol
                measurements = [
                    _measurement(twixtools, file, read, str(number), span, from_vd)
                    for number, span in enumerate(_spans(twixtools, file, size) if from_vd else [(0, size)], 1)
                ]
        except InputError:
            raise
        except _FAULTS as error:  # its text may quote the protocol, and so the patient
            raise InputError(f"{path} is a damaged or truncated twix file ({type(error).__name__})") from None
        yield measurements


def _import_twixtools(path: Path) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import twixtools
    except ImportError:
        raise InputError(
            f"{path} is a Siemens twix file, and reading it needs twixtools: install Holdstill's extra with "
            "pip install 'holdstill[twix]', or convert the file's last measurement with siemens_to_ismrmrd -z"
        ) from None
    return twixtools


def _spans(twixtools: Any, file: BinaryIO, size: int) -> list[tuple[int, int]]:
    layout = twixtools.hdr_def.MultiRaidFileHeader
    file.seek(0)
    table = np.frombuffer(file.read(layout.itemsize), layout, 1)[0]
    entries = [(int(each["off_"]), int(each["len_"])) for each in table["entry"][: table["hdr"]["count_"]]]
    return [(start, min(start + length, size) if length else size) for start, length in entries]


def _measurement(
    twixtools: Any,
    file: BinaryIO,
    read: Callable[[int, int], bytearray],
    name: str,
    span: tuple[int, int],
    from_vd: bool,
) -> Measurement:
    file.seek(span[0])
    first = span[0] + int.from_bytes(file.read(4), "little")
    if not span[0] < first <= span[1]:
        raise InputError(f"the twix file is truncated: it ends before the readouts of measurement {name}")
    file.seek(span[0])
    protocol = TwixProtocol(twixtools.twixprot.parse_twix_hdr(file))
    records, offsets, cut = _walk(twixtools, file, first, span[1], from_vd)
    heads = _heads(records, twixtools.mdh_def.mask_dict)
    is_noise = flagged(heads, "IS_NOISE_MEASUREMENT")
    heads["sample_time_us"] = protocol.dwell_us
    heads["sample_time_us"][is_noise] = protocol.noise_dwell_us(heads["number_of_samples"][is_noise], from_vd)

    # Once restored, a line is like any other, here and wherever it is sent.
    factors = protocol.correction_factors()
    restored = flagged(heads, LOW_GAIN_FLAG) & np.isin(heads["active_channels"], list(factors))
    heads["flags"][restored] &= ~flag_mask(LOW_GAIN_FLAG)
    before_readout, before_channel = _HEADER_BYTES[from_vd]

    def samples_of(index: int) -> np.ndarray:
        n_coils, n_samples = int(heads["active_channels"][index]), int(heads["number_of_samples"][index])
        content = read(offsets[index] + before_readout, n_coils * (before_channel + 8 * n_samples))
        samples = np.frombuffer(content, "<c8").reshape(n_coils, before_channel // 8 + n_samples)
        samples = samples[:, before_channel // 8 :]
        with np.errstate(invalid="ignore", over="ignore"):  # spoiled samples are reported where they are used
            return samples * factors[n_coils][:, None] if restored[index] else np.ascontiguousarray(samples)

    note = f"the scanner's own factors restored {counted(restored.sum(), 'low-gain readout')}"
    notes = (note,) if restored.any() else ()
    return Measurement(name, protocol.xml(heads), heads, lambda each: list(map(samples_of, each)), cut, notes)


def _walk(twixtools: Any, file: BinaryIO, place: int, end: int, from_vd: bool) -> tuple[np.ndarray, list[int], bool]:
    """The vendor's record and the offset of each readout, and whether the measurement's end mark is missing."""
    # Not read_twix, which repeats the last readout of a file that was cut off and may never return from a damaged one.
    layout = np.dtype(twixtools.mdh_def.Scan_header if from_vd else twixtools.mdh_def.VB17_header)
    bits, (before_readout, before_channel) = twixtools.mdh_def.mask_dict, _HEADER_BYTES[from_vd]
    records, offsets, cut = bytearray(), list[int](), True
    while place + layout.itemsize <= end:
        file.seek(place)
        record = np.frombuffer(file.read(layout.itemsize), layout)[0]
        mask, n_coils, n_samples = (int(record[name]) for name in ("EvalInfoMask", "UsedChannels", "SamplesInScan"))
        if mask >> bits["ACQEND"] & 1:
            cut = False
            break
        is_readout = not mask >> bits["SYNCDATA"] & 1
        if is_readout:
            check_limit("the number of channels", n_coils)
            length = before_readout + n_coils * (before_channel + 8 * n_samples) if n_coils else 0
        else:
            length = int(record["FlagsAndDMALength"]) % (1 << 25)
        if not length or place + length > end:
            break
        if is_readout:
            check_limit("the number of readouts", len(offsets) + 1)
            records += record.tobytes()
            offsets.append(place)
        place += length
    return np.frombuffer(records, layout), offsets, cut


def _heads(records: np.ndarray, bits: dict[str, int]) -> np.ndarray:
    heads = np.zeros(len(records), ACQUISITION_HEAD)
    heads["version"] = 1
    for ours, theirs in _FIELDS.items():
        heads[ours] = records[theirs]
    for ours, theirs in _COUNTERS.items():
        heads["idx"][ours] = records["Counter"][theirs]
    heads["idx"]["user"][:, 5], heads["idx"]["user"][:, 6] = records["CenterLin"], records["CenterPar"]
    heads["discard_pre"], heads["discard_post"] = records["CutOff"]["Pre"], records["CutOff"]["Post"]
    heads["physiology_time_stamp"][:, 0] = records["PMUTimeStamp"]
    for theirs, ours in _FLAGS.items():
        heads["flags"][records["EvalInfoMask"] & np.uint64(1 << bits[theirs]) != 0] |= flag_mask(ours)
    heads["flags"][flagged(heads, "IS_PARALLEL_CALIBRATION_AND_IMAGING")] &= ~flag_mask("IS_PARALLEL_CALIBRATION")

    heads["position"] = np.stack([records["SliceData"]["SlicePos"][axis] for axis in ("Sag", "Cor", "Tra")], axis=1)
    if "PTABPosX" in (records.dtype.names or ()):
        heads["patient_table_position"] = np.stack([records[f"PTABPos{axis}"] for axis in "XYZ"], axis=1)
    quaternions = records["SliceData"]["Quaternion"].astype(float)
    known = np.isfinite(quaternions).all(1) & quaternions.any(1)
    if known.any():
        from scipy.spatial.transform import Rotation

        turns = Rotation.from_quat(np.roll(quaternions[known], -1, axis=1)).as_matrix()  # Siemens' scalar comes first
        for column, name in enumerate(("phase_dir", "read_dir", "slice_dir")):
            heads[name][known] = turns[:, :, column]
    return heads
