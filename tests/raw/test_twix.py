"""Siemens' own files, written here from a simulated scan."""

import struct
import sys

import numpy as np
import pytest

from holdstill import InputError
from holdstill.export.raw_file import save_scan
from holdstill.raw.formats import holds_raw_data
from holdstill.raw.layout import flagged
from holdstill.raw.scan import open_scan
from tests.scans import read_first

mdh_def = pytest.importorskip("twixtools.mdh_def", reason="needs the extra twix")

FACTORS = 2 + 0.03 * np.arange(10) + 0.05j * (np.arange(10) - 4)
SETTINGS = {
    "sSliceArray.lSize": 2,
    "sSliceArray.asSlice[0].dReadoutFOV": 240.0,
    "sSliceArray.asSlice[0].dPhaseFOV": 208.0,
    "sSliceArray.asSlice[0].dThickness": 4.0,
    "sKSpace.lBaseResolution": 80,
    "sKSpace.lPhaseEncodingLines": 64,
    "sKSpace.ucTrajectory": "0x1",
    "sFastImaging.lTurboFactor": 11,
    "sPat.lAccelFactPE": 2,
    "sPat.ucRefScanMode": "0x2",
    "sPrepPulses.ucInversion": "0x4",
    "sRXSPEC.alDwellTime[0]": 5000,
    "alTR[0]": 4_000_000,
    "alTI[0]": 1_500_000,
    "adFlipAngleDegree[0]": 150.0,
}


def coil_list(from_vd, channels=range(10)):
    """Element n is connected to `channels[n]`."""
    start = "sCoilSelectMeas.aRxCoilSelectData[0]" if from_vd else "asCoilSelectMeas[0]"
    return {
        f"{start}.asList[{number}].{name}": value
        for number, channel in enumerate(channels)
        for name, value in {
            "sCoilElementID.tCoilID": '"Head"',
            "sCoilElementID.lCoilCopy": 1,
            "sCoilElementID.tElement": f'"H{number}"',
            "lElementSelected": 1,
            "lADCChannelConnected": channel + 1,
        }.items()
    }


def protocol(name, settings):
    coils = "".join(f'{{ {{ "H{n}" }} {{ 1.5 }} {{ {f.real} }} {{ {f.imag} }} }}\n' for n, f in enumerate(FACTORS))
    values = {"flReadoutOSFactor": 1, "NImageLins": 64, "lGlobalTablePosTra": -20}
    values |= {key: value for key, value in settings.items() if key in ("iPEFTLength", "flPhaseOS")}
    texts = {"tProtocolName": name, "tPatientName": "Größe<&^A".encode().decode("latin-1")}
    config = "".join(f'<ParamLong."{key}"> {{ {value} }}\n' for key, value in values.items())
    config += "".join(f'<ParamString."{key}"> {{ "{value}" }}\n' for key, value in texts.items())
    config += f'<ParamDouble."dRawDataCorrectionFactorIm"> {{ <Precision> 16 }} }} }} {{ {coils} }}'
    yaps = "".join(f"{key}\t = \t{value}\n" for key, value in (SETTINGS | settings).items())
    buffers = {"Config": config, "MeasYaps": f"### ASCCONV BEGIN ###\n{yaps}\n### ASCCONV END ###"}
    body = b"".join(
        key.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode("latin-1") for key, text in buffers.items()
    )
    return struct.pack("<II", 8 + len(body), len(buffers)) + body


def readouts(raw, indices, from_vd):
    """Lines near the centre are stored at a lower gain."""
    record_type, parts = mdh_def.Scan_header if from_vd else mdh_def.VB17_header, []
    for head, index in zip(raw.heads[indices], indices, strict=True):
        samples, counters = raw.samples[index].conj(), head["idx"]
        record = record_type(TimeStamp=head["acquisition_time_stamp"], CenterCol=head["center_sample"], CenterLin=32)
        record.UsedChannels, record.SamplesInScan = samples.shape
        record.Counter.Lin, record.Counter.Sli = counters["kspace_encode_step_1"], counters["slice"]
        record.Counter.Rep = counters["repetition"]
        record.SliceData.SlicePos.Tra, record.SliceData.Quaternion[0] = head["position"][2], 1
        for ours, theirs in (("IS_NOISE_MEASUREMENT", "NOISEADJSCAN"), ("LAST_IN_MEASUREMENT", "LASTSCANINMEAS")):
            mdh_def.set_flag(record, theirs, flagged(head, ours))
        if abs(record.Counter.Lin - 32) < 4:
            mdh_def.add_flag(record, "RAWDATACORRECTION")
            samples = samples / FACTORS[:, None]
        before_channel = bytes(mdh_def.Channel_header() if from_vd else record)
        parts += [bytes(record)] * from_vd + [before_channel + each.astype("<c8").tobytes() for each in samples]
    physiology, end = record_type(FlagsAndDMALength=400), record_type()
    mdh_def.add_flag(physiology, "SYNCDATA")
    mdh_def.add_flag(end, "ACQEND")
    return bytes(physiology).ljust(400, b"\7") + b"".join(parts) + bytes(end)


def write_twix(raw, path, from_vd=True, settings=None):
    if from_vd:
        prescan = protocol("AdjCoilSens", {}) + readouts(raw, np.arange(raw.lines[0] + 5), True)
        scan = protocol("t2_tse", settings or {}) + readouts(raw, raw.lines, True)
        spans = ((10_240, len(prescan)), (10_240 + len(prescan), len(scan)))
        table = struct.pack("<II", 0, 2) + b"".join(struct.pack("<8xQQ128x", *span) for span in spans)
        path.write_bytes(table.ljust(10_240, b"\0") + prescan + scan)
    else:
        path.write_bytes(protocol("t2_tse", settings or {}) + readouts(raw, np.arange(len(raw.heads)), False))
    return path


