"""The `streamroute` command in a process of its own, without the seconds that a new Python needs to load it.

Each is forked from a server that has loaded the packages and the kernels once. It has its own arguments,
environment, streams and signals. It cannot show what is imported when, nor how the interpreter ends.
"""

import contextlib
import json
import multiprocessing
import os
import pkgutil
import signal
import subprocess
import sys
from multiprocessing import forkserver
from pathlib import Path

CONSTANTS = "STREAMROUTE_TEST_CONSTANTS"
"""A variable with the constants that a fork sets first, as JSON by their dotted names."""

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["pytest", "tests.services.preloaded"])


class Forked:
    """The part of `Popen` that the tests use. `stdout` and `stderr` are paths to append to."""

    def __init__(self, arguments, environment, stdout, stderr):
        with contextlib.chdir(Path(__file__).parents[2]):  # where the server finds `tests`
            forkserver.ensure_running()
        for path in stdout, stderr:
            path.touch()
        reader, writer = _CONTEXT.Pipe(duplex=False)
        with reader, writer:
            self._process = _CONTEXT.Process(
                target=_main, args=(arguments, environment, reader, stdout, stderr), daemon=True
            )
            self._process.start()
            self.stdin = os.fdopen(os.dup(writer.fileno()), "w")
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("streamroute", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _main(arguments, environment, stdin, stdout, stderr):
    from streamroute_services.cli import main

    os.environ.clear()
    os.environ.update(environment)
    for name, value in json.loads(environment.get(CONSTANTS, "{}")).items():
        module, _, constant = name.rpartition(".")
        setattr(pkgutil.resolve_name(module), constant, value)
    with stdin, stdout.open("a") as out, stderr.open("a") as err:
        for descriptor, stream in enumerate([stdin, out, err]):
            os.dup2(stream.fileno(), descriptor)
    sys.stdin = os.fdopen(0, closefd=False)
    sys.argv = ["streamroute", *arguments]
    main()
