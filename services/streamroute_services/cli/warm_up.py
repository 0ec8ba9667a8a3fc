import time


def warm_up() -> None:
    """Compile the kernels now, so that no later command waits for that. They suit one model of CPU."""
    started = time.monotonic()

    from streamroute.engine import compile_kernels

    folder = compile_kernels()
    print(f"The kernels are in {folder}, after {time.monotonic() - started:.1f} s", flush=True)
