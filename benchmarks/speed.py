"""Time and peak memory of stacks: beside an earlier commit, by stage, against bare transforms, live, and at scale.

python benchmarks/speed.py [PART ...] [--baseline 389d4d9] [--restless RAW.h5] [--calm RAW.h5] [--stack NAME=RAW.h5]
"""

from __future__ import annotations

import argparse
import compileall
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import torch
from stacks import CASES, ROUTINE, Case, prepare

from holdstill.api import correct_plan
from holdstill.data import Grid
from holdstill.estimation.jacobian import Jacobian
from holdstill.estimation.levels import on_level
from holdstill.estimation.measurements import measure
from holdstill.estimation.schedules import COARSEST_MM
from holdstill.estimation.start import first_volume
from holdstill.model.batches import in_turn
from holdstill.model.maths.fourier import average_rows
from holdstill.model.terms.sensitivities import FINE_TERMS
from holdstill.model.whitening import virtual_coils
from holdstill.pipeline.allocator import keep_freed_memory
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import plan_scan
from holdstill.raw.scan import open_scan
from holdstill.raw.stacks import plan_stack
from holdstill.settings import Settings
from holdstill.simulation.layout import Layout

_ROOT = Path(__file__).resolve().parents[1]
_PARTS = ("whole", "stages", "floor", "live", "crowd", "sigpy", "scale", "large")
# A head holds only so many slices, so the longer stacks have thinner ones.
_COARSE = replace(ROUTINE, grid=Grid((112, 128), ROUTINE.grid.fov_mm), n_coils=12)
_SCALE = {
    "20 slices of 112 x 128": Case(_COARSE),
    "200 slices of 112 x 128": Case(_COARSE, Layout(200, 2.0, -1.3, concatenations=10)),
}
_LARGE = {
    "200 slices": Case(layout=Layout(200, 2.0, -1.3, concatenations=10)),
    "20 slices of 512 x 512, 64 coils": Case(
        replace(ROUTINE, grid=Grid((512, 512), (230.0, 230.0)), n_coils=64, n_shots=16)
    ),
}


def _peak_gb(process: subprocess.Popen[str]) -> float:
    """So far, on Linux; zero once it has ended. The figure that `wait4` gives would include this parent's."""
    found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(found[1]) * 1024 / 1e9 if found else 0.0


