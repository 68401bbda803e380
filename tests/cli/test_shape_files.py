"""The command on meshes, clouds and graphs. Another library sees the output as the input, but for the signal."""

import re
import sys
from pathlib import Path

import laspy
import meshio
import numpy as np
import plyfile
import pytest
import scipy.io
import scipy.sparse
import trimesh

import torchft as ft
from tests.cli.samples import SIDE, draws, is_cleaner, lines, numbers, rms, sheet, triangles, wave, write

POINTS, QUADS = sheet()
CLEAN = np.sin(3 * POINTS[:, 0])
NOISY = CLEAN + 0.2 * draws(SIDE**2, 1)[:, 0]
TILTED = np.c_[0.3 * draws(SIDE**2, 2), np.ones(SIDE**2)]
TILTED /= np.linalg.norm(TILTED, axis=1, keepdims=True)


def is_flatter(points):
    return rms(points[:, 2]) < 0.6 * rms(POINTS[:, 2])


def write_ply(encoding, **fields):
    """With faces of two sizes that have a property, a further element, and comments."""
    columns = dict(zip("xyz", POINTS.T.astype("f4"), strict=True)) | fields
    vertices = np.rec.fromarrays(list(columns.values()), names=list(columns))
    polygons = [*QUADS[1:], *triangles(QUADS[:1])]
    faces = np.array([(polygon, len(polygon)) for polygon in polygons], [("vertex_indices", "O"), ("region", "i4")])
    parts = {"vertex": vertices, "face": faces, "camera": np.array([(1.5,)], [("focus", "f4")])}
    elements = [plyfile.PlyElement.describe(data, name) for name, data in parts.items()]
    order = {"ascii": "=", "little": "<", "big": ">"}[encoding]
    plyfile.PlyData(elements, encoding == "ascii", order, comments=["TextureFile skin.png"]).write("in.ply")


def changed_in_ply():
    before, after = plyfile.PlyData.read("in.ply"), plyfile.PlyData.read("out.ply")
    assert before.header == after.header and str(before["face"].data.tolist()) == str(after["face"].data.tolist())
    names = before["vertex"].data.dtype.names
    return {name: after["vertex"][name] for name in names if (before["vertex"][name] != after["vertex"][name]).any()}


@pytest.mark.parametrize("encoding", ["ascii", "little", "big"])
def test_ply_keeps_all_but_the_signal(command, encoding):
    labels = np.where(POINTS[:, 1] > 0.5, 2, 6).astype("f4")
    write_ply(encoding, scalar_Intensity=NOISY.astype("f4"), scalar_Kind=labels, s=CLEAN, t=NOISY)
    command("denoise in.ply -o out.ply")
    ((name, values),) = changed_in_ply().items()
    assert name == "scalar_Intensity" and is_cleaner(values, NOISY, CLEAN)
    command("denoise in.ply -o out.obj", warns="polygons (they become triangles), the faces' 'region', the element")


@pytest.mark.parametrize("encoding", ["ascii", "big"])
def test_ply_gains_and_retypes_fields(command, encoding):
    write_ply(encoding, count=(100 * NOISY).astype("i2"))
    command("membership in.ply --seed 7 -o near.ply")
    command("transform near.ply --field count --kernel gaussian:0.01 -o out.ply")
    out = plyfile.PlyData.read("out.ply")
    assert out["vertex"]["membership_7"].argmax() == 7 and out["vertex"]["count"].dtype.kind == "f"
    assert out["face"]["region"].tolist() == plyfile.PlyData.read("in.ply")["face"]["region"].tolist()


@pytest.mark.parametrize("names", [("nx", "ny", "nz"), ("normal_x", "normal_y", "normal_z")])
def test_normals_follow_the_points(command, names):
    write_ply("little", **dict(zip(names, -TILTED.T.astype("f4"), strict=True)))
    command("denoise in.ply -o out.ply")
    changed = changed_in_ply()
    assert rms(changed["z"]) < 0.006 and changed[names[2]].max() < -0.98


