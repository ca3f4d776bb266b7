"""Each kernel equals a brute-force version, whatever the chunks."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evmill.arrays import Events
from evmill.errors import EvmillError
from evmill.events import filters, representations
from evmill.events.fingerprints import Fingerprinter
from evmill.events.flicker import find_flicker
from evmill.events.intensity import Integrator
from evmill.events.order import Repairs, in_order
from evmill.events.pixels import PixelTotals, places_of
from evmill.events.windows import anchored, blocks, dropouts, touch_holes
from support.event_bytes import rows
from support.project import random_events

SIZE, SPAN_US = (9, 7), 3000
streams = st.builds(random_events, st.integers(0, 10**6), st.integers(1, 300), st.just(SIZE), st.just(SPAN_US))
steps = st.integers(1, 310)


def chunks(events, step):
    return [events[start : start + step] for start in range(0, len(events), step)]


def in_chunks(removes, events, step):
    return np.concatenate([removes(part) for part in chunks(events, step)]).tolist()


@given(streams, st.integers(1, 6))
def test_representations(events, bins):
    grey, counts, surface = np.full((7, 9), 128), np.zeros((2, 7, 9)), np.zeros((2, 7, 9))
    voxels, histogram = np.zeros((bins, 7, 9)), np.zeros((2, bins, 7, 9))
    for t, x, y, p in rows(events):
        grey[y, x], surface[p, y, x] = 255 * p, np.exp(-(SPAN_US - t) / 700)
        counts[p, y, x] += 1
        histogram[p, t * bins // SPAN_US, y, x] += 1
        voxels[:, y, x] += (2 * p - 1) * np.maximum(1 - np.abs(np.arange(bins) - t / SPAN_US * (bins - 1)), 0)
    assert np.array_equal(representations.grey(events, SIZE), grey)
    assert np.array_equal(representations.counts(events, SIZE), counts)
    assert np.array_equal(representations.histogram(events, SIZE, 0, SPAN_US, bins), histogram)
    assert np.allclose(representations.time_surface(events, SIZE, SPAN_US, 700), surface, atol=1e-5)
    assert np.allclose(representations.voxel_grid(events, SIZE, 0, SPAN_US, bins), voxels, atol=1e-4)


def test_positive_is_red_and_counts_saturate():
    assert representations.red_and_blue(np.array([[255, 0, 128]], np.uint8)).tolist() == [
        [[0, 0, 255], [255, 0, 0], [255] * 3]
    ]
    assert representations.counts(Events.of(*np.zeros((4, 70_000))), SIZE).max() == 65_535
    for count in (1023, 1024, 1025, 2500):
        assert representations.counts(Events.of(*np.zeros((4, count))), SIZE).sum() == count


@given(streams, steps, st.integers(1, 1500))
def test_refractory(events, step, period_us):
    last, expected = {}, []
    for t, x, y, _ in rows(events):
        expected.append(t - last.get((x, y), -(10**9)) < period_us)
        last |= {} if expected[-1] else {(x, y): t}
    assert in_chunks(filters.Refractory(SIZE, period_us), events, step) == expected


@given(streams, steps, st.integers(1, 300))
def test_background_activity(events, step, window_us):
    listed = rows(events)
    expected = [
        not any(max(abs(x - u), abs(y - v)) == 1 and t - s <= window_us for s, u, v, _ in listed[:i])
        for i, (t, x, y, _) in enumerate(listed)
    ]
    assert in_chunks(filters.BackgroundActivity(SIZE, window_us), events, step) == expected


@given(streams, steps, st.integers(1, 4), st.integers(1, 1000), st.integers(1, 12))
def test_the_papers_neighbourhood(events, step, radius, window_us, least):
    listed = rows(events)
    expected = [
        sum(max(abs(x - u), abs(y - v)) <= radius and t - s <= window_us for s, u, v, _ in listed[: i + 1]) < least
        for i, (t, x, y, _) in enumerate(listed)
    ]
    assert in_chunks(filters.Neighbourhood(SIZE, radius, window_us, least), events, step) == expected


def test_kernels_ignore_events_outside_the_sensor():
    stray = Events.of([5, 6, 7], [9, 65_535, 0], [0, 65_535, 7], [1, 255, 0])
    assert not representations.counts(stray, SIZE).any()
    assert (representations.grey(stray, SIZE) == 128).all()
    assert not representations.voxel_grid(stray, SIZE, 0, 10, 3).any()
    assert not representations.time_surface(stray, SIZE, 10, 5).any()
    assert not len(find_flicker(stray, places_of(stray.x, stray.y, SIZE), SIZE, 0, 100_000, [100]))
    for removes in (
        filters.Refractory(SIZE, 1),
        filters.BackgroundActivity(SIZE, 9),
        filters.Neighbourhood(SIZE, 2, 1, 1),
    ):
        assert removes(stray).all()


def test_intensity_is_a_fading_sum():
    integrator = Integrator((40, 20), 1000)
    for t_us, left, polarity in ((0, 0, 1), (1000, 20, 0)):
        x, y = np.meshgrid(np.arange(left, left + 20), np.arange(20))
        integrator.add(Events.of(np.full(400, t_us), x.ravel(), y.ravel(), np.full(400, polarity)))
    assert integrator.image(1000)[10, [5, 35]].tolist() == pytest.approx([128 + 127 / np.e, 1], abs=1)


@pytest.mark.parametrize(
    ("end_us", "edges_us"), [(8, [7, 8]), (206, [7, 206]), (207, [7, 107, 207]), (306, [7, 107, 306])]
)
def test_blocks_cover_all(end_us, edges_us):
    assert blocks(7, end_us, 100) == list(pairwise(edges_us))


def test_a_silence_counts_by_the_events_that_it_lacks_wherever_it_lies():
    counts = np.full(1000, 20)
    counts[100:110] = counts[900:909] = 0
    assert dropouts(counts).tolist() == [[100, 110]]


def test_anchors():
    assert [anchored(100, 30, anchor) for anchor in ("start", "middle", "end")] == [(100, 130), (85, 115), (70, 100)]


def test_a_hole_after_a_burst_is_found_but_a_quiet_scene_is_not():
    assert dropouts(np.array([900] * 50 + [0] * 30 + [800] * 50)).tolist() == [[50, 80]]
    assert not len(dropouts(np.array([1, 0, 0, 2] * 20 + [0] * 30 + [1, 0] * 20)))
    assert not len(dropouts(np.array(([5000] + [0] * 32) * 9)))


def ordered(times, step=50):
    repairs, zeros = Repairs(), np.zeros(len(times))
    return Events.join(
        list(in_order(chunks(Events.of(times, zeros, zeros, zeros), step), 60_000_000, repairs))
    ).t.tolist(), repairs


@given(steps)
def test_small_faults_of_order_are_repaired_and_counted(step):
    times = [9_000_000, 9_000_001, *range(100, 400), 396, *range(400, 500)]
    assert ordered(times, step) == ([*range(100, 400), 399, *range(400, 500)], Repairs(reversed=1, stale=2))


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([*range(50_000, 50_300), *range(300)], "event 301, time goes from 50,299 to 0.*Sort"),
        ([*range(300), *range(10**15, 10**15 + 300)], "event 301.*max_gap_s"),
        (list(range(0, 10**11, 50_000_000)), "span .* s.*time_unit"),
        (list(range(300, 0, -1)), "299 of its 300 events are out of order"),
    ],
)
def test_large_faults_of_order_are_refused(times, message):
    with pytest.raises(EvmillError, match=message):
        ordered(times)


def test_fingerprints_survive_a_cut_and_a_new_clock():
    events, whole, cut = random_events(0, 30_000), Fingerprinter(), Fingerprinter()
    whole.add(events)
    for part in chunks(events[11_111:], 999):
        cut.add(Events(part.t + 5000, part.x, part.y, part.p))
    expected = whole.marks()[whole.marks()[:, 1] > events.t[11_130]]
    assert len(expected) > 10
    assert np.array_equal(cut.marks()[-len(expected) :], expected + np.array([0, 5000]))


def test_a_dense_stream_gives_about_a_thousand_fingerprints_a_second_and_keeps_them_when_cut():
    events, whole, cut = random_events(0, 2_000_000, span_us=200_000), Fingerprinter(), Fingerprinter()
    whole.add(events)
    cut.add(events[777_777:])
    assert 150 < len(whole.marks()) < 260
    expected = whole.marks()[whole.marks()[:, 1] > events.t[790_000]]
    assert np.array_equal(cut.marks()[-len(expected) :], expected)


def test_totals_are_carried_past_a_byte():
    events, totals = random_events(0, 40_000, (10, 7)), PixelTotals(SIZE)
    for chunk in chunks(events, 999):
        totals.add(chunk)
    expected = np.histogram2d(events.y, events.x, (range(8), range(11)))[0][:, :9]
    assert expected.min() > 256
    assert np.array_equal(totals.counts(), expected)


def test_a_window_that_only_borders_on_a_hole_does_not_touch_it():
    starts_us = np.array([0, 1, 199, 200])
    holes_us = np.array([[100, 200]])
    assert touch_holes(starts_us, starts_us + 100, holes_us).tolist() == [False, True, True, False]
