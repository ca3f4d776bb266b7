"""Inside a patch, events lose their place and nothing else."""

import numpy as np

from evmill.anonymising.shuffling import Patch, shuffled
from evmill.arrays import Events
from support.project import random_events

PATCH = Patch(np.array([15.5, 7.5, 16, 16]), cell_px=8)
VISIBLE = np.ones((48, 64), bool)


def test_each_event_stays_in_its_cell_and_the_others_stay_put():
    before = random_events(0)
    after = shuffled(before, [PATCH], VISIBLE, np.random.default_rng(0))
    is_inside = (before.x >= 16) & (before.x < 32) & (before.y >= 8) & (before.y < 24)
    has_moved = (after.x != before.x) | (after.y != before.y)
    assert has_moved[is_inside].mean() > 0.95 and not has_moved[~is_inside].any()
    assert np.array_equal(after.x // 8, before.x // 8) and np.array_equal(after.y // 8, before.y // 8)
    assert np.array_equal(after.t, before.t) and np.array_equal(after.p, before.p)


def test_the_new_places_do_not_depend_on_the_old_ones():
    t = np.arange(500)
    first, second = (
        shuffled(Events.of(t, t * 0 + x, t * 0 + y, t % 2), [PATCH], VISIBLE, np.random.default_rng(0))
        for x, y in ((17, 9), (22, 14))
    )
    assert np.array_equal(first.records(), second.records())


def test_no_event_lands_under_the_mask():
    visible = VISIBLE.copy()
    visible[:, 20:24] = False
    events = random_events(0)
    after = shuffled(events[visible[events.y, events.x]], [PATCH], visible, np.random.default_rng(0))
    assert visible[after.y, after.x].all()
