"""The decorators for compiled code.

Numba's disk cache watches only a kernel's own file, so a kernel would keep running the old body of
a helper in another file. Here each module's cache folder is named after the source of that module
and of every streamroute module that it imports from, so stale code is never found. A name that comes
through a package's door is followed to its own module, so that the rest of the package does not count.
"""

import functools
import hashlib
import logging
import os
import re
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])
_SOURCE_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^from (streamroute[.\w]*) import (\([^)]*\)|.*)", re.MULTILINE)

# Indexing by an unsigned number spares numba's test for a negative index in the tightest loops.
unsigned: Any = np.uint32
wide: Any = np.int64


@functools.cache
def _source(module: str) -> str:
    path = _SOURCE_ROOT.joinpath(*module.split(".")).with_suffix(".py")
    return path.read_text(encoding="utf-8") if path.is_file() else ""


@functools.cache
def _homes(module: str) -> dict[str, str]:
    """The module that defines each name which this one imports."""
    homes = {}
    for origin, names in _IMPORT.findall(_source(module)):
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            if _source(origin):
                homes[name] = origin
            elif _source(f"{origin}.{name}"):
                homes[name] = f"{origin}.{name}"
            else:
                homes[name] = _homes(f"{origin}.__init__").get(name, origin)
    return homes


@functools.cache
def _cache_root() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    root = Path(os.environ.get("STREAMROUTE_CACHE") or Path(home, "streamroute"))
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError as error:
        logging.getLogger("streamroute").warning(
            "cannot keep compiled kernels in %s (%s); set STREAMROUTE_CACHE", root, error.strerror
        )
        return Path(tempfile.mkdtemp(prefix="streamroute-"))
    return root


@functools.cache
def cache_folder(module: str) -> str:
    modules = [module]
    for name in modules:
        modules += set(_homes(name).values()) - set(modules)
    digest = hashlib.sha256("".join(map(_source, sorted(modules))).encode())
    digest.update(f"{numba.__version__} {numba.config.BOUNDSCHECK}".encode())
    return str(_cache_root() / digest.hexdigest()[:16])


def _compile(function: _Function, *, is_helper: bool, **options: Any) -> _Function:
    """A helper gets no entry point from Python, which is most of the cost of compiling it."""
    options = {"nogil": True} | options
    options |= {"cache": not is_helper, "no_cpython_wrapper": is_helper, "no_cfunc_wrapper": True}
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = cache_folder(function.__module__)
    try:
        compiled = numba.njit(function, error_model="numpy", **options)
    finally:
        numba.config.CACHE_DIR = previous
    if not numba.config.DISABLE_JIT:
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kwargs: template(tuple(map(_widen, args)), kwargs)
    return compiled


def _widen(argument: Any) -> Any:
    """Numba would compile a callee anew for each constant and each width of integer passed to it."""
    return numba.int64 if isinstance(argument, numba.types.Integer) else numba.types.unliteral(argument)


def kernel(function: _Function) -> _Function:
    """Compile a function that allocates nothing, so it need not count references to its arrays."""
    return _compile(function, is_helper=False, _nrt=False)


def momentary(function: _Function) -> _Function:
    """Like `kernel`, but it keeps the interpreter lock, since to get that back takes longer than it runs."""
    return _compile(function, is_helper=False, _nrt=False, nogil=False)


def helper(function: _Function) -> _Function:
    """Like `kernel`, for a function that only kernels call."""
    return _compile(function, is_helper=True, _nrt=False)


def inline(function: _Function) -> _Function:
    """Like `helper`, for a small part of a hot loop."""
    return _compile(function, is_helper=True, _nrt=False, forceinline=True)


def view(function: _Function) -> _Function:
    """Like `inline`, for a helper that returns a slice: its source is pasted into the caller."""
    return _compile(function, is_helper=True, inline="always")


def allocating(function: _Function) -> _Function:
    """Compile a function that makes or returns arrays."""
    return _compile(function, is_helper=False, _nrt=True)


class _FirstCompile(event.Listener):  # type: ignore[misc]
    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and str(started.data["dispatcher"].py_func.__module__).startswith("streamroute"):
            self.said = True
            logging.getLogger("streamroute").warning(
                "compiling kernels for this machine; this happens once and takes a minute or two"
            )

    def on_end(self, _: Any) -> None:
        pass


class _Stopwatch(event.Listener):  # type: ignore[misc]
    """Adds up, for each thread, the time spent on compiling and loading kernels."""

    def __init__(self) -> None:
        self.thread = threading.local()

    def on_start(self, _: Any) -> None:
        self.thread.depth = getattr(self.thread, "depth", 0) + 1
        if self.thread.depth == 1:
            self.thread.started = time.monotonic()

    def on_end(self, _: Any) -> None:
        self.thread.depth -= 1
        if self.thread.depth == 0:
            self.thread.spent = getattr(self.thread, "spent", 0) + time.monotonic() - self.thread.started


_stopwatch = _Stopwatch()
event.register("numba:compile", _FirstCompile())
event.register("numba:compiler_lock", _stopwatch)


def working_time() -> float:
    """A monotonic clock for this thread's deadlines, which stands still while kernels compile."""
    return time.monotonic() - getattr(_stopwatch.thread, "spent", 0)
