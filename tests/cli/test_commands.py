import json
import os
import socket

import numpy as np
import pytest
import torch
from PIL import Image

import torchft as ft
from tests.helpers import blob, close, python
from torchft._progress import listening
from torchft.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder of samples. Returns its JSON summaries, or its one line if it must fail."""
    monkeypatch.chdir(tmp_path)
    mesh, ramp = blob(400), torch.linspace(0.2, 0.8, 25).expand(22, -1)
    ft.save("mesh.ply", mesh, {"f": mesh.points[:, 0] + 0.2 * torch.randn(400), "label": torch.arange(400)})
    ft.save("image.png", ft.Grid(ramp.shape), {"image": ramp + 0.03 * torch.randn(ramp.shape)})
    noisy = np.sin(np.arange(200) / 20) + 0.2 * np.random.default_rng(0).normal(size=200)
    (tmp_path / "series.csv").write_text(
        "time,v,note\n" + "".join(f"{t},{'' if t == 50 else v},n{t}\n" for t, v in enumerate(noisy))
    )

    def run(line, fails=False, loses=False):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert bool(stop.value.code) == fails and err.count("\n") == fails + loses, err
        assert loses == ("not carried over" in err)
        return err if fails else [json.loads(line) for line in out.splitlines()]

    return run


def field(path, name):
    return ft.load(path)[1][name]


def test_demo(run):
    (summary,) = run("demo")
    assert summary["error_after"] < 0.2 * summary["error_before"] and Image.open("torchft-demo.png").width > 1000


def test_denoise_a_field(run):
    (summary,) = run("denoise mesh.ply -o out.obj --plot out.png")
    close(field("out.obj", "f"), ft.denoise(field("mesh.ply", "f"), blob(400)))
    assert torch.equal(field("out.obj", "label"), torch.arange(400)) and 0.15 < summary["signals"]["f"]["noise"] < 0.25


def test_denoise_positions(run):
    sphere = ft.shapes.sphere(1000)
    ft.save("rough.off", ft.Mesh(sphere.points + 0.01 * torch.randn(1000, 3), sphere.faces))
    run("denoise rough.off -o smooth.stl --plot smooth.png")
    assert ft.load("smooth.stl")[0].points.norm(dim=1).std() < 0.006


def test_series(run, tmp_path):
    run("denoise series.csv -o out.csv --plot out.png")
    close(field("out.csv", "v"), np.sin(np.arange(200) / 20), 0.25)
    run("inpaint series.csv -o filled.csv")
    before, after = ((tmp_path / name).read_text().splitlines() for name in ("series.csv", "filled.csv"))
    assert [row for row, pair in enumerate(zip(before, after, strict=True)) if pair[0] != pair[1]] == [51]


def test_stations_are_matched_by_name(run, tmp_path):
    places = torch.rand(12, 2).double()
    (tmp_path / "stations.csv").write_text(
        "id,lat,lon\n" + "".join(f"{i + 100},{a},{b}\n" for i, (a, b) in enumerate(places.tolist()))
    )
    readings = places[:, :1] + 0.1 * torch.randn(12, 3)
    rows = [["time", *range(111, 99, -1)]] + [
        [f"2020-01-0{day + 1}", *readings[:, day].flip(0).tolist()] for day in range(3)
    ]
    (tmp_path / "readings.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    run("denoise stations.csv --signal readings.csv -o out.csv --noise 0.1")
    by_day = ft.denoise(readings, ft.load("stations.csv")[0], noise=0.1)
    close(field("out.csv", "103"), by_day[3])


def test_images(run):
    run("denoise image.png -o out.png")
    close(field("out.png", "image"), ft.denoise(field("image.png", "image"), ft.Grid((22, 25))), 1e-4)
    holes = torch.rand(22, 25) < 0.3
    ft.save("holes.png", ft.Grid((22, 25)), {"image": holes})
    run("inpaint image.png --holes holes.png -o filled.tif --plot filled.png")
    close(field("filled.tif", "image"), ft.inpaint(field("image.png", "image"), ft.Grid((22, 25)), ~holes), 1e-4)


def test_transform_and_back(run):
    f = field("mesh.ply", "f")
    np.save("signal.npy", f.numpy())
    run("transform mesh.ply --signal signal.npy --kernel gaussian:0.3 --normalize row -o out.npy")
    close(np.load("out.npy"), ft.KernelTransform(ft.kernels.Gaussian(0.3), blob(400), "row")(f))
    run("transform mesh.ply --filter tikhonov:0.01 -o forth.ply --plot forth.png")
    run("transform forth.ply --filter tikhonov:0.01 --inverse -o back.ply")
    close(field("back.ply", "f"), f, 1e-3)
    assert run("transform mesh.ply --filter wavelets:0.1/0.01 -o bank.ply")[0]["signals"] == ["f_0", "f_1"]


@pytest.mark.parametrize(
    ("source", "name", "partition", "between"),
    [
        ("image.png", "image", "triangular:3", "png"),
        ("image.png", "image", "b-spline:4,degree=2 --degree 1", "npz"),
        ("series.csv", "v", "raised-cosine:10 --degree 1", "csv"),
        ("mesh.ply", "f", "diffusion:20", "ply"),
        ("mesh.ply", "f", "triangular:count=3 --degree 1", "ply"),
    ],
)
def test_components_out_and_signal_back(run, source, name, partition, between):
    run(f"transform {source} --partition {partition} -o small.{between} --plot small.pdf")
    run(
        f"transform {source} --partition {partition} --inverse --signal small.{between} -o back.npz",
        loses=between == "csv",
    )
    run(f"transform {source} --partition {partition} --round-trip -o direct.npz", loses=between == "csv")
    close(field("back.npz", name), field("direct.npz", name), 1e-4)


def test_spectrum_membership_and_info(run):
    close(
        run("spectrum mesh.ply -k 5 -o values.csv --plot values.png")[0]["values"], ft.eigenpairs(blob(400), 5)[0], 1e-6
    )
    close(field("values.csv", "eigenvalue"), ft.eigenpairs(blob(400), 5)[0])
    assert run("spectrum mesh.ply -k 3 --kernel multiquadric:1 -o modes.ply")[0]["values"][1] < 0
    run("membership mesh.ply --seed 7 --seed 9 -o near.ply --plot near.png")
    assert field("near.ply", "membership_9").argmax() == 9
    run("membership image.png --partition triangular:4 --seed 8 -o hat.png")
    assert field("hat.png", "image")[4, 4] == 1
    ft.save("bad.obj", ft.Mesh(torch.eye(4, 3), [[0, 1, 2], [0, 0, 1]]))
    assert run("info bad.obj")[0]["defects"].items() >= {"unused_vertices": 1, "degenerate_faces": 1}.items()
    assert run("info series.csv")[0]["fields"]["v"]["missing"] == 1 and "backend" in run("info")[0]
    assert run("plot mesh.ply -o view.svg --cmap wheel --view 30 10 --up z")[0]["signals"] == ["f"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("denoise absent.ply -o out.ply", "no such file"),
        ("denoise mesh.ply -o ./mesh.ply", "never overwritten"),
        ("denoise mesh.ply -o link.ply", "never overwritten"),
        ("denoise image.png -o out.png --plot image.png", "never overwritten"),
        ("denoise image.png -o out.png --plot out.png", "both"),
        ("denoise mesh.ply -o out.ply --field g", "no field 'g'"),
        ("denoise mesh.ply -o out.ply --rank 999", "rank must be"),
        ("denoise mesh.ply -o out.stl --plot out.png", "no fields"),
        ("denoise mesh.ply -o absent/out.ply", "no directory"),
        ("denoise mesh.ply -o out.ply --device warp", "--device warp"),
        ("denoise mesh.ply", "-o"),
        ("denoise mesh.ply --wrong", "--wrong"),
        ("transform mesh.ply -o out.ply --kernel gaussian:-1", "sigma must be positive"),
        ("transform mesh.ply -o out.ply --kernel gauss", "gaussian"),
    ],
)
def test_failures_are_one_line_and_write_nothing(run, tmp_path, line, words):
    os.link("mesh.ply", "link.ply")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert words in run(line, fails=True)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}


def test_many_files_over_two_ranks(run, tmp_path):
    (tmp_path / "bad.ply").write_text("junk")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    inputs = [tmp_path / name for name in ("bad.ply", "mesh.ply", "image.png", "series.csv")]
    launch = ["torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    done = python("-m", *launch, "-m", "torchft", "denoise", *inputs, "-o", tmp_path / "out", "--json")
    lines = [line for line in done.stdout.splitlines() if not line.startswith("[Gloo]")]  # torch 2.10 prints those
    assert done.returncode and "bad.ply" in done.stderr and len(lines) == 4
    os.remove("out/image.png")
    assert [
        "skipped" in summary for summary in run("denoise mesh.ply image.png series.csv -o out --skip-existing")
    ] == [True, False, True]


def test_help_needs_no_torch():
    done = python("-X", "importtime", "-m", "torchft", "denoise", "--help")
    assert "--field" in done.stdout and not any(
        line.endswith("| torch") or " torch." in line for line in done.stderr.splitlines()
    )


def test_a_missing_file_needs_no_torch_and_no_command_needs_the_compiler(run, tmp_path):
    done = python("-X", "importtime", "-m", "torchft", "denoise", "absent.csv", "-o", "out.csv")
    assert "no such file" in done.stderr and "| torch\n" not in done.stderr
    done = python("-X", "importtime", "-m", "torchft", "denoise", tmp_path / "series.csv", "-o", tmp_path / "out.csv")
    assert not done.returncode and not any(name in done.stderr for name in ("torch._dynamo", "sympy"))


def test_progress_moves_during_the_work():
    shares = []
    with listening(shares.append):
        ft.denoise(torch.randn(30, 30), ft.Grid((30, 30)))
    assert shares == sorted(shares) and len(set(shares)) > 3 and shares[-1] == 1


def test_north_is_up(run, tmp_path):
    rows = [f"{lat},{lon},{lat + lon / 100}" for lat in range(40, 50) for lon in range(100, 115)]
    (tmp_path / "map.csv").write_text("\n".join(["lat,lon,v", *rows]))
    stations, fields = ft.load("map.csv")
    image = ft.plot.signal(fields["v"], stations, cmap="gray", levels=0).axes[0].images[0].get_array()
    grey = np.where(image[..., 3] > 0, image[..., 0], np.nan)  # the first row is at the bottom
    assert np.nanmean(grey[-100:]) > 0.7 and np.nanmean(grey[:100]) < 0.3
    assert np.nanmean(grey[:, -100:]) > np.nanmean(grey[:, :100])


def test_a_coloured_cloud_shows_its_colours(run):
    colours = {
        name: torch.full((400,), shade) + torch.arange(400) % 2
        for name, shade in (("red", 250), ("green", 5), ("blue", 5))
    }
    ft.save("red.ply", blob(400).points, {name: values.byte() for name, values in colours.items()})
    run("denoise red.ply -o out.ply --plot out.png --view 30 10 --up z --noise 1")
    red, green, _ = np.array(Image.open("out.png").convert("RGB")).astype(int).transpose(2, 0, 1)
    assert (red - green > 120).mean() > 0.1


def test_info_checks_the_kernels(capsys):
    with pytest.raises(SystemExit) as stop:
        main(["info", "--check", "--json"])
    report = json.loads(capsys.readouterr().out)
    assert not stop.value.code and report["kernels"]["gram"]["float32"] == (
        "ok" if ft.native_available() else "not installed"
    )
