import itertools
import time

import pytest

from evmill.threads import in_threads, read_ahead


@pytest.mark.parametrize("threads", [1, 3])
def test_results_keep_their_order_and_few_items_are_held(threads):
    taken = itertools.count()
    results = in_threads(lambda number: time.sleep(0.003 * (number % 3)) or -number, taken, threads)
    assert list(itertools.islice(results, 20)) == [-number for number in range(20)]
    assert next(taken) <= 20 + 2 * threads


@pytest.mark.parametrize("threads", [1, 2])
def test_reading_ahead_passes_a_fault_on_after_the_good_items(threads):
    items = read_ahead((1 // number for number in (1, -1, 0, 1)), threads)
    assert [next(items), next(items)] == [1, -1]
    with pytest.raises(ZeroDivisionError):
        next(items)
    assert list(read_ahead(iter(range(9)), threads)) == list(range(9))
