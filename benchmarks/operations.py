"""What a GPU would be asked to do for one stack, counted on the CPU: launches, waits of the host, and bytes moved.

python benchmarks/operations.py [RAW.h5]
"""

from __future__ import annotations

import sys
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from holdstill.estimation.measurements import Measurements
from holdstill.model.batches import in_turn
from holdstill.model.maths.solvers import dense_blocks, inverse_without_waiting
from holdstill.pipeline import method
from holdstill.pipeline.corrector import Corrector
from holdstill.raw.assembly import assemble
from holdstill.raw.plan import ScanPlan, plan_scan
from holdstill.raw.scan import open_scan
from holdstill.raw.stacks import plan_stack
from holdstill.settings import Settings

# Operators whose CUDA kernels read a value back, for a size, a decision or an error code.
_WAITING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "isin"),
    *("_unique2", "unique_dim", "unique_consecutive", "_linalg_check_errors", "cholesky_inverse", "cholesky_solve"),
}
_TRANSFERS = {"tolist", "numpy", "cpu", "tensor", "new_tensor", "as_tensor"}


class Tally:
    """Counts by stage."""

    def __init__(self) -> None:
        self.stage, self.counts = "setting up", defaultdict[str, Counter[str]](Counter)

    def enter(self, stage: str, _: float) -> None:
        self.stage = stage

    def add(self, **amounts: int) -> None:
        self.counts[self.stage].update(amounts)

    def total(self, name: str) -> int:
        return sum(each[name] for each in self.counts.values())


class _Launches(TorchDispatchMode):
    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self._tally = tally

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, name = function(*arguments, **(options or {})), function.overloadpacket.__name__
        by_mask = name.startswith("index") and any(
            isinstance(each, torch.Tensor) and each.dtype == torch.bool for each in tree_leaves(arguments[1:2])
        )
        self._tally.add(waits=int(name in _WAITING or by_mask))
        if not function.is_view and not name.startswith(("empty", "new_empty")):
            tensors = [each for each in tree_leaves((arguments, result)) if isinstance(each, torch.Tensor)]
            self._tally.add(
                launches=1, bytes=sum(min(each.nbytes, each.untyped_storage().nbytes()) for each in tensors)
            )
        return result


class _Transfers(TorchFunctionMode):
    """On the CPU these launch nothing, so they are seen one level higher."""

    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self._tally = tally

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        to_device = name == "to" and any(isinstance(each, torch.device) for each in arguments)
        self._tally.add(waits=int(name in _TRANSFERS or to_device))
        return function(*arguments, **(options or {}))


@contextmanager
def counting() -> Iterator[Tally]:
    """In this thread, with the choices that the code makes for a GPU with room for the whole stack."""
    tally = Tally()
    with (
        mock.patch("holdstill.model.batches.batch_size", lambda n_slices, *_: n_slices),
        mock.patch("holdstill.estimation.gauss_newton.pooled", lambda batch: batch),
        mock.patch("holdstill.model.terms.volume_prior.n_pieces", return_value=1),
        mock.patch("holdstill.model.terms.sensitivities.positive_inverse", inverse_without_waiting),
        mock.patch("holdstill.model.kernels.transform.can_compile", return_value=False),
        mock.patch("holdstill.model.maths.solvers.dense_blocks", return_value=dense_blocks(torch.device("cuda"))),
        _Transfers(tally),
        _Launches(tally),
    ):
        yield tally


def count_stack(plan: ScanPlan) -> Tally:
    """For the plan's first stack, from its ARC images on."""
    corrector, members = Corrector(Settings(device="cpu")), plan.groups[0].members
    slices = [corrector.arc(assemble(plan, plan.images[index])[0]) for index in members]
    measurements = method.measured(slices, corrector.means(torch.device("cpu")))  # the CPU's work on any machine

    def send(*_: object) -> Measurements:
        return measurements.to(torch.device("cpu"))

    with counting() as tally, mock.patch.object(method, "measured", send):
        corrector.correct_stack([slices], [plan_stack(plan, members)], lambda _: in_turn, tally.enter)
    return tally


def main() -> None:
    from stacks import CASES, prepare

    with tempfile.TemporaryDirectory() as scratch:
        source = (
            Path(sys.argv[1]) if sys.argv[1:] else prepare(CASES["restless"], 0, None, None, Path(scratch)) / "scan.h5"
        )
        with open_scan(source) as scan:
            tally = count_stack(plan_scan(scan, Settings()))
    print(f"{'':22}{'launches':>10}{'waits':>8}{'GB':>8}")
    for stage, counts in (*tally.counts.items(), ("all", sum(tally.counts.values(), Counter()))):
        print(f"{stage:22}{counts['launches']:10}{counts['waits']:8}{counts['bytes'] / 1e9:8.1f}")


if __name__ == "__main__":
    main()