def _program(code: Path) -> tuple[list[str], dict[str, str]]:
    """The command of the checkout `code`, and its environment."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(code / each) for each in (".", "gadgets", "cli"))}
    module = re.findall(r'holdstill = "(.*):main"', (code / "pyproject.toml").read_text())[0]
    return [sys.executable, "-c", f"from {module} import main; main()"], environment


def replay(source: Path, scratch: Path, code: Path = _ROOT) -> tuple[float, float, str]:
    """A whole process of the checkout `code`: its seconds, its peak in GB, and its count of each status."""
    program, environment = _program(code)
    command, peak_gb = [*program, "replay", str(source.resolve()), "-o", "images.h5"], 0.0
    with (scratch / "said.txt").open("w+") as said:
        started = time.perf_counter()
        process = subprocess.Popen(
            command, cwd=scratch, env=environment, stdout=said, stderr=subprocess.DEVNULL, text=True
        )
        while process.poll() is None:
            peak_gb = max(peak_gb, _peak_gb(process))
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        if process.returncode:
            raise RuntimeError(f"replay of {source} failed")
        said.seek(0)
        return seconds, peak_gb, said.readline().strip()


def checked_out(baseline: str, scratch: Path) -> Path:
    (earlier := scratch / baseline).mkdir()
    archive = subprocess.run(["git", "archive", baseline], cwd=_ROOT, capture_output=True, check=True).stdout
    subprocess.run(["tar", "-x"], cwd=earlier, input=archive, check=True)
    for code, package in product((_ROOT, earlier), ("holdstill", "gadgets", "cli")):  # as an installation would
        compileall.compile_dir(code / package, quiet=1)
    return earlier


def whole(scans: dict[str, Path], earlier: Path, scratch: Path, n_rounds: int) -> None:
    """The two take turns, so that a drift in the machine's speed meets both."""
    for name, source in scans.items():
        rounds = [[replay(source, scratch, code) for code in (_ROOT, earlier)] for _ in range(n_rounds)]
        ours, theirs = (sorted(each)[n_rounds // 2] for each in zip(*rounds, strict=True))
        print(
            f"{name}: {ours[0]:.1f} s and {ours[1]:.2f} GB; {earlier.name} takes {theirs[0]:.1f} s and "
            f"{theirs[1]:.2f} GB; {theirs[0] / ours[0]:.2f} times as fast",
            flush=True,
        )


def stages(name: str, source: Path) -> None:
    begun = {"reading": time.perf_counter()}
    with open_scan(source) as scan:
        plan, begun["ARC"] = plan_scan(scan, Settings()), time.perf_counter()
        correct_plan(plan, Settings(device="cpu"), tell=lambda stage, _: begun.setdefault(stage, time.perf_counter()))
    spans = pairwise([*begun.items(), ("", time.perf_counter())])
    print(f"{name}: " + ", ".join(f"{stage} {end - start:.1f} s" for (stage, start), (_, end) in spans), flush=True)


def floor(source: Path) -> None:
    """One slice's operator and its adjoint on one core, against only their transforms and products in torch."""
    torch.set_num_threads(1)
    with open_scan(source) as scan:
        plan = plan_scan(scan, Settings())
        members = plan.groups[0].members[:2]
        slices = [assemble(plan, plan.images[index])[0] for index in members]
    measurements = measure([(data, virtual_coils(data, 12, torch.device("cpu"))) for data in slices])
    model = first_volume(measurements, plan_stack(plan, members).layout, COARSEST_MM, 12, in_turn)
    model = on_level(model, measurements.lines)

    def noise(*shape: int) -> torch.Tensor:
        return torch.randn(shape, dtype=torch.complex64)

    (n_rows, n_columns), (_, n_lines, n_coils, _) = model.lines.grid.matrix, model.lines.data.shape
    volume, n_shots = noise(*model.head.values.shape), model.poses.n_anchors
    by_read, by_phase = noise(n_shots * n_rows, n_columns), noise(n_shots * n_columns, n_rows)
    patches, taps = noise(n_columns, n_lines, FINE_TERMS), noise(n_columns, FINE_TERMS, n_coils)
    for label, size, n_phase_passes in (("slight rotations", 0.5, 1), ("large rotations", 3.0, 3)):
        moved = model.changed(replace(model.poses, values=size * torch.randn(2, n_shots, 6))).take([0])
        operator = Jacobian(moved, [model.head.name])

        def bare(n_phase_passes: int = n_phase_passes) -> None:
            for array in 2 * [by_read, by_read, *[by_phase] * n_phase_passes, model.lines.data]:
                torch.fft.fft(array)
            torch.bmm(torch.bmm(patches, taps), taps.mT)

        ours = _least_ms(lambda each=operator: each.adjoint(each([volume])))
        least = _least_ms(bare)
        print(
            f"operator and adjoint, {label}: {ours:.1f} ms, {ours / least:.1f} times the bare {least:.1f} ms",
            flush=True,
        )


def _least_ms(work: Callable[[], object]) -> float:
    moments = [time.perf_counter()]
    for _ in range(20):
        work()
        moments.append(time.perf_counter())
    return 1000 * min(end - start for start, end in pairwise(moments))


@contextmanager
def _server(code: Path, scratch: Path) -> Iterator[tuple[subprocess.Popen[str], str]]:
    program, environment = _program(code)
    command = [*program, "serve", "--port", "0", *["--provisional-as-text"] * (code == _ROOT)]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with subprocess.Popen(command, cwd=scratch, env=environment, **pipes) as server:
        assert server.stdout
        try:
            yield server, server.stdout.readline().rpartition(":")[2].strip()
        finally:
            server.terminate()


def _send(source: Path, output: Path, port: str, *options: str) -> subprocess.Popen[str]:
    command = [*_program(_ROOT)[0], "send", str(source), "-o", str(output), "--port", port, *options]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)


def live(scans: dict[str, Path], earlier: Path, scratch: Path) -> None:
    """At the scanner's pace."""
    for (name, source), code in product(scans.items(), (_ROOT, earlier)):
        with _server(code, scratch) as (_, port):
            said = _send(source, scratch / "live.h5", port, "--pace").communicate()[0]
        delays = next(line for line in said.splitlines() if line.startswith("after"))
        print(f"{name}{f' with {code.name}' * (code != _ROOT)}, {delays}", flush=True)


def crowd(source: Path, scratch: Path) -> None:
    """Four scans, sent to one server at once."""
    with _server(_ROOT, scratch) as (server, port):
        started, clients = time.perf_counter(), [_send(source, scratch / f"{number}.h5", port) for number in range(4)]
        tallies = "; ".join(client.communicate()[0].splitlines()[1] for client in clients)
        print(
            f"four scans at once: {time.perf_counter() - started:.0f} s, {_peak_gb(server):.2f} GB ({tallies})",
            flush=True,
        )


def sigpy_sense(source: Path) -> None:
    """ESPIRiT and SENSE with SigPy's defaults, which correct nothing, on the 12 virtual coils of the middle slice."""
    from sigpy.mri.app import EspiritCalib, SenseRecon

    with open_scan(source) as scan:
        plan = plan_scan(scan, Settings())
        data = assemble(plan, plan.images[len(plan.images) // 2])[0]
    coils = virtual_coils(data, 12, torch.device("cpu"))
    kspace = average_rows(coils.lines, coils.rows, data.grid.matrix[0])[0].numpy()
    for _ in range(2):  # the first compiles
        started = time.perf_counter()
        sensitivities = EspiritCalib(kspace, show_pbar=False).run()
        calibrated = time.perf_counter()
        SenseRecon(kspace, sensitivities, lamda=0.01, show_pbar=False).run()
    print(
        f"SigPy, for each slice: ESPIRiT {calibrated - started:.1f} s, SENSE {time.perf_counter() - calibrated:.1f} s"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(_PARTS)}; by default all")
    parser.add_argument("--baseline", default="389d4d9", help="the commit to compare with")
    parser.add_argument("--rounds", type=int, default=3, help="of whole processes; the median counts")
    parser.add_argument("--cache", type=Path, help="keeps simulated scans")
    for name in ("restless", "calm"):
        parser.add_argument(f"--{name}", type=Path, help="a raw file; by default one from the project's simulator")
    parser.add_argument("--stack", action="append", default=[], metavar="NAME=RAW.h5", help="a further one to time")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"unknown part {unknown.pop()}")
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as folder:
        scratch, parts = Path(folder), options.parts or _PARTS

        def simulated(case: Case) -> Path:
            return prepare(case, 0, None, None, options.cache or scratch) / "scan.h5"

        scans = {name: getattr(options, name) or simulated(CASES[name]) for name in ("restless", "calm")}
        scans |= {name: Path(path) for name, _, path in (each.partition("=") for each in options.stack)}
        earlier = checked_out(options.baseline, scratch) if {"whole", "live"} & set(parts) else scratch
        if "whole" in parts:
            whole(scans, earlier, scratch, options.rounds)
        for name, source in scans.items() if "stages" in parts else ():
            stages(name, source)
        if "floor" in parts:
            floor(scans["restless"])
        if "live" in parts:
            live({name: scans[name] for name in ("restless", "calm")}, earlier, scratch)
        if "crowd" in parts:
            crowd(scans["restless"], scratch)
        if "sigpy" in parts:
            sigpy_sense(scans["restless"])
        for name, case in [*_SCALE.items()] * ("scale" in parts) + [*_LARGE.items()] * ("large" in parts):
            print("{}: {:.0f} s, {:.2f} GB; {}".format(name, *replay(simulated(case), scratch)), flush=True)


if __name__ == "__main__":
    main()