def test_a_constant_colour_is_no_signal(command):
    write_ply("ascii", **{name: np.full(SIDE**2, 200, "u1") for name in ("red", "green", "blue")})
    command("denoise in.ply -o out.ply", warns="--positions")
    assert "z" in changed_in_ply() and "red" not in changed_in_ply()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_obj(command, encoding):
    faces = "".join("f " + " ".join(f"{i}/{i}/{i}" for i in quad + 1) + "\n" for quad in QUADS)
    text = "# scan\nmtllib a.mtl\no é\n" + lines(POINTS, "v ") + lines(POINTS[:, :2], "vt ") + lines(TILTED, "vn ")
    Path("in.obj").write_text(text + "usemtl skin\n" + faces, encoding, newline="\r\n")
    command("denoise in.obj -o out.obj")
    before, after = (Path(name).read_bytes().decode(encoding) for name in ("in.obj", "out.obj"))
    assert re.sub(r"(?m)^vn? [^\r]*", "", before) == re.sub(r"(?m)^vn? [^\r]*", "", after)
    assert np.array(re.findall(r"vn \S+ \S+ (\S+)", after), float).min() > 0.98 and not re.search(r"\.\d{7}", after)
    assert is_flatter(trimesh.load(trimesh.util.wrap_as_stream(after), "obj", process=False).vertices)
    command("membership in.obj --seed 7 -o near.obj")
    assert ft.load("near.obj")[1]["membership_7"].argmax() == 7 and "usemtl skin" in Path("near.obj").read_text(
        encoding
    )


def test_off_keeps_faces_and_seams(command):
    points, quads = np.r_[POINTS, POINTS[QUADS[100]]], np.r_[np.delete(QUADS, 100, 0), [SIDE**2 + np.arange(4)]]
    faces = lines(np.c_[quads, np.tile([255, 0, 0], (len(quads), 1))], "4 ")
    Path("in.off").write_text(f"OFF\n# note\n{len(points)} {len(quads)} 0\n" + lines(points) + faces)
    command("denoise in.off -o out.off")
    moved = np.loadtxt("out.off", skiprows=3, max_rows=len(points))
    assert Path("out.off").read_text().endswith(faces) and is_flatter(moved) and (moved[-4:] == moved[QUADS[100]]).all()


@pytest.mark.parametrize("kind", ["stl", "stl_ascii"])
def test_stl(command, kind):
    trimesh.Trimesh(POINTS, triangles(QUADS), process=False).export("in.stl", kind)
    command("denoise in.stl -o out.stl")
    out = trimesh.load("out.stl")
    assert len(out.vertices) == SIDE**2 and is_flatter(out.vertices)
    assert Path("out.stl").read_bytes()[:6] == Path("in.stl").read_bytes()[:6]


def test_xyz_passes_labels_and_lost_points(command):
    table = np.c_[POINTS, np.where(POINTS[:, 1] > 0.5, 2, 6)]
    table[[0, 40], :3] = np.nan
    Path("in.xyz").write_text(lines(table))
    assert "--positions" in command("denoise in.xyz -o out.xyz", warns="passed through: 2").said
    out = np.loadtxt("out.xyz")
    assert (out[:, 3] == table[:, 3]).all() and np.isnan(out[40, 0]) and is_flatter(np.delete(out, [0, 40], 0))


@pytest.mark.parametrize("suffix", ["las", "laz"])
def test_las(command, suffix):
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales = np.full(3, 1e-4)
    header.add_extra_dim(laspy.ExtraBytesParams("offset", "3i4"))
    header.vlrs.append(laspy.VLR("ours", 7, "a record", b"kept"))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = POINTS.T
    cloud.offset, cloud.intensity = (100 * TILTED).astype(int), (1000 * (NOISY - 0.2)).clip(0).astype(int)
    cloud.write(f"in.{suffix}")
    for flag, changed in (("--field intensity", {"intensity"}), ("--positions", {"X", "Y", "Z"})):
        with pytest.raises(SystemExit, match="0"):
            ft.cli.main(f"denoise in.{suffix} {flag} -o out.{suffix}".split())
        out = laspy.read(f"out.{suffix}")
        names = out.points.array.dtype.names
        assert set() < {name for name in names if (out.points.array[name] != cloud.points.array[name]).any()} <= changed
        assert out.vlrs.get_by_id("ours")[0].record_data == b"kept"
    ft.save("again.las", *ft.load(f"in.{suffix}"))
    assert (laspy.read("again.las").points.array == cloud.points.array).all()


