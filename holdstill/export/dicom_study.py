"""The patient and the study of a DICOM series, with every key by which an archive files it.

Converters leave most of these out. What is derived in their place is the same for all scans of one study.
Siemens' measurement ID gives the study and the patient, and its frame of reference the date.
"""

from __future__ import annotations

import re
import zlib

from pydicom.dataset import Dataset

from holdstill.export import dicom_values as valid
from holdstill.raw.header import Header
from holdstill.raw.scan import RawScan

_UNKNOWN_DATE, _UNKNOWN_TIME = "19000101", "000000"  # a DICOMDIR admits no empty ones, and today's would be false
_N_SCAN_NUMBERS = 1_000_000
_SIEMENS_ID = re.compile(r"(?P<study>(?P<patient>[^_]*_[^_]*)_[^_]*[1-9][^_]*)_\d+")  # device_patient_study_measurement
_SIEMENS_MOMENT = re.compile(r"1\.3\.12\.2\.1107\..*?\.((?:19|20)\d{6})(\d{6})\d{0,3}(?:\.|$)")
_TEXTS = {  # keyword: the header's path, and the most characters that the attribute holds
    "PatientID": ("subjectInformation/patientID", 64),
    "StudyID": ("studyInformation/studyID", 16),
    "AccessionNumber": ("studyInformation/accessionNumber", 16),
    "StudyDescription": ("studyInformation/studyDescription", 64),
    "ProtocolName": ("measurementInformation/protocolName", 64),
    "Manufacturer": ("acquisitionSystemInformation/systemVendor", 64),
    "ManufacturerModelName": ("acquisitionSystemInformation/systemModel", 64),
    "InstitutionName": ("acquisitionSystemInformation/institutionName", 64),
}


def describe_study(header: Header) -> Dataset:
    """What all series of one scan share."""
    study, frame = Dataset(), header.text("measurementInformation/frameOfReferenceUID")
    study.SpecificCharacterSet = "ISO_IR 192"
    for keyword, (path, length) in _TEXTS.items():
        setattr(study, keyword, valid.text(header.text(path), length))
    study.PatientName = valid.person_name(header.text("subjectInformation/patientName"))
    study.ReferringPhysicianName = valid.person_name(header.text("studyInformation/referringPhysicianName"))
    study.PatientBirthDate = valid.date(header.text("subjectInformation/patientBirthdate"))
    sex = header.text("subjectInformation/patientGender")[:1].upper()
    study.PatientSex = sex if sex in ("M", "F", "O") else ""
    study.StudyInstanceUID, study.FrameOfReferenceUID = _study_uid(header), valid.uid(frame)
    study.PositionReferenceIndicator = ""

    # A constant would file all unnamed patients as one person.
    digits, ids = study.StudyInstanceUID.replace(".", "")[-16:], _SIEMENS_ID.fullmatch(header.measurement_id)
    has_patient = ids and re.search(r"_.*[1-9]", ids["patient"])
    study.PatientID = study.PatientID or (
        valid.text(ids["patient"], 64) if ids and has_patient else f"UNKNOWN-{digits}"
    )
    study.StudyID = study.StudyID or digits

    moment = _SIEMENS_MOMENT.match(frame)  # when the patient was positioned
    dates = header.text("studyInformation/studyDate"), header.text("measurementInformation/seriesDate")
    times = header.text("studyInformation/studyTime"), header.text("measurementInformation/seriesTime")
    study.StudyDate = next(filter(None, map(valid.date, (*dates, moment[1] if moment else ""))), _UNKNOWN_DATE)
    study.StudyTime = next(filter(None, map(valid.time, (*times, moment[2] if moment else ""))), _UNKNOWN_TIME)
    return study


def scan_number(scan: RawScan) -> int:
    """Tells a study's scans apart, and stays the same when one is reconstructed again."""
    header, first = scan.header, scan.heads[0]
    stated = header.number("measurementInformation/initialSeriesNumber")
    counted = re.search(r"\d{1,9}$", header.measurement_id)
    if number := int(stated or 0) or int(counted[0] if counted else 0) or int(first["measurement_uid"]):
        return number % _N_SCAN_NUMBERS
    return zlib.crc32(header.content + first.tobytes() + scan.heads[-1].tobytes()) % _N_SCAN_NUMBERS


def _study_uid(header: Header) -> str:
    """The header's own, or one made from whatever else all scans of the study share; failing that, a new one."""
    if own := header.text("studyInformation/studyInstanceUID") or header.text("studyInformation/studyUID"):
        return valid.uid(own)
    if ids := _SIEMENS_ID.fullmatch(header.measurement_id):
        return valid.uid(f"study {ids['study']}")
    named = [header.text(path) for path in ("subjectInformation/patientID", "studyInformation/studyID")]
    if all(named):
        return valid.uid(f"study {named} {header.text('studyInformation/studyDate')}")
    frame = header.text("measurementInformation/frameOfReferenceUID")
    return valid.uid(frame and f"study of frame {frame}")
