"""Programs and files from each release keep working. A release's folder is written once, and never changed."""

import gzip
import json
import lzma
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy
import torch

import torchft as ft
from tests.helpers import close
from tests.release import interface, operators, outputs, samples
from torchft.domains import dimension

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def test_signatures(release):
    current = interface.names()
    for name, parameters in json.loads((release / "interface.json").read_text())["names"].items():
        assert name in current
        assert parameters is None or interface.breaks(parameters, current[name]) is None, name


def test_flags(release):
    recorded, current = json.loads((release / "interface.json").read_text())["flags"], interface.flags()
    for name, old, new in interface.BETTERED:
        if recorded.get(f"denoise --{name}", [None])[-1] == old:
            recorded[f"denoise --{name}"][-1] = new
    assert {name: current.get(name) for name in recorded} == recorded
    assert not [name for name, (_, _, required, _) in current.items() if required and name not in recorded]


@pytest.mark.parametrize("new", [lambda b, a=1: 0, lambda a, b=2: 0, lambda a: 0, lambda a, b=1, *, c: 0])
def test_a_break_is_noticed(new):
    assert interface.breaks(interface.parameters(lambda a, b=1: 0), interface.parameters(new))


@pytest.mark.parametrize("name", samples.FILES)
def test_files_open_whole(release, name):
    expected = samples.FILES[name]()
    domain, fields = ft.load(release / name)
    assert type(domain) is type(expected) and domain.dtype == expected.dtype
    assert torch.equal(domain.points, expected.points)
    assert list(fields) == list(samples.fields(expected))
    for key, field in samples.fields(expected).items():
        assert fields[key].dtype == field.dtype and torch.equal(fields[key], field)
    if name.startswith("mesh") or name.endswith("npz"):
        close(ft.laplacian(domain).stiffness.to_dense(), ft.laplacian(expected).stiffness.to_dense())
        close(domain.mass, expected.mass)


@pytest.mark.parametrize("name", samples.CACHED)
def test_cached_spectra_are_used(release, name, tmp_path):
    cache = shutil.copytree(release / "cache" / name, tmp_path / name)
    before = {path: path.stat().st_ino for path in cache.iterdir()}
    domain = ft.nn.precompute(samples.CACHED[name](), samples.CACHED_PAIRS, cache=cache)
    assert {path: path.stat().st_ino for path in cache.iterdir()} == before, "the file was written again"
    layer = ft.nn.HeatKernelSignature(3, samples.CACHED_PAIRS)
    close(layer(domain), layer(samples.CACHED[name]()), 1e-5)


@pytest.mark.parametrize("name", samples.MODULES)
def test_state_dicts_load(release, name):
    make, call = samples.MODULES[name]
    module, state = make().double(), torch.load(release / "state_dicts.pt", weights_only=True)[name]
    module.load_state_dict(state)
    for key, tensor in state.items():
        close(module.state_dict()[key], tensor, 1e-15)
    with np.load(release / "results.npz") as results:
        close(call(module), results[name], 1e-6)


@pytest.fixture(params=[folder for folder in RELEASES if (folder / "outputs.npz").exists()], ids=lambda f: f.name)
def recorded(request):
    with np.load(request.param / "outputs.npz") as file:
        return dict(file)


@pytest.fixture
def eggs_as_solids(monkeypatch, request):
    """Two releases misread the recorded clouds, which are coarse surfaces. All that follows from that reading holds."""
    assert outputs.DOMAINS["cloud"]().estimated_dim == 2
    if {"6f5dd80", "aefde92"} & set(request.node.callspec.id.split("-")):
        monkeypatch.setattr(dimension, "_SOLID", 0.0)


@pytest.mark.usefixtures("eggs_as_solids")
@pytest.mark.parametrize("layer", outputs.LAYERS)
def test_layers_compute_what_they_did(recorded, layer):
    for domain in outputs.LAYERS[layer][1]:
        close(outputs.layer_output(layer, domain), recorded[f"{layer} on {domain}"], 1e-7)


@pytest.mark.parametrize("name", outputs.NAMED_ROUTES)
def test_denoisers_compute_what_they_did(recorded, name):
    if name == "laplacian, given" and np.lib.NumpyVersion(scipy.__version__) < "1.17.0":
        pytest.skip("the record follows the way in which SciPy 1.17 breaks ties between nearest known points")
    close(outputs.NAMED_ROUTES[name](), recorded[name], 1e-6)


