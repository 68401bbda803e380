"""The package as a whole: its fallback, its manual and its examples."""

import inspect
import re
import shlex

import pytest
import torch

import torchft as ft
from tests.helpers import ROOT, blob, python
from torchft.cli import main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


def test_a_broken_extension_warns_once():
    script = (
        "import sys, warnings, torch, torchft as ft\n"
        "warnings.simplefilter('always')\n"
        "sys.modules.update({f'torchft.ops._{name}': None for name in ('avx512', 'avx2', 'portable')})\n"
        "mesh = ft.shapes.sphere(300)\n"
        "print(ft.native_available(), bool(ft.denoise(mesh.points, mesh).isfinite().all()), len(ft.knn(mesh, 3)[1]))"
    )
    done = python("-c", script)
    assert done.stdout.split() == ["False", "True", "300"] and done.stderr.count("did not load") == 1


def test_a_first_step_on_a_small_mesh_needs_no_sparse_package_and_leaves_the_collector_on():
    script = (
        "import gc, sys, torch, torchft as ft\n"
        "ft.nn.SpectralFilter(2, k=8)(torch.randn(200, 2), ft.shapes.torus(20, 10)).sum().backward()\n"
        "ft.nn.FTransform2d(2)(torch.randn(1, 1, 9, 9))\n"
        "print('scipy.sparse' in sys.modules, gc.isenabled())"
    )
    assert python("-c", script).stdout.split() == ["False", "True"]


def public_things():
    things = {}
    for name in ft.__all__:
        thing = getattr(ft, name)
        is_module = inspect.ismodule(thing)
        things |= {f"{name}.{key}": getattr(thing, key) for key in thing.__all__} if is_module else {name: thing}
    return things


def test_the_reference_lists_what_is_public():
    pages = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    entries = re.findall(r"::: torchft\.(\S+)\n(?: +options:\n +members: \[(.*)\])?", pages)
    things = public_things()
    assert {name for name, _ in entries if not inspect.ismodule(getattr(ft, name, None))} == set(things)
    for name, members in entries:
        assert all(inspect.getdoc(getattr(things[name], member)) for member in re.findall(r"\w+", members)), name


@pytest.mark.parametrize("name", public_things())
def test_a_public_name_explains_itself(name):
    thing = public_things()[name]
    start = thing.__init__ if inspect.isclass(thing) else thing
    assert "Examples:" in thing.__doc__
    if inspect.isfunction(start) and start.__module__.startswith("torchft") and name != "Transform":
        assert not re.search(r"(?s)^[^\"]*?(: Any\b|\*\*\w)", inspect.getsource(start).partition(") ->")[0])
        assert all(f"{argument}: " in thing.__doc__ for argument in inspect.signature(thing).parameters)


def test_one_version():
    assert all(
        re.search(rf'version ?[:=] "?{ft.__version__}', (ROOT / name).read_text())
        for name in ("pyproject.toml", "CITATION.cff")
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual(page, tmp_path, monkeypatch):
    """Links resolve, the Python runs, and so does every command, on samples with the names that the manual uses."""
    text, mesh, scope = page.read_text(), blob(300), {}
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http|#)([^)#]+)", text))
    monkeypatch.chdir(tmp_path)
    for name in ("shape.ply", "scan.obj"):
        ft.save(name, mesh, {"thickness": torch.randn(300)})
    for name in ("photo.png", "scratches.png"):
        ft.save(name, ft.Grid((20, 20)), {"image": torch.rand(20, 20)})
    ft.save("series.csv", ft.Grid(50), {"level": torch.randn(50)})
    (tmp_path / "stations.csv").write_text("id,lat,lon\na,1,2\nb,2,2\nc,1,3\n")
    (tmp_path / "readings.csv").write_text("time,a,b,c\n1,5,6,7\n2,6,7,9\n")
    for block in re.findall(r"(?s)```python\n(.*?)```", text):
        exec(block, scope)
    for line in re.findall(r"(?m)^torchft .*", text):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line, comments=True)[1:])
        assert not stop.value.code, line
