"""The `streamroute` command, run as a process."""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from tests.services.forked import Forked

COMMAND = Path(sys.executable).with_name("streamroute")


def _environment(variables):
    return os.environ | {f"STREAMROUTE_{name}": str(text) for name, text in (variables or {}).items()}


def start(*arguments, variables=None, **streams):
    """The installed command, in a new interpreter."""
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE) | streams
    command = [COMMAND, *map(str, arguments)]
    return subprocess.Popen(command, env=_environment(variables), text=True, **streams)


def start_logged(log_path, *arguments, variables=None, fresh=False):
    """With no input, and all output in one file. It is forked unless it must be `fresh`."""
    if fresh:
        with log_path.open("w") as log:
            return start(*arguments, variables=variables, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    process = Forked(list(map(str, arguments)), _environment(variables), log_path, log_path)
    process.stdin.close()
    return process


def run(*arguments, lines=(), **variables):
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = Forked(list(map(str, arguments)), _environment(variables), *outputs)
        try:
            with suppress(BrokenPipeError), process.stdin:
                process.stdin.write(as_lines(lines))
            status = process.wait(240)
        finally:
            process.kill()
        stdout, stderr = map(Path.read_text, outputs)
    assert "Traceback" not in stderr, stderr
    return subprocess.CompletedProcess(arguments, status, stdout, stderr)


def as_lines(lines):
    return "".join(f"{line if isinstance(line, str) else json.dumps(line)}\n" for line in lines)


def replies_of(result):
    assert result.returncode == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def error_of(result):
    """The one line that a failed command prints."""
    assert (result.returncode, result.stdout) == (1, "")
    [line] = [line for line in result.stderr.splitlines() if "compiling kernels" not in line]
    assert line.startswith("streamroute: error: ")
    return line


class Service:
    def __init__(self, log_path, arguments, variables, fresh=False):
        self._log_path = log_path
        self.process = start_logged(log_path, "serve", *arguments, variables=variables, fresh=fresh)

    @property
    def log(self):
        return self._log_path.read_text()

    def wait_until_ready(self):
        deadline = time.monotonic() + 240
        while not (found := re.search(r"ready on (\S+:(\d+));", self.log)):
            assert self.process.poll() is None and time.monotonic() < deadline, self.log
            time.sleep(0.02)
        self.url, self.port = found[1], found[2]
