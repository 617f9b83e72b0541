"""A call runs on one BLAS thread, and leaves the host program's limit as it was."""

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
