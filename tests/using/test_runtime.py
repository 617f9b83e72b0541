"""A call changes the BLAS threads and the garbage collector, and leaves both as they were."""

import gc

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bridge_numerics.runtime import with_runtime


def threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]


def test_the_limit_outlasts_a_nested_call_and_is_lifted_after_an_error():
    @with_runtime
    def work():
        with_runtime(threads)()
        assert 1 in threads()
        raise KeyError

    with threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(KeyError):
            work()
        assert threads() == before and 2 in before


@pytest.mark.parametrize(("own", "within"), [(700, 50_000), (0, 0), (10**6, 10**6)])
def test_collections_are_rarer_only_within_a_call(own, within):
    before = gc.get_threshold()
    gc.set_threshold(own)
    try:
        assert with_runtime(gc.get_threshold)() == (within, *before[1:])
        assert gc.get_threshold() == (own, *before[1:])
    finally:
        gc.set_threshold(*before)
