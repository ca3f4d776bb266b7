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


def test_the_loss_counts_a_slope_at_four_scales():
    """Pooled by 1, 2, 4 and 8, the error rises by as many steps from one column to the next."""
    errors = (0.01 * (torch.arange(16) - 7.5)).expand(1, 16, 16)
    expected = errors.square().mean().item() + 0.25 / 8 * 0.01 * (1 + 2 + 4 + 8)
    assert depth_loss(errors, torch.zeros(1, 16, 16)).item() == pytest.approx(expected, abs=1e-6)


def test_training_carries_the_state_from_frame_to_frame():
    clips, log_depths = torch.rand(1, 2, 6, 16, 16, requires_grad=True), torch.ones(2, 16, 16)
    log_depths[0] = torch.nan
    RamNet("small").loss(clips, [log_depths]).backward()
    assert clips.grad[0, 0].any()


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
