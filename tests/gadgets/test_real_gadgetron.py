"""The three chains in a real Gadgetron. It listens on every interface, so it runs in a loopback-only namespace."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import holdstill
from tests.gadgets.peers import HOLDSTILL
from tests.scans import relative_error

pytestmark = [
    pytest.mark.skipif(not shutil.which("gadgetron"), reason="needs gadgetron on the PATH"),
    pytest.mark.skipif(not (shutil.which("unshare") and shutil.which("ip")), reason="needs unshare and ip"),
]
SCRIPT = """
set -e
ip link set lo up
trap 'kill $(jobs -p)' EXIT
export GADGETRON_REMOTE_WORKER_COMMAND='echo ["127.0.0.1:9011","127.0.0.1:9012"]'
for port in 9002 9011 9012; do gadgetron --disable_storage true -p $port > $port.log 2>&1 & done
{holdstill} serve --port 9100 &
for port in 9002 9011 9012 9100; do until ss -ltn | grep -q :$port; do sleep 0.2; done; done
{holdstill} chains --install .
for chain in holdstill holdstill_connect holdstill_distributed; do
    {holdstill} send raw.h5 -o $chain.h5 --chain $chain.xml
done
client() {{ for try in 1 2 3 4; do gadgetron_ismrmrd_client -f raw.h5 -a 127.0.0.1 -G dataset "$@" && break; done; }}
client -p 9002 -C holdstill.xml -o client.h5
client -p 9100 -c holdstill.xml -o client_to_server.h5
sed s/hybrid/magic/ holdstill.xml > wrong.xml
client -p 9002 -C wrong.xml -o wrong.h5
"""


def test_chains_and_clients(raw, tmp_path):
    expected = np.array([each.image for each in holdstill.correct_file(raw.save(tmp_path / "raw.h5")).slices])
    command = ["unshare", "--net", "--map-root-user", "bash", "-c", SCRIPT.format(holdstill=shlex.join(HOLDSTILL))]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600, check=False
    )
    assert done.returncode == 0, done.stderr
    for name in ("holdstill", "holdstill_connect", "holdstill_distributed", "client", "client_to_server"):
        with h5py.File(tmp_path / f"{name}.h5") as file:
            series = file["dataset/image_1"]
            images = series["data"][:, 0, 0][np.argsort(series["header"]["slice"])]
            assert all(b"Holdstill corrected" in text and b"INCOMPLETE" not in text for text in series["attributes"])
        assert relative_error(images, expected) < (0.02 if "distributed" in name else 1e-6)
    assert all("Connection state: [STREAM]" in (tmp_path / f"{port}.log").read_text() for port in (9011, 9012))
    assert "setting 'method' cannot be 'magic'" in done.stdout + done.stderr
