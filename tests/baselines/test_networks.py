"""Each block against its paper's equations, the papers' sizes, and learning itself."""

import cv2
import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn import functional
from torchvision.ops import box_iou

from evmill.baselines import training
from evmill.baselines.crops import ClipObjects
from evmill.baselines.emot import EmotDetector, McdBlock, Pafpn
from evmill.baselines.fusions import MIDDLE_FUSIONS, BiDirectionalCalibration, ChannelAttention, SpatialAttention
from evmill.baselines.renet import ETma, RENet
from evmill.baselines.renet_run import event_ranges_us
from evmill.baselines.training import Training, train
from evmill.baselines.tubes import link_tubelets
from evmill.errors import EvmillError
from support.shared import need


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
    torch.set_num_threads(1)


def pass_through(convolution):
    torch.nn.init.dirac_(convolution.weight)
    if convolution.bias is not None:
        torch.nn.init.zeros_(convolution.bias)


@torch.no_grad()
def test_an_mcd_block_adds_its_pooled_context_back():
    block = McdBlock(1).eval()
    pass_through(block.conv)
    block.deconv.weight.fill_(1)
    x = torch.tensor([[1.0, 2, -4, -3], [0, 5, -2, -1]])[None, None]
    assert block(x)[0, 0].numpy() == pytest.approx(np.array([[6, 7, -4.01, -3.01], [5, 10, -2.01, -1.01]]), abs=1e-4)


def test_the_pafpn_lets_every_level_hear_every_other():
    levels = [torch.rand(1, 4, side, side, requires_grad=True) for side in (8, 4, 2)]
    for output in Pafpn((4, 4, 4)).eval()(levels):
        assert all(gradient.any() for gradient in torch.autograd.grad(output.sum(), levels, retain_graph=True))


def test_the_mcd_switch():
    kinds = [{type(module) for module in EmotDetector("small", 1, mcd).modules()} for mcd in (True, False)]
    assert [McdBlock in found for found in kinds] == [True, False]


@torch.no_grad()
def test_e_tma_pools_a_longer_range_more_coarsely():
    block, ranges = ETma(1, 3).eval(), torch.zeros(1, 6, 16, 16)
    pass_through(block.project[0])
    pass_through(block.merge)
    ranges[0, ::2, 9, 1] = torch.tensor([1.0, 2, 3])
    expected = np.zeros((3, 8, 8))
    expected[0, 4, 0], expected[1, 4:6, :2], expected[2, 4:, :4] = 1, 2, 3
    assert block(ranges)[0].numpy() == pytest.approx(expected, abs=1e-4)


@torch.no_grad()
def test_bi_directional_calibration_by_eq_4_to_8():
    """With the attentions' weights at zero, each is a half, except the one that is set to pass the events' maximum."""
    block = BiDirectionalCalibration(1, 1)
    for parameter in block.parameters():
        parameter.zero_()
    for convolution in (block.from_rgb, block.from_events):
        pass_through(convolution)
    block.spatial[1].conv.weight[0, 1, 3, 3] = 0.1
    block.merge.weight[0, :, 1, 1] = torch.tensor([1.0, 100])
    # r = 2 and e = 3 activate to 8 and 9, and channel attention makes them 12 and 13.5.
    r, e = 12 * (1 + 1 / (1 + np.exp(-1.35))), 13.5 * 1.5
    assert block(torch.full((1, 1, 1, 1), 2.0), torch.full((1, 1, 1, 1), 3.0)).item() == pytest.approx(r * e + 100 * r)


@pytest.mark.parametrize(("modality", "heard"), [("both", [1, 1]), ("rgb", [1, 0]), ("events", [0, 1])])
def test_renet_hears_the_chosen_modalities(modality, heard):
    clips = torch.rand(2, 3, 9, 32, 32, requires_grad=True)
    RENet("small", modality)(clips)[0].square().sum().backward()
    assert [int(part.any()) for part in clips.grad.split([3, 6], 2)] == heard


