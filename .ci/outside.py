"""Short runs of the separate test simulator, and of recorded Gadgetron traffic, against the installed product."""

from __future__ import annotations

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from holdstill import correct_file
from holdstill.raw.header import Header
from holdstill_gadgets.wire import Kind
from tests.gadgets.peers import pixels, serving, talk

SUITES = {"formats": 2, "paper": 4, "clinical": 2, "spoiled": 2, "measured": 1, "still": 3, "refusals": 1}
MISHAPS = (
    *("nothing_but_noise", "one_corrupt_sample", "coil_drops_out", "lost_readouts_are_told"),
    *("damaged_file_does_not_hang", "rerun_leaves_nothing_stale", "odd_file_name"),
)
# These means need many slices to settle. A short run is held to these floors instead.
FLOORS = {"PSNR over the held-still scan, dB": -2.0, "SSIM over the held-still scan": -0.008}


def commands(shared: Path) -> dict[str, list[object]]:
    """Each run's script and arguments, the longest first."""
    runs: dict[str, list[object]] = {name: [shared / "referee" / f"{name}.py", "all"] for name in ("field", "clinic")}
    runs["mishaps"] = [shared / "referee" / "mishaps.py", *MISHAPS]
    runs |= {suite: [shared / "referee" / "referee.py", suite, "--slices", count] for suite, count in SUITES.items()}
    return runs | {"stack": [Path(__file__).with_name("small_stack.py"), shared, "small", "--scans", 1]}


def run_suite(suite: str, arguments: list[object]) -> list[str]:
    """The bars that were missed."""
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=False)
    sys.stdout.write(f"== {suite}\n{done.stdout}{done.stderr}")
    missed = [line.removeprefix("MISS ") for line in done.stdout.splitlines() if line.startswith("MISS")]
    if done.returncode and (not missed or "Traceback" in done.stderr):
        return [f"{suite} did not run to its end"]
    return [f"{suite}: {line}" for line in missed if not above_floor(line)]


def above_floor(line: str) -> bool:
    name, _, value = line.partition(" (bar")[0].rpartition(" ")
    return name in FLOORS and float(value) >= FLOORS[name]


def replay_recordings(shared: Path) -> list[str]:
    """Each recorded request gets both series, and they name the properties of the foreign gadget it was made with."""
    faults = []
    with serving() as port:
        for path in sorted((shared / "gadgetron").glob("*.to_*.bin")):
            answer = talk(port, path.read_bytes())
            named = path.name != "execute.to_gadget.bin" or all(b"'iterations'" in each.text for each in answer)
            only_images = all(each.kind == Kind.IMAGE for each in answer)
            if not (named and only_images and 0 < len(pixels(answer, 1)) == len(pixels(answer, 2))):
                faults.append(f"{path.name}: {[message.text[:200] for message in answer]}")
            sys.stdout.write(f"{path.name}: {[message.kind.name for message in answer]}\n")
    if Header((shared / "data" / "ismrmrd" / "m4raw_t2_fse.xml").read_bytes()).encoding(0).echo_train_length != 15:
        faults.append("the M4Raw header is misread")
    return faults


def correct_real_stack(shared: Path) -> list[str]:
    """The referee would be content with each slice corrected by itself, to which a fault in the stack falls back."""
    slices = correct_file(shared / "data" / "scanner" / "lumina_tse.h5").slices
    found = {(each.search, each.status) for each in slices}
    return [] if found == {("stack", "still")} else [f"the real TSE stack gives {found}"]


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    with ThreadPoolExecutor(2) as pool:
        failures = [line for lines in pool.map(lambda run: run_suite(*run), commands(folder).items()) for line in lines]
    sys.exit("\n".join(failures + replay_recordings(folder) + correct_real_stack(folder)) or 0)
