"""A signal's handler runs within a long call, and what it raises leaves the caches valid."""

import contextlib
import gc
import signal
import threading

import pytest
import torch

import torchft as ft
from tests.helpers import close, python
from torchft._runtime import interrupts
from torchft.ops import backend as backends
from torchft.ops.factor import factor

pytestmark = pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="this system has no timer that signals")


@contextlib.contextmanager
def on_alarms(handler):
    earlier = signal.signal(signal.SIGALRM, handler)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, earlier)


@pytest.fixture
def interrupted(monkeypatch):
    """Runs a call, and presses Ctrl-C once it has entered that native loop. The loop must not reach its end."""
    native = backends.host_backend(torch.device("cpu"))
    if native is None:
        pytest.skip("there are no native loops")

    def run(call, loop, threads=2):
        entry, outcomes = getattr(native.module, loop), []

        def watched(_, *arguments):
            signal.setitimer(signal.ITIMER_REAL, 0.02)
            outcomes.extend(map(entry, [threads], *([own] for own in arguments)))  # in C, so no handler runs between

        with monkeypatch.context() as patch, on_alarms(signal.default_int_handler):
            patch.setattr(native.module, loop, watched)
            with pytest.raises(KeyboardInterrupt):
                call()
        assert not outcomes

    return run


def gaussian(points, **options):
    return ft.KernelTransform(ft.kernels.Gaussian(0.5), points, **options)


def long_series(mesh, columns):
    transform = ft.SpectralTransform(lambda values: (values * 1e4).cos(), mesh, method="chebyshev", terms=200_000)
    return transform(torch.rand(len(mesh), columns))


def many_steps(mesh):
    return ft.denoisers.TotalVariation(steps=10**8)(torch.rand(len(mesh)), 0.1, mesh)


LONG_CALLS = {  # each would take from many seconds to days
    "symmetric sum": ("gram", lambda: gaussian(torch.rand(2_000_000, 1))(torch.rand(2_000_000))),
    "wide sum": ("gram", lambda: gaussian(torch.rand(300_000, 3))(torch.rand(300_000, 8))),
    "neighbours": ("knn", lambda: ft.knn(torch.rand(300_000, 11), 32)),
    "series by rows": ("chebyshev", lambda: long_series(ft.shapes.torus(200, 100), 16)),
    "series by columns": ("chebyshev", lambda: long_series(ft.shapes.torus(80, 40), 128)),
    "total variation": ("total_variation", lambda: many_steps(ft.shapes.torus(100, 50))),
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("name", LONG_CALLS)
def test_a_long_loop_answers_ctrl_c(interrupted, name, threads):
    loop, call = LONG_CALLS[name]
    interrupted(call, loop, threads)


@pytest.mark.parametrize("threads", [1, 3])
def test_an_interrupted_factor_is_not_kept(interrupted, threads):
    matrix = ft.laplacian(ft.Grid((44, 44, 44))).matrix
    interrupted(lambda: factor(matrix, 1.0), "factorise", threads)
    rhs = torch.rand(matrix.height, 1, dtype=torch.float64)
    x = factor(matrix, 1.0)(rhs)
    close(matrix.with_values(matrix.values.double()).matmul(x) + x, rhs)


def test_a_handler_that_returns_changes_nothing_and_may_use_the_library():
    transform, signal_ = gaussian(torch.rand(40_000, 3)), torch.rand(40_000, 8)
    small, seen = gaussian(torch.rand(2000, 3)), []
    expected = transform(signal_), small(signal_[:2000])

    def handler(*_):
        seen.append((small(signal_[:2000]), 1e-310 * len([0])))

    with on_alarms(handler):
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        found = transform(signal_)
    assert torch.equal(found, expected[0]) and seen[0][1] > 0  # a denormal number
    close(seen[0][0], expected[1], 1e-6)


def test_a_long_decomposition_answers_ctrl_c():
    may_end = threading.Event()

    def endless(_):
        signal.setitimer(signal.ITIMER_REAL, 0.02)
        assert threading.current_thread() is not threading.main_thread()
        may_end.wait()

    with on_alarms(signal.default_int_handler), pytest.raises(KeyboardInterrupt):
        interrupts.decomposed(endless, torch.empty(1500, 1500))
    may_end.set()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_long_decomposition_keeps_the_mode_and_the_errors(mode):
    matrix = torch.eye(1500, requires_grad=True)
    with mode():
        lower = interrupts.decomposed(torch.linalg.cholesky, matrix, upper=False)
        assert lower.requires_grad == torch.is_grad_enabled() and torch.equal(lower, matrix)
        with pytest.raises(torch.linalg.LinAlgError):
            interrupts.decomposed(torch.linalg.cholesky, -matrix)


def test_a_value_is_freed_by_the_thread_that_made_it():
    threads = []

    class Value:
        def __init__(self):
            threads.append(threading.current_thread())

        __del__ = __init__

    made = interrupts.Made(Value, is_long=True)
    assert isinstance(made.value, Value) and threads[0] is not threading.main_thread()
    del made
    gc.collect()
    threads[0].join()
    assert threads == [threads[0]] * 2


def test_the_command_ends_cleanly_within_a_decomposition(tmp_path):
    script = (
        "import os, signal, sys, torch, torchft as ft\nfrom torchft.cli import main\n"
        "eigh = torch.linalg.eigh\n"
        "torch.linalg.eigh = lambda matrix: (os.kill(os.getpid(), signal.SIGINT), eigh(matrix))[1]\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "ft.save(sys.argv[1], ft.shapes.torus(80, 50))\n"
        "sys.argv[1:] = ['spectrum', sys.argv[1], '-k', '1000']\nmain()"
    )
    done = python("-c", script, tmp_path / "torus.ply")
    assert (done.returncode, done.stderr.strip()) == (130, "")


ENDS_DURING_THE_EXIT = """
import os, signal, sys, time, types, torch
from torchft._runtime.interrupts import decomposed

class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(1)

def endless(matrix):
    os.kill(os.getpid(), signal.SIGINT)
    while True:
        torch.linalg.eigh(matrix[:300, :300])

sys.modules["slow"] = types.ModuleType("slow")
sys.modules["slow"].exit = SlowExit()
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    decomposed(endless, torch.rand(1500, 1500))
except KeyboardInterrupt:
    sys.exit(7)
"""


def test_an_abandoned_decomposition_may_end_while_python_shuts_down():
    done = python("-c", ENDS_DURING_THE_EXIT)
    assert (done.returncode, done.stderr.strip()) == (7, "")


HOLDS_A_FACTOR = """
import os, threading, torch, torchft as ft
from torchft.ops.factor import factor

torch.set_num_threads(1)
solve, rhs = factor(ft.laplacian(ft.Grid((110, 110))).matrix, 1j), torch.rand(110**2, 1, dtype=torch.complex128)
expected = solve(rhs)
assert any(thread.name == "torchft" for thread in threading.enumerate())
if not os.fork():
    os._exit(not torch.equal(solve(rhs), expected))
assert os.wait()[1] == 0
"""


def test_a_process_that_holds_scipys_factor_forks_and_ends_cleanly():
    done = python("-W", "ignore::DeprecationWarning", "-c", HOLDS_A_FACTOR)
    assert (done.returncode, done.stderr.strip()) == (0, "")
