"""Compiles every variant of each Triton kernel for a T4, an A100 and an H100, and reads the machine code.

``python -m tests.gpu.compile_kernels`` fails on a spill, or if the Gaussian's inner loop is over its budget. The
entries are called on tensors without data, and each launch that they ask for is compiled with its own constants.
"""

import concurrent.futures
import inspect
import multiprocessing
import re
import subprocess
import tempfile
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchft.ops import gpu

ARCHITECTURES = (75, 80, 90)
BUDGETS = {1: 14, 64: 110}  # instructions for each pair, by the number of columns
# A T4 has no matrix instructions for float64, and BM3D's second pass then needs more than the 255 registers.
KNOWN_SPILL = ("shrinking_kernel", "*fp64", 32, 75)
POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}


def calls(dtype):
    """Uses of each entry that reach all of its variants."""

    def new(*shape, dtype=dtype):
        return torch.zeros(shape, dtype=dtype)

    pattern, points = (new(65, dtype=torch.int32), new(0, dtype=torch.int32)), new(2, 32, 3, dtype=torch.float64)
    for kind, axes, columns in [*((kind, 3, 1) for kind in range(6)), (0, 5, 1), (0, 3, 16), (0, 3, 64), (3, 5, 64)]:
        x, v, width = new(1, 1024, axes), new(1, 1024, columns), new() + 1
        gpu.gram(kind, x, x, width, v, v)
        gpu.gram_backward(kind, x, x, width, v, v, x, new(1, 1024))
        gpu.nearby_runs(kind, 1.0, new(4), points, points, new(1, 2, dtype=torch.int64), new(64, 2), new(64, 2))
    for columns in (1, 4, 64):
        x = new(2, 64, columns)
        gpu.sparse_product(*pattern, new(0), x, x)
        gpu.sampled_product(*pattern, x, x, new(0))
        gpu.chebyshev_step(*pattern, new(0), new(columns), x[0], x[0], 2.0, x[0])
        for sums in (dtype, torch.float64):
            gpu.sparse_step(*pattern, new(0, dtype=sums), x[0], x[0], x[0], new(64), 2.0, x[1])
    for channels, patch in ((1, 2), (3, 1)):
        gpu.patch_average(new(1, channels, 32, 32), new(1), new(1), patch, 6, new(1, channels, 16, 16))
    images, corners = new(1, 1, 64, 64), new(4, dtype=torch.int32)
    for side, members, window in ((8, 16, (1, 32, 32)), (8, 32, (3, 16, 16)), (4, 32, (7, 7, 8))):
        found = new(1, 4, members, dtype=torch.int32)
        gpu.match_patches(images, corners, *window, side, found)
        guide = images if members == 16 else images.clone()
        gpu.shrink_groups(images, guide, new(4), new(128), found, corners, new(512), new(64), side, 2.7, new(2, 4096))
    for sigma in (new(2, 1), new(2, 64)):
        gpu.variation_step(*pattern, new(0), new(2, 64), sigma, 0.5, *new(4, 2, 64))
    gpu.guided_step(*pattern, new(0), new(3), 2, new(2, 64), new(2, 64), new(3, 2, 64))
    for dimension, order in ((1, 4), (2, 12), (3, 8), (3, 16)):
        splines, grid = (
            (points[0, :, :dimension], points[0, 0, :dimension], 1.0, new(order, order)),
            new(1, *[20] * dimension),
        )
        gpu.spline_spread(*splines, new(32, 1), grid)
        gpu.spline_read(*splines, grid, new(32, 1))


def variants():
    """Each distinct launch: the kernel's module and name, its types, constants, aligned arguments and options."""
    found = {}

    def record(kernel, *arguments, grid, warmup, **keywords):
        options = {key: keywords.pop(key) for key in ("num_warps", "num_stages") if key in keywords}
        given = inspect.signature(kernel.fn).bind(*arguments, **keywords).arguments
        types = {
            name: "constexpr"
            if name in keywords
            else POINTERS[value.dtype]
            if torch.is_tensor(value)
            else "fp32"
            if isinstance(value, float)
            else "i32"
            for name, value in given.items()
        }
        aligned = [
            place
            for place, (name, value) in enumerate(given.items())
            if torch.is_tensor(value)
            or (types[name] == "i32" and value % 16 == 0 and name not in kernel.do_not_specialize)
        ]
        found.setdefault(
            repr((kernel.fn, types, keywords)),
            (kernel.fn.__module__, kernel.fn.__name__, types, keywords, aligned, options),
        )

    with mock.patch.object(triton.JITFunction, "run", record):
        calls(torch.float32), calls(torch.float64)
    return list(found.values())


def machine_code(variant, architecture):
    module, name, types, constants, aligned, options = variant
    hints = {(place,): [["tt.divisibility", 16]] for place in aligned}
    source = triton.compiler.ASTSource(getattr(__import__(module, fromlist=[name]), name), types, constants, hints)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(triton.compile(source, GPUTarget("cuda", architecture, 32), options).asm["cubin"])
        file.flush()
        listing = subprocess.run(
            [triton.knobs.nvidia.cuobjdump.path, "-sass", file.name], capture_output=True, text=True, check=True
        )
    return [(int(place, 16), text) for place, text in re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", listing.stdout)]


def instructions_for_each_pair(code):
    """In the shortest loop that takes exponentials, of which there is one for each pair."""
    jumps = [(int(found[1], 16), place) for place, text in code if (found := re.search(r"BRA .*0x([0-9a-f]+)", text))]
    loops = [[text for place, text in code if start <= place <= end] for start, end in jumps if start < end]
    loop = min((loop for loop in loops if any("MUFU.EX2" in text for text in loop)), key=len)
    return len(loop) / sum("MUFU.EX2" in text for text in loop)


def faults(job):
    (module, name, types, constants, *_), architecture = job
    code, title = machine_code(*job), f"{module}.{name} {constants} {list(types.values())[4]} on sm_{architecture}"
    spills = any(re.search(r"\b(STL|LDL)\b", text) for _, text in code)
    is_known = (name, types.get("IMAGES"), constants.get("ROWS"), architecture) == KNOWN_SPILL
    found = [f"{title} spills" if spills else f"{title} no longer spills"] * (spills != is_known)
    is_gaussian = name == "product_kernel" and constants.get("KIND") == 0 and not constants["MORE_AXES"]
    if is_gaussian and types["X"] == "*fp32" and (budget := BUDGETS.get(constants["COLUMNS"])):
        count = instructions_for_each_pair(code)
        print(
            f"Gaussian, {constants['COLUMNS']} columns, sm_{architecture}: {count:.1f} instructions a pair", flush=True
        )
        found += [f"{title} is over its budget of {budget}"] * (count > budget)
    return found


if __name__ == "__main__":
    jobs = [(variant, architecture) for variant in variants() for architecture in ARCHITECTURES]
    with concurrent.futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        problems = [problem for own in pool.map(faults, jobs) for problem in own]
    print(f"{len(jobs)} kernels compiled", *problems, sep="\n")
    raise SystemExit(bool(problems))
