import cv2
import h5py
import numpy as np
import pytest
from PIL import Image

from evmill.errors import EvmillError, Notes
from evmill.inputs.frames import images
from evmill.inputs.frames.frame_files import FrameOptions, list_frames
from evmill.inputs.frames.pixel_values import check_mosaic
from evmill.inputs.frames.reader import FrameReader
from evmill.inputs.lidar import dense_maps
from support.event_bytes import BagWriter
from support.shared import real


def save(folder, names, depth=np.uint8):
    for index, name in enumerate(names):
        pixels = np.full((8, 12), 20 * index, depth) * (257 if depth == np.uint16 else 1)
        (folder / name).write_bytes(cv2.imencode(name[name.rindex(".") :].lower(), pixels)[1])


def read(path, **options):
    options, notes = FrameOptions(**options), Notes()
    frames = list_frames(path, options, notes)
    return frames, list(FrameReader(path, options, frames).read(frames.frame)), notes


@pytest.mark.parametrize(("suffix", "depth"), [("png", np.uint8), ("JPG", np.uint8), ("png", np.uint16)])
def test_numbered_frames_come_in_order_without_the_junk(suffix, depth, tmp_path):
    save(tmp_path, [f"{i}.{suffix}" for i in range(1, 12)], depth)
    for junk in (".DS_Store", "Thumbs.db", "._1.png"):
        (tmp_path / junk).write_bytes(b"junk")
    _, pictures, _ = read(tmp_path, rate_hz=25)
    assert [picture[0, 0].tolist() for picture in pictures] == [[20 * i] * 3 for i in range(11)]


@pytest.mark.parametrize(
    ("stems", "t_us"),
    [
        (["0.25", "0.5", "0.75"], [250_000, 500_000, 750_000]),
        (["960000", "1000000", "1040000"], [960_000, 1_000_000, 1_040_000]),
        (["1403636579763555584", "1403636579813555456"], [1403636579763556, 1403636579813555]),
        (["20231114-084328.739529", "20231114-084328.779529"], [1699951408739529, 1699951408779529]),
    ],
)
def test_frames_named_by_their_time(stems, t_us, tmp_path):
    save(tmp_path, [f"{stem}.png" for stem in stems])
    frames, pictures, _ = read(tmp_path)
    assert (frames.t_us.tolist(), [picture[0, 0, 0] for picture in pictures]) == (t_us, [0, 20, 40][: len(stems)])


def test_counts_that_disagree_are_never_zipped(tmp_path):
    save(tmp_path, ["0.png", "1.png", "2.png"])
    with pytest.raises(EvmillError, match="3 frames have no times"):
        read(tmp_path)
    (tmp_path / "t.txt").write_text("0\n40000\n80000\n120000\n")
    with pytest.raises(EvmillError, match="3 frames, but .*4 times"):
        read(tmp_path, timestamps=tmp_path / "t.txt")
    assert len(read(tmp_path, timestamps=tmp_path / "t.txt", keep_good_part=True)[1]) == 3


def test_a_list_with_names_keeps_each_frames_own_index(tmp_path):
    save(tmp_path, ["a.png", "c.png"])
    (tmp_path / "t.txt").write_text("0.00 images\\a.png\n0.04 images\\b.png\n0.08 images\\c.png\n")
    frames, _, notes = read(tmp_path, timestamps=tmp_path / "t.txt")
    assert (frames.frame.tolist(), frames.t_us.tolist()) == ([0, 2], [0, 80_000])
    assert "dropped 1 frame: the file is missing" in notes.notices[-1]


def test_start_times_need_an_exposure(tmp_path):
    save(tmp_path, ["0.png", "1.png"])
    with pytest.raises(EvmillError, match="exposure_us"):
        read(tmp_path, rate_hz=25, stamp="start")
    assert read(tmp_path, rate_hz=25, stamp="start", exposure_us=3000)[0].t_us.tolist() == [1500, 41_500]


def test_a_cut_or_odd_frame_is_named(tmp_path):
    whole = images.encode(np.random.default_rng(0).integers(0, 255, (8, 12, 3), np.uint8), "jpeg")
    (tmp_path / "0.jpg").write_bytes(whole)
    for data, message in (
        (whole[:-40], "1.jpg is cut"),
        (images.encode(np.zeros((9, 9), np.uint8)), "1.jpg is not 12x8"),
    ):
        (tmp_path / "1.jpg").write_bytes(data)
        with pytest.raises(EvmillError, match=message):
            read(tmp_path, rate_hz=25)


@pytest.mark.parametrize("version", [1, 2])
def test_ros_images_become_bgr(version, tmp_path):
    bag, red = BagWriter(tmp_path / "bag", version), np.tile(np.array([200, 0, 0, 200, 0, 0, 9, 9], np.uint8), 3)
    bag.add("/cam/image_raw", "sensor_msgs/msg/Image", 1_500_000, 3, 2, "rgb8", 0, 8, red)
    bag.close()
    frames, pictures, _ = read(tmp_path / "bag")
    assert (frames.t_us.tolist(), pictures[0].tolist()) == ([1_500_000], [[[0, 0, 200]] * 2] * 3)


