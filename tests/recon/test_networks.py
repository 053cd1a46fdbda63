import pickle

import pytest
import torch

from holdstill import InputError
from holdstill.recon.networks.hybrid import HybridConfig, HybridNetwork
from holdstill.recon.networks.paper import PaperConfig, PaperNetwork
from holdstill.recon.networks.weights import SHIPPED_WEIGHTS, as_file, load_network

TINY = PaperConfig(n_coils=2, n_shots=3, n_layers=2, n_features=4, n_hidden=16, n_code=8)


def hybrid_output(network, shots):
    torch.manual_seed(0)
    image, missing = torch.randn(1, 3, 17, 22, dtype=torch.complex64), torch.rand(1, 17, 22)
    return network(image, missing, shots, torch.zeros(1, 4))[-1]


def test_shipped_hypernetwork_depends_on_the_motion_and_gradients_reach_it():
    network, shots = load_network(SHIPPED_WEIGHTS, "hybrid"), torch.full((1, 5, 7), 0.2, requires_grad=True)
    output = hybrid_output(network, shots)
    output.abs().sum().backward()
    assert shots.grad[..., :3].abs().min() > 0
    assert (hybrid_output(network, shots + torch.tensor([5.0, 5, 5, 0, 0, 0, 0])) - output).abs().max() > 1e-4
    assert SHIPPED_WEIGHTS.stat().st_size < 5e6


def test_the_ablated_network_ignores_poses():
    network, shots = HybridNetwork(HybridConfig(motion_input=False)), torch.full((1, 5, 7), 0.2)
    assert torch.equal(
        hybrid_output(network, shots), hybrid_output(network, shots + torch.tensor([5.0, 5, 5, 0, 0, 0, 0]))
    )


def test_paper_network_has_the_published_size():
    assert sum(each.numel() for each in PaperNetwork(PaperConfig()).parameters()) == pytest.approx(2.84e6, rel=0.005)


def test_paper_network_gives_each_sample_its_own_kernels():
    torch.manual_seed(0)
    network, kspace = PaperNetwork(TINY).eval(), torch.randn(1, 2, 9, 12, dtype=torch.complex64).expand(2, -1, -1, -1)
    poses = (5 * torch.randn(2, 3, 3)).requires_grad_()
    together = network(kspace, poses)
    torch.testing.assert_close(together[1], network(kspace[1:], poses[1:])[0], atol=1e-3, rtol=1e-3)
    assert (together[0] - together[1]).abs().max() > 1e-3
    together.abs().sum().backward()
    assert poses.grad.abs().min() > 0


def test_weights_round_trip_and_wrong_ones_are_errors(tmp_path):
    path, network = tmp_path / "w.safetensors", PaperNetwork(TINY)
    with pytest.raises(InputError, match="not found"):
        load_network(path, "paper")
    path.write_bytes(as_file(network))
    torch.testing.assert_close(load_network(path, "paper").state_dict(), network.state_dict())
    with pytest.raises(InputError, match="not for 'hybrid'"):
        load_network(path, "hybrid")
    good = path.read_bytes()
    for content, words in (
        (good.replace(b'n_layers\\": 2', b'n_layers\\": 3'), "do not match"),
        (good.replace(b'format\\": 3', b'format\\": 9'), "format 9"),
        (good[:-9], "damaged"),
        (pickle.dumps({}), "not a Holdstill"),
    ):
        path.write_bytes(content)
        with pytest.raises(InputError, match=words):
            load_network(path, "paper")