@pytest.mark.parametrize(
    ("fusion", "aggregation", "heard"),
    [
        *((fusion, "e-tma", [1, 1, 1, 1]) for fusion in (*MIDDLE_FUSIONS, "early", "late")),
        ("bdc", "stacked", [1, 1, 1, 1]),
        ("concat", "single", [1, 0, 1, 0]),
    ],
)
def test_each_variant_hears_its_inputs_with_all_of_its_weights(fusion, aggregation, heard):
    clips, model = torch.rand(2, 3, 9, 32, 32, requires_grad=True), RENet("small", "both", fusion, aggregation)
    sum(head.square().sum() for head in model(clips)).backward()
    assert [int(part.any()) for part in clips.grad.split([3, 2, 2, 2], 2)] == heard
    assert all(parameter.grad is not None for parameter in model.parameters())


def test_the_event_ranges_follow_the_exposure_and_the_frame_period():
    frames = pd.DataFrame({"t_us": [0, 40_000, 80_000], "exposure_us": [3000, 25_000, 0]})
    assert [event_ranges_us(frames, row, None) for row in range(3)] == [
        [3000, 6000, 40_000],
        [25_000, 40_000, 50_000],
        [15_000, 30_000, 50_000],
    ]
    assert event_ranges_us(frames, 0, [1, 2, 3]) == [1000, 2000, 3000]


def test_the_small_schedule_warms_up_and_then_decays():
    rates = [Training(100, 2.0).rate_at(share) for share in (0, 0.02, 0.5, 1)]
    assert rates == pytest.approx([0.2, 1.0, 1.02, 0.04])


@torch.no_grad()
def test_cbams_attentions_take_the_mean_and_the_maximum():
    channel, spatial, values = ChannelAttention(1), SpatialAttention(), torch.tensor([0.1, 0.2, 0.9])
    for parameter in (*channel.parameters(), *spatial.parameters()):
        parameter.zero_()
    channel.mlp[0].weight[0] = channel.mlp[2].weight[0, 0] = 1
    spatial.conv.weight[0, :, 3, 3] = torch.tensor([1.0, 2])
    assert channel(values.reshape(1, 1, 1, 3)).logit().item() == pytest.approx(0.4 + 0.9, abs=1e-5)
    assert spatial(values.reshape(1, 3, 1, 1)).logit().item() == pytest.approx(0.4 + 2 * 0.9, abs=1e-5)


def test_renets_rate_falls_tenfold_at_the_10th_and_15th_of_30_epochs():
    rates = [Training(30, 5e-4, is_stepwise=True).rate_at(epoch / 30) for epoch in (0, 9, 10, 14, 15, 29)]
    assert rates == pytest.approx([5e-4, 5e-4, 5e-5, 5e-5, 5e-6, 5e-6])


def test_imagenet_backbones():
    import timm

    name = "resnet18.a1_in1k"
    try:
        model = RENet("small", backbones=(name, name))
    except EvmillError:
        need(False, f"timm/{name} from Hugging Face")
    theirs = timm.create_model(name, pretrained=True)
    assert torch.equal(model.rgb[4][0].conv1.weight, theirs.layer4[0].conv1.weight)
    assert model(torch.rand(1, 3, 9, 64, 64))[0].shape == (1, 16, 16)


def scenes(frames, channels):
    """Four clips, each of one outlined box that moves 3 px a frame."""
    starts = np.array([[6, 8, 30, 24], [30, 30, 50, 58], [10, 36, 40, 56], [28, 4, 52, 22]])
    boxes = starts[:, None] + 3 * np.arange(frames)[:, None] * [1, 0, 1, 0]
    drawn = [[cv2.rectangle(np.zeros((64, 64)), b[:2], b[2:] - 1, 1, 2) for b in clip] for clip in boxes]
    clips = torch.tensor(np.array(drawn), dtype=torch.float32)[:, :, None].repeat(1, 1, channels, 1, 1)
    return clips, [ClipObjects(torch.tensor(clip[None]).float(), torch.tensor([i % 2])) for i, clip in enumerate(boxes)]