@pytest.mark.parametrize("from_vd", [True, False])
def test_same_lines_with_the_true_factors(raw, tmp_path, from_vd):
    expected, (plan, data) = raw.first(), read_first(write_twix(raw, tmp_path / "meas", from_vd))
    np.testing.assert_allclose(data.lines, expected.lines, atol=1e-6 * abs(expected.lines).max())
    dwell_ratio = 1 if from_vd else 1e6 / 130 / 256 / 5
    np.testing.assert_allclose(data.noise_covariance, expected.noise_covariance * dwell_ratio, rtol=1e-5)
    assert (data.grid, data.output, data.low_gain, plan.incomplete) == (expected.grid, expected.output, None, "")
    assert (data.shots.tolist(), plan.images[0].encoding.echo_train_length) == (expected.shots.tolist(), 11)
    header, head = plan.scan.header, plan.scan.heads[-1]
    assert (header.text("subjectInformation/patientName"), header.number("sequenceParameters/TI")) == (
        "Größe<&^A",
        None,
    )
    assert header.number("measurementInformation/relativeTablePosition/z") == -20
    assert [head[f"{name}_dir"].tolist() for name in ("phase", "read", "slice")] == np.eye(3).tolist()


def test_a_saved_copy_is_neither_conjugated_nor_restored_twice(raw, tmp_path):
    with open_scan(write_twix(raw, tmp_path / "meas.dat")) as scan:
        save_scan(scan, tmp_path / "copy.h5")
    np.testing.assert_array_equal(*(read_first(tmp_path / name)[1].lines for name in ("meas.dat", "copy.h5")))


def test_files_cut_off(raw, tmp_path):
    path = write_twix(raw, tmp_path / "meas.dat")
    content = path.read_bytes()
    path.write_bytes(content[:-100_000])
    assert read_first(path)[0].incomplete
    for length in (100, 10_500, 300_000):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match="truncated"):
            read_first(path)
        assert holds_raw_data(path)


@pytest.mark.parametrize("n_more", [0, 1, 30])
@pytest.mark.parametrize("converted", [False, True])
def test_the_mark_at_the_end_of_a_repetition_does_not_end_the_scan(raw, tmp_path, n_more, converted):
    n_first = len(raw.heads)
    raw.keep(np.r_[:n_first, raw.lines])
    raw.idx["repetition"][n_first:] = 1
    raw.heads["acquisition_time_stamp"][n_first:] += 8000
    raw.limits(0, 1, 0, "repetition")
    if converted:
        raw.as_siemens()

    def plan():
        return raw.plan() if converted else read_first(write_twix(raw, tmp_path / "meas", True, {"lRepetitions": 1}))[0]

    assert plan().incomplete == ""
    raw.keep(slice(n_first + n_more))
    assert plan().incomplete
    assert [image.obstacle for image in plan().images[:2]] == ["", ""]


@pytest.mark.parametrize(
    ("from_vd", "first_names"), [(True, ["Head:1:H9", "Head:1:H8"]), (False, ["Head:H0", "Head:H1"])]
)
def test_coil_names_flip_angle_and_study_time(raw, tmp_path, from_vd, first_names):
    raw.heads["acquisition_time_stamp"] += (13 * 3600 + 5 * 60 + 7) * 400 - raw.heads["acquisition_time_stamp"].min()
    raw.heads["acquisition_time_stamp"][: raw.lines[0] + 1] = (13 * 3600 + 5 * 60 + 7) * 400
    with open_scan(write_twix(raw, tmp_path / "meas", from_vd, coil_list(from_vd, range(9, -1, -1)))) as scan:
        assert (len(scan.header.coil_names), scan.header.coil_names[:2]) == (10, first_names)
        assert scan.header.number("sequenceParameters/flipAngle_deg") == 150
        assert scan.header.text("studyInformation/studyTime") == "13:05:07"


@pytest.mark.parametrize(
    ("settings", "factor"),
    [
        ({"iPEFTLength": 72, "sKSpace.dPhaseOversamplingForDialog": 0.1}, 72 / 64),
        ({"iPEFTLength": 65}, 65 / 64),
        ({"iPEFTLength": 72, "flPhaseOS": 0.12}, 1.12),
        ({"sKSpace.dPhaseOversamplingForDialog": 0.1}, 1.1),
    ],
)
def test_phase_oversampling_is_the_measured_one(raw, tmp_path, settings, factor):
    with open_scan(write_twix(raw, tmp_path / "meas", settings=settings)) as scan:
        assert scan.header.encoding(0).encoded.fov_mm[0] == pytest.approx(208 * factor)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"sSliceAcceleration.lMultiBandFactor": 2}, "simultaneous"),
        ({"ucSequenceType": "0x4"}, "EPI"),
        ({"sKSpace.ucTrajectory": "0x8"}, "propeller"),
    ],
)
def test_other_sequences_are_refused(raw, tmp_path, settings, words):
    with pytest.raises(InputError, match=words):
        read_first(write_twix(raw, tmp_path / "meas.dat", settings=settings))


def test_the_missing_extra_is_named(raw, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "twixtools", None)
    with pytest.raises(InputError, match=r"holdstill\[twix\]"):
        read_first(write_twix(raw, tmp_path / "meas.dat"))
