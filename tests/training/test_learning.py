"""That the networks are the ones described, can learn, and keep their precision where it counts."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from holdstill.model.maths.fourier import to_image, to_kspace
from holdstill.recon.denoisers import has_native_bfloat16
from holdstill.recon.networks.context import Context
from holdstill.recon.networks.hybrid import HybridConfig, HybridNetwork
from holdstill.recon.networks.paper import PaperConfig, PaperNetwork
from holdstill.simulation.stack import simulate_stack
from holdstill.simulation.trace import Trace
from holdstill_training import precision
from holdstill_training.hybrid import objective
from holdstill_training.hybrid.stack_examples import stack_examples
from holdstill_training.hybrid.strips import draw_strip
from holdstill_training.optimiser import Optimiser
from holdstill_training.recipe import load_recipe
from holdstill_training.tasks import task_for
from tests.scans import SMALL
from tests.stacks import AXIAL, NOD

TINY = PaperConfig(
    n_coils=2, n_shots=3, n_layers=2, n_features=8, n_hidden=16, n_code=4, motion_scale=0.2, code_offset=4
)
FOR_STACKS = HybridConfig(n_stages=2, n_blocks=1, n_features=16, n_code=8, stack_input=True)


def plainly(network, kspace, poses):
    """The published formulas, term by term."""

    def in_other_domain(transform, channels, power):
        values = transform(torch.complex(*channels.chunk(2, 1))) * channels[0, 0].numel() ** power
        return torch.cat([values.real, values.imag], 1)

    motion = torch.cat([poses[..., 2], poses[..., :2].flatten(1)], 1) * network.config.motion_scale
    code, gain = network.hypernetwork(motion) - network.config.code_offset, kspace[0, 0].numel() ** 0.5
    v = torch.cat([kspace.real, kspace.imag], 1) * gain
    u = in_other_domain(to_image, v, -0.5)
    skips = network.image_stem(u, code), network.kspace_stem(v, motion)
    for layer in network.layers:
        a, b = layer.mixes.sigmoid()
        x = layer.in_kspace(b * v + (1 - b) * in_other_domain(to_kspace, u, 0.5), code)
        u = layer.in_image(a * u + (1 - a) * in_other_domain(to_image, v, -0.5), code).relu() + skips[0]
        v = x + ((x - 1) / 2).relu() + ((-1 - x) / 2).relu() + skips[1]
    return kspace + torch.complex(*network.exit(v).chunk(2, 1)) / gain


@pytest.mark.parametrize("matrix", [(8, 12), (9, 7)])
def test_the_papers_network_and_its_gradient_follow_the_published_formulas(matrix):
    torch.manual_seed(0)
    network, kspace = PaperNetwork(TINY), torch.randn(2, 2, *matrix, dtype=torch.complex64)
    poses = (5 * torch.randn(2, 3, 3)).requires_grad_()
    ours, theirs = (each(kspace, poses) - kspace for each in (network, lambda *both: plainly(network, *both)))
    assert (ours - theirs).norm() < 1e-3 * theirs.norm()
    ours, theirs = (torch.autograd.grad(each.real.sum(), poses)[0] for each in (ours, theirs))
    assert (ours - theirs).norm() < 1e-2 * theirs.norm()


def test_the_papers_network_overfits_examples_that_only_the_motion_tells_apart():
    torch.manual_seed(0)
    network, kspace = PaperNetwork(TINY), torch.randn(1, 2, 8, 8, dtype=torch.complex64).expand(4, -1, -1, -1) / 8
    poses, optimiser = 5 * torch.randn(4, 3, 3), Optimiser(network, orthogonal=True)
    targets = kspace * torch.tensor([0.5, 1.5, 1 + 0.5j, 1 - 0.5j])[:, None, None, None]
    for _ in range(150):
        loss = (network(kspace, poses) - targets).abs().square().sum() / (kspace - targets).abs().square().sum()
        loss.backward()
        optimiser.advance(1e-2)
    assert loss < 0.2  # without the motion, 1 is the least


@pytest.fixture(scope="module")
def examples():
    trace = Trace(np.array([3.2, 6.4]), np.outer([0, 1], NOD))
    with torch.no_grad():
        return stack_examples(simulate_stack(SMALL, AXIAL, trace=trace, seed=1, kspace=True))


def batch_of(examples, seed, width=24):
    samples = [draw_strip(each, width, np.random.default_rng([seed, n])) for n, each in enumerate(examples)]
    return {name: torch.stack([sample[name] for sample in samples]) for name in samples[0]}


def test_a_stacks_targets_lie_on_its_inputs(examples):
    images, targets = torch.view_as_complex(torch.stack([each["images"] for each in examples]).float()).unbind(1)
    assert (len(examples), 0.002 < (images - targets).norm() / targets.norm() < 0.06) == (6, True)


class Coins:
    """Stands in for a generator: no rough phase, the middle strip, and these mirrorings."""

    def __init__(self, coins):
        self.integers, self.random, self.choice = lambda *_, **__: coins, lambda: 1.0, lambda n, p: n // 2


@pytest.mark.parametrize("coins", np.eye(4, dtype=int).tolist())
def test_a_mirrored_strip_keeps_its_rows_and_pictures_with_its_image(examples, coins):
    example = dict(examples[2])
    image = torch.view_as_complex(example["images"].float())[0]
    example["context_rows"] = to_kspace(image, (0,)).abs().expand(5, -1, -1)
    example["context_doubt"] = to_kspace(image).abs()
    example["context_pictures"] = torch.stack([image.real] * 3 + [image.imag, image.real, image.imag, image.real])
    strip = draw_strip(example, 80, Coins(coins))
    mirrored = strip["images"][0]
    torch.testing.assert_close(strip["context_rows"][1], to_kspace(mirrored, (0,)).abs(), atol=1e-4, rtol=0)
    torch.testing.assert_close(strip["context_doubt"], to_kspace(mirrored).abs(), atol=1e-3, rtol=0)
    torch.testing.assert_close(torch.complex(*strip["context_pictures"][4:6]), mirrored)
    assert (strip["context_rows"][0].sum() < 0) == bool(coins[3])


@pytest.mark.parametrize("flipped", [0, 1])
def test_a_strip_is_scored_without_its_shading(examples, flipped):
    example, coins = examples[2], Coins([flipped, 0, 0, 0])
    ramp = torch.linspace(0.5, 2, len(example["missing"]))[:, None]
    plain, shaded = (
        draw_strip(example | {"images": example["images"] * each[..., None]}, 24, coins) for each in (ramp**0, ramp)
    )
    tissue = plain["target"].abs() > 0.5
    planted, found = ((shaded[name] / plain[name]).abs()[tissue].log() for name in ("target", "shading"))
    assert (planted - found).std() < planted.std() / 3


def test_the_network_for_stacks_learns(examples):
    torch.manual_seed(0)
    network, batch = HybridNetwork(FOR_STACKS), batch_of(examples[:2], 0)
    optimiser, losses = Optimiser(network, orthogonal=True), []
    for _ in range(40):
        losses.append(objective.loss(network, batch))
        losses[-1].backward()
        optimiser.advance(3e-3)
    assert losses[-1] < min(losses[0], 0) - 0.3


@pytest.mark.parametrize("motion_input", [True, False])
def test_only_with_motion_input_does_anything_from_the_motion_count(examples, motion_input):
    network, batch = (
        HybridNetwork(FOR_STACKS.model_copy(update={"motion_input": motion_input})),
        batch_of(examples[:2], 0),
    )
    usual, shots = objective.predict(network, batch), batch["shots"] + torch.tensor([1.0] * 3 + [0] * 4)
    changes = {f"context_{name}": batch[f"context_{name}"] + 1 for name in Context._fields[1:4]}
    changes["shots"] = shots
    mirrored = objective.predict(network, batch | {"missing": batch["missing"].flip(1).roll(1, 1)})
    assert torch.allclose(mirrored, usual, atol=1e-6, rtol=0) != motion_input
    for name, changed in changes.items():
        assert torch.equal(objective.predict(network, batch | {name: changed}), usual) != motion_input, name


class Types(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        if arguments and isinstance(arguments[0], torch.Tensor):
            self.seen.add((function.overloadpacket.__name__, arguments[0].dtype))
        return function(*arguments, **(options or {}))


@pytest.mark.parametrize("name", ["hybrid", "paper-small"])
def test_only_the_layers_are_in_bfloat16(examples, name):
    task, network, batch = task_for(load_recipe(name)), HybridNetwork(FOR_STACKS), batch_of(examples[:2], 0)
    if name != "hybrid":
        kspace = torch.randn(2, 2, 12, 12, dtype=torch.complex64)
        network, batch = (
            PaperNetwork(TINY),
            {"kspace": kspace, "poses": torch.randn(2, 3, 3), "target": torch.rand(2, 12, 12)},
        )
    model, outputs = precision.InBfloat16(network), []
    with Types() as whole:
        task.loss(lambda *arguments: outputs.append(model(*arguments)) or outputs[0], batch)
    with Types() as loss_alone:
        task.loss(lambda *_: outputs[0], batch)
    assert ("convolution", torch.bfloat16) in whole.seen
    assert {dtype for operator, dtype in whole.seen if "fft" in operator} == {torch.complex64}
    assert torch.bfloat16 not in {dtype for _, dtype in loss_alone.seen}


@pytest.mark.parametrize(("major", "native"), [(7, False), (8, True)])
def test_a_card_that_only_emulates_bfloat16_does_not_use_it(monkeypatch, major, native):
    """Through torch's own check, which says yes to both unless it is told to leave emulation out."""
    properties = type("Card", (), {"major": major})
    replaced = {
        "is_available": lambda: True,
        "current_device": lambda: 0,
        "get_device_properties": lambda _: properties,
    }
    for name, value in (replaced | {"device": nullcontext, "_check_bf16_tensor_supported": lambda _: True}).items():
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(torch.version, "cuda", "12.4")  # torch 2.4 asks for it
    assert (torch.cuda.is_bf16_supported(), has_native_bfloat16(torch.device("cuda"))) == (True, native)
