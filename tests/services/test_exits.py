"""However a command ends, it ends: no signal is lost, and no thread in native code crashes it."""

import signal
import subprocess
import sys
import threading

import pytest

from streamroute.engine import warmup

_COMMAND = """
import os, signal, sys, threading, time
from streamroute_services.cli import app
{}
app.command_line = lambda: lambda prog_name: work()
app.main()
"""
_BUSY_THREAD = """
import llvmlite.binding as llvm

class Witness:
    def __del__(self, write=os.write):
        write(1, b" and the interpreter was taken down")

sys.witness = Witness()
source = "".join(f"define i32 @f{n}() {{ ret i32 {n} }}\\n" for n in range(2000))

def parse_forever():
    while True:
        llvm.parse_assembly(source).verify()

def work():
    threading.Thread(target=parse_forever, daemon=True).start()
    time.sleep(0.1)
    print("printed", end="")
    signal.raise_signal(signal.SIGTERM)
"""
_SIGNAL_IN_A_FINALISER = """
class Brief:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

def work():
    Brief()
    time.sleep(10)
"""
_SIGNAL_IN_A_CALL_FROM_LLVM = """
import llvmlite.binding as llvm

def work():
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine()
    compiled = machine.emit_object(llvm.parse_assembly("define i32 @f() { ret i32 1 }"))
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)

    def load(module):
        signal.raise_signal(signal.SIGTERM)
        os.write(1, b"loaded")
        return compiled

    engine.set_object_cache(getbuffer_func=load)
    engine.finalize_object()
    time.sleep(10)
"""


@pytest.mark.parametrize(
    ("work", "printed"),
    [(_BUSY_THREAD, "printed"), (_SIGNAL_IN_A_FINALISER, ""), (_SIGNAL_IN_A_CALL_FROM_LLVM, "loaded")],
    ids=["busy thread", "finaliser", "call from LLVM"],
)
def test_a_signal_ends_a_command_cleanly(work, printed):
    ended = subprocess.run([sys.executable, "-c", _COMMAND.format(work)], capture_output=True, text=True)
    assert (ended.returncode, ended.stdout, ended.stderr) == (128 + signal.SIGTERM, printed, "")


def test_a_first_start_leaves_the_rare_kernels_to_a_process_and_starts_no_thread(monkeypatch, tmp_path):
    elsewhere = []
    here = []

    def compile_elsewhere(*parts):
        elsewhere.append(parts)
        return subprocess.Popen(["true"])

    monkeypatch.setattr(warmup, "_mark", lambda: tmp_path / "compiled")
    monkeypatch.setattr(warmup, "_compile_elsewhere", compile_elsewhere)
    monkeypatch.setattr(warmup, "_exercise", lambda *parts: here.extend(parts))
    monkeypatch.setattr(threading.Thread, "start", lambda _: pytest.fail("a thread was started"))
    warmup.warm_up.__wrapped__()
    assert (here, elsewhere) == (["routes", "fleet"], [("fleet",), ()])