@pytest.mark.parametrize(
    ("make", "frames", "channels", "millions"),
    [(lambda: EmotDetector("paper", 2), 1, 2, (40, 130)), (lambda: RENet("paper"), 3, 9, (55, 200))],
)
def test_forward_and_backward_at_the_papers_size(make, frames, channels, millions):
    model, (clips, objects) = make(), scenes(frames, channels)
    model.loss(clips[:2], objects[:2]).backward()
    assert millions[0] < sum(parameter.numel() for parameter in model.parameters()) / 1e6 < millions[1]
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def fitted(model, batch, steps, checkpoint, progress=lambda share: None):
    train(model, [batch] * steps, Training(steps, 5e-3), checkpoint, progress)
    return model


def test_emot_overfits(tmp_path):
    clips, objects = scenes(1, 2)
    model = fitted(EmotDetector("small", 2), (clips, objects), 150, tmp_path / "state.pt")
    for clip, truth in zip(clips, objects, strict=True):
        boxes, scores, classes = model.detect(clip[None])
        assert (box_iou(boxes[:1], truth.boxes[:, 0]) > 0.7, scores[0] > 0.3, classes[0]) == (True, True, truth.classes)
        assert box_iou(boxes[:1], boxes[1:][classes[1:] == classes[0]]).le(0.45).all(), "its doubles are suppressed"


def test_renet_overfits(tmp_path):
    clips, objects = scenes(3, 9)
    model = fitted(RENet("small"), (clips, objects), 120, tmp_path / "state.pt")
    for clip, truth in zip(clips, objects, strict=True):
        tubelets, scores = model.tubelets(model.features(clip))
        assert (box_iou(tubelets[0], truth.boxes[0]).diag().min() > 0.7, scores[0] > 0.3) == (True, True)


def test_a_resumed_training_ends_with_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_CHECKPOINT_S", 0)

    def weights(name, progress=lambda share: None):
        torch.manual_seed(0)
        model = fitted(EmotDetector("small", 2), scenes(1, 2), 6, tmp_path / name, progress)
        return torch.cat([tensor.flatten().float() for tensor in model.state_dict().values()])

    def stop_midway(share):
        if share >= 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        weights("killed.pt", stop_midway)
    shares = []
    assert functional.l1_loss(weights("killed.pt", shares.append), weights("whole.pt")) == 0
    assert shares == [4 / 6, 5 / 6]


def test_tubelets_are_linked_and_averaged():
    def clip(first, jitter):
        moving = [[10 * (first + step) + jitter, 0, 40, 40] for step in range(3)]
        return np.array([moving, [[300, 0, 40, 40]] * 3], float), np.array([0.9, 0.6])

    tubes = link_tubelets([clip(0, 0), clip(1, 2)], np.array([7, 8, 9, 10]))
    assert tubes.groupby("track_id")["x"].apply(list).tolist() == [pytest.approx([0, 11, 21, 32]), [300] * 4]
    assert tubes["frame"].unique().tolist() == [7, 8, 9, 10]


def test_a_fast_tube_links_by_its_shared_frames_drops_its_double_and_weighs_by_score():
    def tubelet(first, y):
        return [[50 * (first + step), y, 40, 40] for step in range(3)]

    clips = [
        (np.array([tubelet(0, 0), tubelet(0, 2)], float), np.array([0.9, 0.8])),
        (np.array([tubelet(1, 4)], float), np.array([0.3])),
    ]
    tubes = link_tubelets(clips, np.arange(4))
    assert tubes["track_id"].tolist() == [0] * 4
    assert tubes["y"].tolist() == pytest.approx([0, 1, 1, 4])
    assert tubes["confidence"].tolist() == pytest.approx([0.3, 0.4, 0.4, 0.1])
