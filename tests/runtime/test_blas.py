from threadpoolctl import threadpool_limits

from jaxwarranty.runtime.blas import _controller, one_blas_thread


def threads():
    return {pool["num_threads"] for pool in _controller().select(user_api="blas").info()}


def test_the_limit_is_lifted_by_the_last_to_leave():
    with threadpool_limits(2, "blas"):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert threads() <= {1}
        assert threads() == before
