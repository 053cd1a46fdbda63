"""Holdstill removes rigid head motion from 2D multi-shot fast spin echo brain MRI.

The names here are the public API. Everything in the submodules is internal.
"""

from holdstill.api import correct_file, correct_kspace, correct_stack
from holdstill.data import EchoPose, ScanResult, Shot, SliceResult, TrainPose
from holdstill.errors import InputError
from holdstill.settings import Settings

__all__ = [
    "EchoPose",
    "InputError",
    "ScanResult",
    "Settings",
    "Shot",
    "SliceResult",
    "TrainPose",
    "correct_file",
    "correct_kspace",
    "correct_stack",
]
