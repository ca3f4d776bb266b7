"""Our own deflate stream, read by zlib, libpng and Pillow."""

import io
import zlib

import cv2
import numpy as np
import pytest
from PIL import Image

from evmill.inputs.frames import images
from evmill.inputs.frames.event_png import event_png


def assert_all_read(image):
    data = event_png(image)
    assert zlib.decompress(data[41:-16]) == np.pad(image, ((0, 0), (1, 0))).tobytes()
    assert np.array_equal(cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED), image)
    assert np.array_equal(Image.open(io.BytesIO(data)), image)
    assert np.array_equal(images.decode(data), image)
    return data


@pytest.mark.parametrize("share", [0, 0.002, 0.05, 0.5, 1])
@pytest.mark.parametrize("shape", [(1, 1), (1, 63), (2, 31), (3, 64), (260, 346), (5, 1280)])
def test_any_size_and_density(shape, share):
    values = np.array([0, 128, 255], np.uint8)
    assert_all_read(np.random.default_rng(0).choice(values, shape, p=[share / 2, 1 - share, share / 2]))


def test_a_blank_run_of_every_length_before_and_after_an_event():
    image = np.full((800, 800), 128, np.uint8)
    np.fill_diagonal(image, 255)
    assert_all_read(image)


def test_it_is_smaller_than_a_general_compressors():
    image = np.random.default_rng(0).choice(np.array([0, 128, 255], np.uint8), (480, 640), p=[0.02, 0.96, 0.02])
    assert len(assert_all_read(image)) < 0.8 * len(images.sparse_png(image))


@pytest.mark.parametrize("value", [1, 127, 129, 130, 254])
def test_another_grey_is_kept(value):
    image = np.full((9, 70), 128, np.uint8)
    image[8, 69] = value
    assert_all_read(image)