def test_integers_are_clamped_with_a_warning(command):
    np.save("in.npy", np.where(wave(400, 100) > 0, 250, 3).astype("u1"))
    command("denoise in.npy --rank 12 -o out.npy", warns="clamped to its range, 0 to 255")
    assert np.load("out.npy").dtype == np.uint8


@pytest.mark.parametrize(("suffix", "kind"), [("vtu", "vtu"), ("vtk", "vtk42"), ("vtk", "vtk"), ("msh", "gmsh22")])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("solid", [False, True])
def test_cells(command, capsys, suffix, kind, binary, solid):
    cells = [("tetra" if solid else "quad", QUADS)]
    mesh = meshio.Mesh(POINTS, cells, {"u": NOISY}, {"stress": [draws(len(QUADS))]})
    with np.printoptions(legacy="1.25"):
        meshio.write(f"in.{suffix}", mesh, kind, binary=binary)
    capsys.readouterr()
    command(f"denoise in.{suffix} -o out.{suffix}")
    before, after = (meshio.read(f"{name}.{suffix}", kind.rstrip("24")) for name in ("in", "out"))
    assert (before.points == after.points).all() and (after.cells_dict[cells[0][0]] == QUADS).all()
    assert (before.cell_data["stress"][0] == after.cell_data["stress"][0]).all()
    assert is_cleaner(after.point_data["u"].ravel(), NOISY, CLEAN)


