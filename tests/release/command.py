"""Runs the `streamroute` command by the entry point that the imported checkout declares."""

import contextlib
import json
import os
import pkgutil
import re
import signal
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from unittest import mock

import streamroute

CHECKOUT = Path(streamroute.__file__).parents[1]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
ENTRY_POINT = PROJECT["scripts"]["streamroute"]


def run(*arguments):
    """The exit status and the output. It runs in this process, where the kernels are loaded already."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    status = 0
    with tempfile.TemporaryFile("w+", encoding="utf-8") as output:
        try:
            with mock.patch("sys.argv", ["streamroute", *map(str, arguments)]), _printing_to(output):
                pkgutil.resolve_name(ENTRY_POINT)()
        except SystemExit as stop:
            status = stop.code or 0
        finally:
            for number, handler in handlers.items():
                signal.signal(number, handler)
        output.seek(0)
        return status, output.read()


@contextlib.contextmanager
def _printing_to(file):
    """Results are written to the descriptor, and help to `sys.stdout`."""
    original = os.dup(1)
    os.dup2(file.fileno(), 1)
    try:
        with contextlib.redirect_stdout(file):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def run_line(line, **values):
    """Only JSON is kept of the output. The rest is for people."""
    status, output = run(*(word.format(**values) for word in line.split()))
    return {"exit": status, "json": [json.loads(row) for row in output.splitlines() if row.startswith("{")]}


def flags():
    names = re.findall(r"^  ([a-z-]+)", run("--help")[1].partition("Commands:")[2], re.MULTILINE)
    return {name: _flags_in(run(name, "--help")[1]) for name in names}


def _flags_in(text):
    found = {}
    required = []
    for entry in re.split(r"\n  (?=-)", text.partition("Options:")[2])[1:]:
        spelling = re.split(r"  |\n", entry)[0]
        words = " ".join(entry.split())
        facts = dict(re.findall(r"(?:\[|; )(default|env var): ([^;\]]+)", words))
        facts = {name: value.replace(" ", "") for name, value in facts.items()}
        names = re.findall(r"(?:^| )(--?[a-z][a-z-]*)", spelling)
        facts["takes_value"] = not spelling.endswith(names[-1])
        found |= dict.fromkeys(names, facts)
        if words.endswith("required]"):
            required.append(max(names, key=len))
    return {"flags": found, "required": sorted(required)}


class Service:
    """`streamroute serve`, which is killed at the end of a `with` block."""

    def __init__(self, log, *arguments):
        self._log = log
        program = f"import pkgutil; pkgutil.resolve_name({ENTRY_POINT!r})()"
        path = os.pathsep.join(map(str, (CHECKOUT, CHECKOUT / "services")))
        with log.open("w") as stream:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", program, "serve", *map(str, arguments)],
                env=os.environ | {"PYTHONPATH": path},
                stdin=subprocess.DEVNULL,
                stdout=stream,
                stderr=stream,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    def wait_until_ready(self):
        deadline = time.monotonic() + 280  # it may have to compile
        while not re.search(r"\bready\b", log := self._log.read_text()):
            assert self._process.poll() is None and time.monotonic() < deadline, log
            time.sleep(0.02)