def test_mvsec_frames(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        file["davis/left/image_raw"], file["davis/left/image_raw_ts"] = np.full((2, 4, 6), 7, np.uint8), [1.5, 1.54]
    frames, pictures, _ = read(tmp_path / "a.hdf5")
    assert (frames.t_us.tolist(), pictures[1].shape) == ([1_500_000, 1_540_000], (4, 6, 3))


@pytest.mark.parametrize(("shape", "kind"), [((5, 7), np.uint8), ((5, 7, 3), np.uint8), ((5, 7, 3), np.uint16)])
def test_opencv_reads_our_pngs(shape, kind):
    image = np.random.default_rng(0).integers(0, np.iinfo(kind).max, shape, kind)
    assert np.array_equal(cv2.imdecode(np.frombuffer(images.sparse_png(image), np.uint8), cv2.IMREAD_UNCHANGED), image)


def test_depth_and_flow_encodings_worked_by_hand():
    assert images.decode(dense_maps.encode_depth(np.array([[12.5, np.nan, 300]]))).tolist() == [[3200, 0, 0]]
    flow_px = np.array([[[-12.67, 3.5], [300, 0], [np.nan, np.nan]]], np.float32)
    dsec, kitti = (images.decode(dense_maps.encode_flow(flow_px, scale))[0, :, ::-1].tolist() for scale in (128, 64))
    assert dsec == [[31146, 33216, 1], [0, 0, 0], [0, 0, 0]], "300 px is out of DSEC's range, and must not wrap"
    assert kitti == [[31957, 32992, 1], [51968, 32768, 1], [0, 0, 0]]
    with pytest.raises(EvmillError, match="no 16-bit PNG"):
        dense_maps.decode_flow(images.encode(np.zeros((2, 2, 3), np.uint8)), 64)


def test_kitti_maps_are_read_and_written_back_exactly():
    depth_path, flow_path = real("gt-kitti-depth/depth/0000000005.png"), real("gt-kitti-flow/flow_gt.png")
    depth_m, flow_px = dense_maps.read_depth(depth_path), dense_maps.read_flow(flow_path, 64)
    assert (np.isfinite(depth_m).sum(), np.nanmean(depth_m)) == (90_839, pytest.approx(17.8984, abs=1e-3))
    labelled = flow_px[np.isfinite(flow_px[..., 0])].astype(float)
    assert (len(labelled), *labelled.mean(axis=0)) == pytest.approx((75_453, -29.8573, 14.9843), abs=1e-3)
    assert np.array_equal(images.decode(dense_maps.encode_depth(depth_m)), images.decode(depth_path.read_bytes()))
    ours, theirs = images.decode(dense_maps.encode_flow(flow_px, 64)), images.decode(flow_path.read_bytes())
    assert np.array_equal(ours[theirs[..., 0] > 0], theirs[theirs[..., 0] > 0])


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_grey_pngs_are_read_as_libpng_reads_them(dtype):
    image = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (7, 13), dtype)
    ours, filtered = images.sparse_png(image), images.encode(image)
    for data in (ours, filtered):
        assert images.decode(data).dtype == dtype
        assert np.array_equal(images.decode(data), image)
    assert images.decode(ours[:60] + bytes([ours[60] ^ 1]) + ours[61:]) is None


@pytest.mark.parametrize("header_bytes", [0, 15_000, 16_200, 16_400, 60_000])
@pytest.mark.parametrize("fault", [None, "cut", "padded", "no header"])
def test_a_large_jpeg_is_judged_by_its_ends_as_by_all_of_it(header_bytes, fault, tmp_path):
    exif = Image.Exif()
    exif[274], exif[270] = 6, "x" * header_bytes
    pixels = np.random.default_rng(0).integers(0, 256, (200, 300, 3), np.uint8)
    Image.fromarray(pixels).save(path := tmp_path / "a.jpg", exif=exif, quality=95)
    data = path.read_bytes()
    damaged = {"cut": data[:-9], "padded": data + bytes(9), "no header": data[:4] + bytes(len(data)) + data[-2:]}
    path.write_bytes(damaged.get(fault, data))
    assert images.examine(path.read_bytes()) == (images.Picture((300, 200), 6) if fault in (None, "padded") else None)


def test_end_times_move_back_by_half_the_exposure_and_the_readout(tmp_path):
    save(tmp_path, ["0.png", "1.png"])
    frames, _, _ = read(tmp_path, rate_hz=25, stamp="end", exposure_us=3000, readout_us=1000)
    assert frames.t_us.tolist() == [-2000, 38_000]


@pytest.mark.parametrize(
    ("cell", "patterns"),
    [([[200, 100], [100, 20]], "rggb or bggr"), ([[100, 200], [20, 100]], "grbg or gbrg")],
)
def test_a_mosaic_is_refused_with_the_patterns_that_fit_its_greens(cell, patterns, tmp_path):
    mosaic = np.tile(np.array(cell, np.uint8), (8, 8))
    with pytest.raises(EvmillError, match=patterns):
        check_mosaic(tmp_path, mosaic, stated=None)


def test_masked_pixels_turn_black_and_leave_a_frames_hash_alone(tmp_path):
    save(tmp_path, ["0.png", "1.png"])
    options = FrameOptions(rate_hz=25)
    frames = list_frames(tmp_path, options, Notes())
    visible = np.ones((8, 12), bool)
    visible[:, :4] = False

    (decode_masked,) = FrameReader(tmp_path, options, frames, visible=visible).marked_decoders([1])
    (decode_whole,) = FrameReader(tmp_path, options, frames).marked_decoders([1])
    masked, masked_hash = decode_masked()
    _, whole_hash = decode_whole()

    assert masked[0, :, 0].tolist() == [0] * 4 + [20] * 8
    assert masked_hash == whole_hash