@pytest.mark.parametrize(("name", "module", "extra"), [("a.vtu", "meshio", "mesh"), ("a.nii", "nibabel", "neuro")])
def test_a_missing_library_names_its_extra(command, monkeypatch, name, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    Path(name).write_text("anything")
    command(f"info {name}", fails=f"torch-ftransform[{extra}]")


def test_npz_keeps_its_other_arrays(command):
    archives = {
        "u": {"u": wave(40)[:, None] + 0.1 * draws(40, 30), "mask": (draws(40, 30) > 0) * 1, "dx": 0.1, "name": "run"},
        "f": {"points": POINTS, "tets": QUADS, "f": NOISY},
        "y": {"t": np.sort(draws(200)), "y": np.sort(draws(200)) + 0.1 * draws(200, 1)[:, 0]},
    }
    for signal, arrays in archives.items():
        np.savez_compressed("in.npz", **arrays)
        command("denoise in.npz -o out.npz")
        before, after = np.load("in.npz"), np.load("out.npz")
        assert before.files == after.files and all(before[name].dtype == after[name].dtype for name in arrays)
        assert [name for name in arrays if (before[name] != after[name]).any()] == [signal]


@pytest.mark.parametrize("name", ["g.npz", "g.mtx", "g.edges", "g.csv"])
def test_graphs(command, name):
    ends = np.arange(200), (np.arange(200) + 1) % 200
    adjacency = scipy.sparse.coo_array((np.full(200, 2.0), ends))
    scipy.sparse.save_npz("g.npz", (adjacency + adjacency.T).tocsr())
    scipy.io.mmwrite("g.mtx", adjacency + adjacency.T)
    write("g.edges", "# a ring", ends[0] + 1, ends[1] + 1, ["{'weight': 2}"] * 200, separator=" ")
    write("g.csv", "source,target,weight", *([f"n{end}" for end in side] for side in ends), [2] * 200)
    graph = ft.load(name)[0]
    assert isinstance(graph, ft.Graph) and ft.laplacian(graph).stiffness.to_dense().diagonal().tolist() == [4] * 200
    command(f"denoise {name} -o out.npz", fails="--signal")
    noisy = wave(200, 100) + 0.2 * draws(200)
    write("values.csv", "node,v", [f"n{node}" for node in range(200)], noisy)
    command(f"denoise {name} --signal values.csv -o out.csv")
    assert is_cleaner(numbers("out.csv", 1), noisy, wave(200, 100))
    for copy in ("copy.mtx", "copy.edges"):
        ft.save(copy, graph)
        assert ft.laplacian(ft.load(copy)[0]).stiffness.to_dense().equal(ft.laplacian(graph).stiffness.to_dense())


@pytest.mark.parametrize("suffix", ["obj", "ply"])
def test_normals_stay_where_no_point_has_moved(command, suffix):
    ball = ft.shapes.sphere(300)
    bent = ball.points.numpy() + np.array([0.2, 0, 0])
    given = trimesh.Trimesh(ball.points.numpy(), ball.faces.numpy(), vertex_normals=bent, process=False)
    given.export(f"in.{suffix}", **{"obj": {"include_normals": True}, "ply": {"vertex_normal": True}}[suffix])
    command(f"denoise in.{suffix} -o out.{suffix} --positions --noise 0")
    before, after = (trimesh.load(f"{name}.{suffix}", process=False).vertex_normals for name in ("in", "out"))
    assert np.allclose(after, before, atol=1e-6) and not np.allclose(after, ball.points.numpy(), atol=0.05)


def las_with_waveforms(version):
    random = np.random.default_rng(0)
    cloud = laspy.create(point_format=4 if version == "1.3" else 9, file_version=version)
    cloud.x, cloud.y = random.uniform(0, 30, (2, 400))
    cloud.z = 0.1 * random.normal(size=400)
    cloud.x_t, cloud.y_t, cloud.z_t, cloud.return_point_wave_location = random.normal(size=(4, 400))
    cloud.wavepacket_offset = 60 + 16 * random.permutation(400)
    return cloud


def test_las_names_the_waveforms_that_lie_beside_it(command):
    cloud = las_with_waveforms("1.4")
    cloud.header.global_encoding.waveform_data_packets_external = True
    cloud.write("in.las")
    command("denoise in.las -o out.las --positions", warns=".wdp")
    with pytest.warns(UserWarning, match="wdp"):
        ft.save("copy.las", *ft.load("in.las"))


@pytest.mark.parametrize("version", ["1.3", "1.4"])
def test_las_keeps_its_waveforms(command, version):
    cloud = las_with_waveforms(version)
    cloud.header.global_encoding.waveform_data_packets_internal = True
    cloud.add_extra_dim(laspy.ExtraBytesParams("heat", "f4"))
    cloud.heat = draws(400)
    cloud.write("in.las")
    content, start = bytearray(Path("in.las").read_bytes()), slice(227, 235)
    content[start] = len(content).to_bytes(8, "little")
    if version == "1.4":  # where it is an extended record
        content[235:247] = content[start] + (1).to_bytes(4, "little")
    record = (
        b"\0\0LASF_Spec".ljust(18, b"\0") + b"\xff\xff" + (200).to_bytes(8, "little") + bytes(32) + bytes(range(200))
    )
    Path("in.las").write_bytes(content + record)
    assert command("denoise in.las -o clean.las").summary["left_alone"]["x_t"] == "waveforms"
    command("denoise in.las -o out.las --positions")
    domain, fields = ft.load("in.las")
    ft.save("more.las", domain, {**fields, "extra": draws(400)})
    for name in ("clean.las", "more.las"):
        written, other = Path(name).read_bytes(), laspy.read(name)
        assert written[int.from_bytes(written[start], "little") :] == record and written.count(record) == 1
        kept = "x_t", "y_t", "z_t", "return_point_wave_location", "wavepacket_offset"
        assert all(np.array_equal(other[field], cloud[field]) for field in kept)
    written = Path("out.las").read_bytes()
    assert written[int.from_bytes(written[start], "little") :] == record
