"""The protocol in a twix file, as an ISMRMRD header."""

from __future__ import annotations

import contextlib
import math
import re
import time
import xml.etree.ElementTree as ET
from typing import Any

import numpy as np

from holdstill.raw.header import INVERSION_PARAMETER
from holdstill.raw.kinds import maybe_image_lines, usual

_BUFFERS = ("Dicom", "Config", "Meas")
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral", 8: "propeller"}
_SEQUENCES = {1: "Flash", 2: "SSFP", 4: "EPI", 8: "TurboSpinEcho"}
_REFERENCE_MODES = {2: "embedded", 4: "separate", 8: "separate", 16: "interleaved", 32: "interleaved"}
_NO_INVERSION = 4
_MOST_FILLED_UP = 0.25  # of the lines: a train of a scan with four shots
_COIL = r'\s*\{\s*\{\s*"[^"]*"\s*\}\s*\{[^{}]*\}\s*\{([^{}]*)\}\s*\{([^{}]*)\}\s*\}'  # name, scale, real, imaginary


class TwixProtocol:
    """The buffers that twixtools parsed. Siemens leaves out whatever is zero."""

    def __init__(self, buffers: dict[str, Any]) -> None:
        self._buffers = buffers

    @property
    def dwell_us(self) -> float:
        return self._setting("sRXSPEC.alDwellTime.0") / 1000

    def noise_dwell_us(self, lengths: np.ndarray, from_vd: bool) -> np.ndarray | float:
        """No field holds it; these are the rules of siemens_to_ismrmrd."""
        name, lengths = self._text("tProtocolName", "ProtocolName"), np.maximum(lengths, 1)
        if name == "AdjCoilSens" or self._is_xa:
            return 5.0
        if name == "AdjQuietCoilSens":
            return 4.0
        return np.floor(76_800 / lengths) / 10 if from_vd else 1e6 / 130 / lengths

    def correction_factors(self) -> dict[int, np.ndarray]:
        """Complex64 (coil,) for each number of coils: what restores the readouts with the raw-data correction bit."""
        factors: dict[int, np.ndarray] = {}
        for name in _BUFFERS:
            table = rf'"dRawDataCorrectionFactorIm">[^"]{{0,400}}?(?:"true"[^"]{{0,400}}?)?((?:{_COIL})+)'
            for found in re.finditer(table, self._buffers.get(f"{name}_raw", "")):
                values = np.array([complex(*map(_number, pair)) for pair in re.findall(_COIL, found[1])], np.complex64)
                if values.all():
                    factors.setdefault(len(values), values)
        return factors

    def xml(self, heads: np.ndarray) -> bytes:
        """With the turbo factor, the patient and whether an inversion ran, which the converter drops."""
        root = ET.Element("ismrmrdHeader", xmlns="http://www.ismrm.org/ISMRMRD")
        lines = heads[maybe_image_lines(heads)]
        _fill(root, self._identity(heads) | self._encoding(lines) | self._sequence())
        return ET.tostring(root, encoding="utf-8")

    @property
    def _is_xa(self) -> bool:
        return "XA" in self._text("SoftwareVersions")

    def _identity(self, heads: np.ndarray) -> dict[str, Any]:
        birth = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", self._text("PatientBirthDay"))
        study = self._text("StudyLOID")[28 if self._is_xa else 5 :]
        patient = study if self._is_xa else self._text("PatientLOID")[5:]
        prefix = "_".join([self._text("DeviceSerialNumber"), patient, study, ""])
        noise_uid = round(_number("".join(re.findall(r"-?\d+", self._text("ReconMeasDependencies"))[2:3])))
        noise = {"dependencyType": "Noise", "measurementID": f"{prefix}{noise_uid}"} if noise_uid > 0 else None
        # As the converter has it: the time of the first readout, whose stamp counts 2.5 ms since midnight.
        start = time.gmtime(int(heads["acquisition_time_stamp"][0]) // 400) if len(heads) else None
        table = {
            f"measurementInformation/relativeTablePosition/{axis}": self._number(f"lGlobalTablePos{name}")
            for axis, name in zip("xyz", ("Sag", "Cor", "Tra"), strict=True)
        }
        return {
            "subjectInformation/patientName": self._text("tPatientName", "PatientName"),
            "subjectInformation/patientID": self._text("PatientID"),
            "subjectInformation/patientBirthdate": birth and "-".join(birth.groups()),
            "subjectInformation/patientGender": {"1": "F", "2": "M", "3": "O"}.get(self._text("lPatientSex")),
            "studyInformation/studyTime": start and time.strftime("%H:%M:%S", start),
            "studyInformation/studyDescription": self._text("tStudyDescription"),
            "measurementInformation/measurementID": prefix + self._text("MeasUID"),
            "measurementInformation/patientPosition": self._text("tPatientPosition", "PatientPosition"),
            **table,
            "measurementInformation/protocolName": self._text("tProtocolName", "ProtocolName"),
            "measurementInformation/measurementDependency": noise,
            "measurementInformation/frameOfReferenceUID": self._text("tFrameOfReference", "FrameOfReference"),
            "acquisitionSystemInformation/systemVendor": "SIEMENS",
            "acquisitionSystemInformation/systemModel": self._text("ManufacturersModelName"),
            "acquisitionSystemInformation/systemFieldStrength_T": self._number("flMagneticFieldStrength") or None,
            "acquisitionSystemInformation/receiverChannels": int(heads["active_channels"].max(initial=0)),
            "acquisitionSystemInformation/coilLabel": self._coil_labels(),
            "acquisitionSystemInformation/institutionName": self._text("InstitutionName"),
            "acquisitionSystemInformation/deviceID": self._text("DeviceSerialNumber"),
            "experimentalConditions/H1resonanceFrequency_Hz": round(self._number("lFrequency")),
        }

    def _coil_labels(self) -> list[dict[str, Any]]:
        """In the order of the receiver's channels, and named as the converter does, so that noise scans match."""
        from_vd = self._entry("sCoilSelectMeas.aRxCoilSelectData.0.asList")
        elements = [
            each for each in from_vd or self._entry("asCoilSelectMeas.0.asList") or () if isinstance(each, dict)
        ]
        if from_vd:
            elements = [each for each in elements if _number(each.get("lElementSelected"))]
            elements.sort(key=lambda each: _number(each.get("lADCChannelConnected")))
        parts = ("tCoilID", "lCoilCopy", "tElement") if from_vd else ("tCoilID", "tElement")
        names = (":".join(str(each.get("sCoilElementID", {}).get(part, "")) for part in parts) for each in elements)
        return [{"coilNumber": number, "coilName": name.replace('"', "")} for number, name in enumerate(names)]

    def _phase_oversampling(self) -> float:
        """The encoded field of view over the image's.

        The scanner fills up its last train, so it measures a few per cent more than the console's card shows. Where the
        true value is not stated, the length of its transform against the image's tells it.
        """
        if stated := self._number("phaseOversampling", "flPhaseOS"):
            return 1 + stated
        on_card = 1 + self._setting("sKSpace.dPhaseOversamplingForDialog")
        measured = self._number("iPEFTLength") / (self._number("NImageLins") or math.inf)
        return measured if on_card - 0.01 <= measured <= on_card + _MOST_FILLED_UP else on_card

    def _encoding(self, lines: np.ndarray) -> dict[str, Any]:
        read_mm, phase_mm, thickness_mm = (
            self._setting(f"sSliceArray.asSlice.0.d{name}") for name in ("ReadoutFOV", "PhaseFOV", "Thickness")
        )
        n_base, n_lines = self._setting("sKSpace.lBaseResolution"), self._setting("sKSpace.lPhaseEncodingLines")
        read_oversampling = self._number("flReadoutOSFactor") or 2.0
        phase_oversampling = self._phase_oversampling()
        interpolation = 2 if self._setting("sKSpace.uc2DInterpolation") == 1 else 1
        spaces = {
            "encodedSpace": (
                self._number("iNoOfFourierColumns") or n_base * read_oversampling,
                self._number("iPEFTLength") // interpolation
                or n_lines / (self._setting("sKSpace.dPhaseResolution") or 1),
                read_mm * read_oversampling,
                phase_mm * phase_oversampling,
            ),
            "reconSpace": (
                self._number("NImageCols") or n_base,
                self._number("NImageLins") or n_base * phase_mm / (read_mm or math.inf),
                read_mm,
                phase_mm,
            ),
        }
        entries: dict[str, Any] = {}
        for space, (n_columns, n_rows, *fov_mm) in spaces.items():
            for name, sizes in (
                ("matrixSize", (round(n_columns), round(n_rows), 1)),
                ("fieldOfView_mm", (*fov_mm, thickness_mm)),
            ):
                entries |= {f"{space}/{name}/{axis}": size for axis, size in zip("xyz", sizes, strict=True)}
        centre = usual(lines["idx"]["user"][:, 5]) if len(lines) else 0
        for counter, count, middle in (
            ("kspace_encoding_step_1", self._number("iNoOfFourierLines") or n_lines, centre or int(n_lines) // 2),
            ("average", self._setting("lAverages"), 0),
            ("slice", self._setting("sSliceArray.lSize"), 0),
            ("contrast", self._setting("lContrasts"), 0),
            ("repetition", self._setting("lRepetitions") + 1, 0),
        ):
            limits = {"minimum": 0, "maximum": max(round(count) - 1, 0), "center": middle}
            entries |= {f"encodingLimits/{counter}/{name}": value for name, value in limits.items()}
        n_bands, train_length = map(
            round, map(self._setting, ("sSliceAcceleration.lMultiBandFactor", "sFastImaging.lTurboFactor"))
        )
        entries |= {
            "trajectory": _TRAJECTORIES.get(round(self._setting("sKSpace.ucTrajectory")) or 1, "other"),
            "parallelImaging/accelerationFactor/kspace_encoding_step_1": round(self._setting("sPat.lAccelFactPE")) or 1,
            "parallelImaging/accelerationFactor/kspace_encoding_step_2": 1,
            "parallelImaging/calibrationMode": _REFERENCE_MODES.get(
                round(self._setting("sPat.ucRefScanMode")), "other"
            ),
            "parallelImaging/multiband/multiband_factor": n_bands if n_bands > 1 else None,
            "echoTrainLength": train_length if train_length > 1 else None,
        }
        return {f"encoding/{path}": value for path, value in entries.items()}

    def _sequence(self) -> dict[str, Any]:
        n_contrasts = min(round(self._setting("lContrasts")) or 1, 128)
        inverts = self._setting("sPrepPulses.ucInversion") not in (0, _NO_INVERSION)
        return {
            "sequenceParameters/TR": self._setting("alTR.0") / 1000,
            "sequenceParameters/TE": [self._setting(f"alTE.{index}") / 1000 for index in range(n_contrasts)],
            "sequenceParameters/TI": self._setting("alTI.0") / 1000 if inverts else None,
            "sequenceParameters/flipAngle_deg": self._setting("adFlipAngleDegree.0") or None,
            "sequenceParameters/sequence_type": _SEQUENCES.get(round(self._setting("ucSequenceType"))),
            "sequenceParameters/echo_spacing": self._number("lEchoSpacing") / 1000 or None,
            "userParameters/userParameterLong/name": INVERSION_PARAMETER,
            "userParameters/userParameterLong/value": int(inverts),
        }

    def _setting(self, path: str) -> float:
        """A number of the measurement's protocol, at a path such as ``alTR.0``."""
        return _number(self._entry(path))

    def _entry(self, path: str) -> Any:
        node = self._buffers.get("MeasYaps", {})
        try:
            for step in path.split("."):
                node = node[int(step) if step.isdigit() else step]
        except (KeyError, IndexError, TypeError):
            return None
        return node

    def _text(self, *names: str) -> str:
        """The first of these parameters that has a value."""
        values = (self._buffers.get(buffer, {}).get(name, "") for name in names for buffer in _BUFFERS)
        value = next((each for each in values if each != ""), "")
        text = f"{value:.15g}" if isinstance(value, float) else str(value)
        with contextlib.suppress(UnicodeError):  # twixtools takes all for Latin-1, and newer scanners write UTF-8
            return text.encode("latin-1").decode()
        return text

    def _number(self, *names: str) -> float:
        return _number(self._text(*names))


def _fill(root: ET.Element, entries: dict[str, Any]) -> None:
    """From paths to values. A list repeats its element, and a dictionary holds an element's children."""
    for path, value in entries.items():
        *parents, name = path.split("/")
        for each in value if isinstance(value, list) else [value] if value not in ("", None) else []:
            node = root
            for parent in parents:
                found = node.find(parent)
                node = ET.SubElement(node, parent) if found is None else found
            if isinstance(each, dict):
                _fill(ET.SubElement(node, name), each)
            else:
                text = f"{each:.10g}" if isinstance(each, float) else str(each)
                ET.SubElement(node, name).text = "".join(filter(str.isprintable, text))


def _number(value: object) -> float:
    text = str(value).strip()
    try:
        number = float(int(text, 16) if text.startswith("0x") else text)
    except ValueError:
        return 0.0
    return number if math.isfinite(number) else 0.0
