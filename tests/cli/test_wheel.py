"""An editable install finds every file, so only a wheel shows what a user would lack."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
FOLDERS = {"holdstill": "holdstill/", "cli": "", "gadgets": "", "training": "", "chains": "holdstill_gadgets/chains/"}


def test_the_wheel_holds_every_file_of_the_source(tmp_path):
    source, wanted = tmp_path / "source", set()
    for folder, prefix in FOLDERS.items():
        own = shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", ".*"))
        wanted |= {prefix + path.relative_to(own).as_posix() for path in own.rglob("*") if path.is_file()}
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, source]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert wanted - set(wheel.namelist()) == set()
