import math

import pytest
import torch

from evmill.baselines.ramnet import ConvGru, RamNet, depth_loss
from evmill.baselines.training import Training, train


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@torch.no_grad()
def test_a_gru_mixes_its_state_with_a_proposal():
    gru = ConvGru(1)
    for parameter in gru.parameters():
        parameter.zero_()
    gru.gates.bias[0] = math.log(3)  # an update gate of 3/4, beside a reset gate of 1/2
    gru.proposal.weight[0, :, 1, 1] = torch.tensor([1.0, 2])
    new = gru(torch.full((1, 1, 1, 1), 0.1), torch.full((1, 1, 1, 1), 0.4)).item()
    assert new == pytest.approx(0.25 * 0.4 + 0.75 * math.tanh(0.1 + 2 * 0.5 * 0.4))


def test_the_loss_forgives_half_of_a_wrong_scale_and_ignores_unlabelled_pixels():
    truth = torch.rand(1, 16, 16)
    predicted = truth + 0.2
    truth[:, :5], predicted[:, :5] = torch.nan, 99
    assert depth_loss(predicted, truth).item() == pytest.approx(0.5 * 0.2**2, abs=1e-6)


@pytest.mark.parametrize(("modality", "heard"), [("both", [1, 1]), ("rgb", [1, 0]), ("events", [0, 1])])
def test_it_remembers_the_chosen_modalities_of_an_earlier_sample(modality, heard):
    model, earlier = RamNet("small", modality), torch.rand(1, 6, 16, 24, requires_grad=True)
    log_depth, _ = model(torch.rand(1, 6, 16, 24), model(earlier)[1])
    log_depth.sum().backward()
    assert log_depth.shape == (1, 16, 24)
    assert [int(part.any()) for part in earlier.grad.split([1, 5], 1)] == heard


def test_it_learns_a_depth_that_only_the_picture_tells(tmp_path):
    """A near block stands on the left in one clip, and on the right in the other."""
    clips, depths_m = torch.zeros(2, 2, 6, 16, 32), torch.full((2, 2, 16, 32), 30.0)
    for clip, columns in enumerate((slice(0, 16), slice(16, 32))):
        clips[clip, ..., columns], depths_m[clip, ..., columns] = 1, 5
    model = RamNet("small")
    train(model, [(clips, list(depths_m.log()))] * 100, Training(100, 3e-3), tmp_path / "state.pt", lambda share: None)
    assert (model(clips[:, 0])[0].exp() / depths_m[:, 0] - 1).abs().median() < 0.1
