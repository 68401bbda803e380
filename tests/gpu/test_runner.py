"""Controls for the PTX runner: it must catch each kind of fault, and pass the same kernel without it."""

import re

import pytest
import torch
import triton
import triton.language as tl

from tests.gpu import ptx
from tests.gpu.ptx.syntax import parse
from tests.gpu.ptx.threads import Threads


@pytest.fixture(autouse=True, params=ptx.ARCHITECTURES, ids="sm_{}".format)
def card(request, monkeypatch):
    monkeypatch.setattr(ptx.DRIVER, "architecture", request.param)


@triton.jit
def copy(SOURCE, TARGET, read, written, SHIFT: tl.constexpr):
    i = tl.arange(0, 128)
    tl.store(TARGET + i, tl.load(SOURCE + i + SHIFT, i < read, 0), i < written)


@pytest.mark.parametrize(("read", "written", "shift"), [(101, 100, 0), (100, 101, 0), (100, 100, -1)])
def test_one_number_out_of_bounds_is_caught_even_next_to_another_tensor(read, written, shift):
    _, source, target = torch.rand(3, 100)
    copy[1,](source, target, 100, 100, 0)
    assert torch.equal(target, source)
    with pytest.raises(ptx.OutOfBounds):
        copy[1,](source, target, read, written, shift)


@triton.jit(do_not_specialize=["start"])
def promise_alignment(X, start):
    i = tl.multiple_of(start + tl.arange(0, 512), 16)
    tl.store(X + i, 1.0)


def test_a_wide_store_at_an_odd_address_is_caught():
    x = torch.zeros(600)
    promise_alignment[1,](x, 16)
    assert x.sum() == 512
    with pytest.raises(ptx.Misaligned):
        promise_alignment[1,](x, 1)


@triton.jit
def count(X, HOW: tl.constexpr):
    places = X + tl.arange(0, 128)
    if HOW == "atomic":
        tl.atomic_add(places, 1.0, sem="relaxed")
    elif HOW == "overwrite":
        tl.store(places, 1.0)
    else:
        tl.store(places, tl.load(places) + 1)


@pytest.mark.parametrize("how", ["overwrite", "increment"])
def test_a_race_between_programs_is_caught(how):
    x = torch.zeros(128)
    count[1,](x, how)
    count[3,](x, "atomic")
    assert (x == 4).all()
    with pytest.raises(ptx.Race):
        count[2,](x, how)


@triton.jit
def reverse_in_place(X, WAITS: tl.constexpr):
    i = tl.arange(0, 128)
    values = tl.load(X + 127 - i)
    if WAITS:
        tl.debug_barrier()
    tl.store(X + i, values)


def test_a_race_within_a_program_is_caught_although_its_result_would_be_right():
    x = torch.arange(128.0)
    reverse_in_place[1,](x, True)
    assert torch.equal(x, torch.arange(128.0).flip(0))
    with pytest.raises(ptx.Race, match=r"overwrites what thread .* read"):
        reverse_in_place[1,](x, False)


@triton.jit
def total(X, OUT):
    tl.store(OUT, tl.sum(tl.load(X + tl.arange(0, 128))))


@pytest.mark.parametrize(
    ("pattern", "replacement", "fault"),
    [
        (r"bar\.sync\s+0;", "", ptx.Race),
        (r"(mov\.b32\s+%r\d+), global_smem", r"\1, 4096", ptx.OutOfBounds),
        (r"add\.f32", "add.rz.f32", NotImplementedError),
    ],
    ids=["no barrier", "beyond shared memory", "unknown rounding"],
)
def test_spoilt_ptx_is_caught(pattern, replacement, fault):
    x, out = torch.ones(128), torch.zeros(1)
    compiled = total[1,](x, out)
    assert out == 128
    spoilt, changes = re.subn(pattern, replacement, compiled.asm["ptx"])
    with pytest.raises(fault):
        assert changes
        Threads(parse(spoilt), [x, out], (1, 1, 1), 4, compiled.metadata.shared).run()


@triton.jit
def count_down(COUNTS, OUT):
    total = 0.0
    for step in range(tl.load(COUNTS + tl.program_id(0))):
        total = 0.5 * total + step
    tl.store(OUT + tl.program_id(0), total)


def test_programs_take_their_own_ways():
    out = torch.empty(3)
    count_down[3,](torch.tensor([3, 0, 2], dtype=torch.int32), out)
    assert out.tolist() == [2.5, 0, 1]
