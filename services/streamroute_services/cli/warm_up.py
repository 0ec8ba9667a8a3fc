import time


def warm_up() -> None:
    """Compile the kernels now, so that no later command waits for that. They suit one model of CPU."""
    started = time.monotonic()

    from streamroute.engine import _PARTS, _exercise
    from streamroute.kernel import _cache_root

    _exercise(*_PARTS)
    print(f"The kernels are in {_cache_root()}, after {time.monotonic() - started:.1f} s", flush=True)
