import numpy as np

from evmill.arrays import Events
from evmill.events.cleaning import FilterSettings
from evmill.events.filters import find_hot_pixels
from evmill.inputs.events.event_files import EventFile
from evmill.inputs.events.source import EventOptions
from support.noise import removed_shares
from support.project import random_events
from support.recordings import verdicts_of
from support.shared import real


def test_flicker_goes_and_objects_stay():
    """In all four scenes of docs/accuracy.md, of which the worst keeps 5.9% of its flicker."""
    scenes = [removed_shares(seed, flicker_hz) for seed, flicker_hz in enumerate((100, 120, 100, 120))]
    assert min(scenes[0]["flicker"], scenes[3]["flicker"], np.mean([shares["flicker"] for shares in scenes])) >= 0.95
    assert min(shares["flicker"] for shares in scenes) >= 0.94
    assert max(shares["object"] for shares in scenes) <= 0.10


def test_by_day_hot_pixels_go_and_little_else():
    shares = removed_shares(0, 100, night=False)
    assert shares["hot"] == 1
    assert shares["object"] <= 0.02


def test_hot_pixels_are_found_beside_a_busy_edge_that_survives():
    counts = np.ones((60, 60), np.int64)
    counts[10:50, 8], counts[30, 40], counts[30, 41], counts[0, 59] = 900, 5000, 4000, 700
    assert np.argwhere(find_hot_pixels(counts, 10**6, 10)).tolist() == [[0, 59], [30, 40], [30, 41]]


def test_the_defaults_keep_the_small_cars_of_a_real_road():
    events = Events.join(list(EventFile(real("ef-davis346-road/sample.aedat4"), EventOptions())))
    kept = verdicts_of(events, (346, 260)) == 0
    for left, right, top, bottom in ((52, 87, 224, 241), (199, 233, 158, 173)):
        assert kept[(events.x >= left) & (events.x <= right) & (events.y >= top) & (events.y <= bottom)].mean() > 0.97


def test_each_filter_counts_its_own_events():
    settings = FilterSettings(flicker_hz=[], refractory_us=2000, background_us=1000, neighbourhood_events=9)
    assert set(verdicts_of(random_events(0), (64, 48), settings)) == {0, 3, 4, 5}


def test_a_hot_pixel_needs_over_twenty_events_and_over_ten_a_second():
    counts = np.zeros((40, 40), np.int64)
    counts[5, 5] = 20
    counts[20, 20] = 21
    counts[35, 35] = 601
    assert np.argwhere(find_hot_pixels(counts, 1_000_000, 10)).tolist() == [[20, 20], [35, 35]]
    assert np.argwhere(find_hot_pixels(counts, 60_000_000, 10)).tolist() == [[35, 35]]