@pytest.mark.parametrize("name", outputs.AUTOMATIC_ROUTES)
def test_the_default_is_no_worse_than_it_was(recorded, name, monkeypatch):
    """Within the half of a decibel by which one draw of the noise may favour either."""
    found = outputs.AUTOMATIC_ROUTES[name]()
    if name.startswith("shape"):  # a point may slide along the shape
        clean, faces = outputs.egg(300).points, outputs.egg(300).faces
        a, b, c = clean[faces].unbind(1)
        normals = torch.zeros_like(clean).index_add(0, faces.flatten(), (b - a).cross(c - a, 1).repeat_interleave(3, 0))
        weights = torch.nn.functional.normalize(normals, dim=1)
    else:
        monkeypatch.setattr(outputs, "signal_on", lambda *_: 0)
        monkeypatch.setattr(ft, "denoise", lambda signal, *_, **__: signal)
        clean, weights = outputs.AUTOMATIC_ROUTES[name](), 1
    new, old = (((out - clean) * weights).sum(-1).square().mean() for out in (found, torch.from_numpy(recorded[name])))
    assert new < 10**0.05 * old


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parent.glob("*/objects.pickle.gz")), ids=lambda path: path.parent.name
)
@pytest.mark.usefixtures("eggs_as_solids")
def test_pickles_load_and_work(path):
    stored = pickle.loads(gzip.decompress(path.read_bytes()))
    with np.load(path.parent / "outputs.npz") as results:
        for name, layer in stored["layers"].items():
            for domain in stored["domains"].keys() & outputs.LAYERS[name][1]:
                close(outputs.call(layer, stored["domains"][domain]), results[f"{name} on {domain}"], 1e-7)
    mesh = stored["domains"]["mesh"]
    for name, module in stored["modules"].items():
        close(module(outputs.signal_on(mesh)), stored["results"][name], 1e-6)
    close(stored["default"](outputs.noisy(mesh)), ft.denoise(outputs.noisy(mesh), outputs.egg()), 1e-6)


@pytest.mark.parametrize(
    ("module", "name", "fields"), [("denoisers.banks.projection", "CellBasis", 5), ("ops.separable", "Separable", 3)]
)
def test_a_cached_record_of_another_layout_does_not_stop_a_pickle(module, name, fields):
    """A denoiser of release 0.3.0 keeps the first only on over 60,000 points, which is too large to record."""
    stored = f"\x80\x02ctorchft.{module}\n{name}\n({'N' * fields}t\x81.".encode("latin-1")
    assert not vars(pickle.loads(stored))


@pytest.fixture(
    scope="module", params=sorted(Path(__file__).parent.glob("*/operators.npz")), ids=lambda p: p.parent.name
)
def stored(request):
    """A release's folder, its results, and its pickled modules."""
    folder = request.param.parent
    with np.load(request.param) as file:
        return folder, dict(file), pickle.loads(lzma.decompress((folder / "operators.pickle.xz").read_bytes()))


@pytest.mark.parametrize("name", operators.EXACT)
def test_operators_and_their_pickles_compute_what_they_did(stored, name):
    _, results, pickled = stored
    module, x = operators.EXACT[name]()
    for own in (module, pickled[name], pickle.loads(pickle.dumps(pickled[name]))):
        close(own(x), module(x), 1e-7)
    # The operator's input is now read at a target without jumps, which is a correction.
    close(module(x), results[name], 0.03 if name == "fuzzy operator" else 1e-7)


@pytest.mark.parametrize("name", operators.ESTIMATES)
def test_estimates_and_their_pickles_are_no_worse_than_they_were(stored, name):
    _, results, pickled = stored
    module, x = operators.ESTIMATES[name]()
    clean = x - 0.2 * outputs.normal(*x.shape)
    close(pickled[name](x), module(x), 1e-7)
    assert (module(x) - clean).norm() < 1.01 * (torch.from_numpy(results[name]) - clean).norm()


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch reads no export that a later torch has saved")
@pytest.mark.parametrize("name", operators.EXPORTED)
def test_saved_exports_load_and_work(stored, name):
    module, x = (operators.EXACT | operators.ESTIMATES)[name]()
    program = torch.export.load(stored[0] / f"{name.replace(' ', '_')}.pt2")
    stored_module = program.module()
    if name == "landmarks":  # it compares the bits of a computed matrix, which only the recording's processor repeats
        for node in stored_module.graph.find_nodes(op="call_function", target=torch.ops.aten._assert_async.msg):
            stored_module.graph.erase_node(node)
        stored_module.recompile()
    close(stored_module(x), module(x), 1e-7)
