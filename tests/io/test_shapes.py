import io
import struct

import meshio
import numpy as np
import plyfile
import pytest
import torch
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st

import torchft as ft
from tests.helpers import blob, close, rand
from torchft.io.contents import Options
from torchft.io.document import Changes
from torchft.io.files import open_document

TETRAHEDRON = ft.Mesh(torch.eye(4, 3), [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]])


def loads(tmp_path, name, content, **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ft.load(tmp_path / name, **options)


def test_real_files_have_their_counts(data):
    rows = [line.split("\t") for line in (data / "formats/expected.tsv").read_text().splitlines()[1:]]
    assert rows
    for name, vertices, triangles in rows:
        domain = ft.load(data / "formats" / name)[0]
        assert (len(domain), len(getattr(domain, "faces", ()))) == (int(vertices), int(triangles)), name


@pytest.mark.parametrize("suffix", ["obj", "off", "ply", "xyz", "npz"])
@given(st.lists(st.text(max_size=6), max_size=4, unique=True), st.booleans(), st.sampled_from([2, 3]))
def test_round_trip(tmp_path, suffix, names, wide, dimension):
    mesh = ft.Mesh(
        blob(12).points[:, :dimension] + 4e6 if wide else blob(12).points[:, :dimension].float(), blob(12).faces
    )
    values = [
        torch.randn(12),
        rand(12, 3),
        torch.arange(12) * 2**40,
        torch.rand(12) > 0.5,
        torch.arange(12, dtype=torch.uint8),
    ]
    fields = dict(zip([*names, "x", "end_header"], values, strict=False))
    ft.save(tmp_path / f"shape.{suffix}", mesh, fields)
    domain, found = ft.load(tmp_path / f"shape.{suffix}")
    assert torch.equal(domain.points, mesh.points) and domain.dtype == mesh.dtype and list(found) == list(fields)
    assert suffix == "xyz" or torch.equal(domain.faces, mesh.faces)
    assert all(torch.equal(found[name], field) and found[name].dtype == field.dtype for name, field in fields.items())


@pytest.mark.parametrize("suffix", ["obj", "off", "ply", "stl"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_other_libraries_open_what_is_written(tmp_path, suffix, dtype):
    mesh, path = blob().to(dtype), tmp_path / f"shape.{suffix}"
    ft.save(path, mesh, {} if suffix == "stl" else {"height v": mesh.points[:, 2], "OFF": mesh.points})
    theirs, others, ours = trimesh.load(path, process=False), meshio.read(path), ft.load(path)[0]
    close(theirs.triangles, mesh.points[mesh.faces], 1e-7)
    close(others.points[others.cells[0].data], mesh.points[mesh.faces], 1e-7)
    close(ours.points[ours.faces], mesh.points[mesh.faces], 0)


def test_clouds_in_other_libraries(tmp_path):
    laspy = pytest.importorskip("laspy")
    cloud, fields = ft.PointCloud(100 * rand(20, 3) + 5e6), {"intensity": torch.arange(20), "heat": rand(20)}
    for suffix in ("xyz", "las", "npz", "ply"):
        ft.save(tmp_path / f"cloud.{suffix}", cloud, fields)
    ft.save(tmp_path / "cloud.npy", cloud)
    close(np.loadtxt(tmp_path / "cloud.xyz")[:, :3], cloud.points, 0)
    close(np.load(tmp_path / "cloud.npy"), ft.load(tmp_path / "cloud.npy")[0].points, 0)
    close(np.load(tmp_path / "cloud.npz")["heat"], fields["heat"], 0)
    close(plyfile.PlyData.read(tmp_path / "cloud.ply")["vertex"]["heat"], fields["heat"], 0)
    close(laspy.read(tmp_path / "cloud.las").xyz, cloud.points, 1e-13)
    domain, found = ft.load(tmp_path / "cloud.las")
    ft.save(tmp_path / "again.las", domain, found)
    assert (tmp_path / "again.las").read_bytes()[375:] == (tmp_path / "cloud.las").read_bytes()[375:]
    close(found["heat"], fields["heat"], 0)


@pytest.mark.parametrize(
    "domain",
    [ft.Grid((3, 4), 0.5), ft.Graph([[0.0, 2], [2, 0]], mass=[1, 3]), ft.PointCloud(rand(9, 5), 3, 2)],
    ids=repr,
)
def test_npz_holds_any_domain(tmp_path, domain):
    ft.save(tmp_path / "domain.npz", domain, {"points": torch.ones(domain.shape)})
    loaded, fields = ft.load(tmp_path / "domain.npz")
    close(ft.eigenpairs(loaded, 2)[0], ft.eigenpairs(domain, 2)[0], 0)
    assert type(loaded) is type(domain) and fields["points"].shape == domain.shape


def test_version_one_notes_stay_readable(tmp_path):
    text = 'v 0 0 0\nv 1 0 0\n# torchft:{"version":1,"points":["float32",2],"fields":[["61","int16",[2]]]}'
    text += "\n#= 1 2\n#= 3 4\n"
    domain, fields = loads(tmp_path, "old.obj", text)
    assert domain.points.tolist() == [[0, 0], [1, 0]] and fields["a"].tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="format version 2"):
        loads(tmp_path, "new.obj", text.replace('"version":1', '"version":2'))


def test_texture_seams_split_nothing(tmp_path):
    corners = [[x, y, z] for x in (0, 1) for y in (0, 1) for z in (0, 1)]
    quads = [[1, 2, 4, 3], [5, 7, 8, 6], [1, 5, 6, 2], [3, 4, 8, 7], [1, 3, 7, 5], [2, 6, 8, 4]]
    lines = ["v {} {} {}".format(*corner) for corner in corners] + ["vt 0 0"] * 24
    lines += ["f " + " ".join(f"{v}/{4 * i + j + 1}" for j, v in enumerate(quad)) for i, quad in enumerate(quads)]
    cube = loads(tmp_path, "cube.obj", "\r\n".join(lines).encode("utf-16"))[0]
    assert cube.points.tolist() == corners and ft.eigenpairs(cube, 2)[0][1] > 1
    close(cube.mass.sum(), 6.0)


@given(st.lists(st.floats(0.1, 2), min_size=4, max_size=25))
def test_concave_polygons_keep_their_area(tmp_path, radii):
    corners = np.array(radii) * np.exp(2j * np.pi * np.arange(len(radii)) / len(radii))
    text = f"OFF{len(radii)} 1 0\n" + "".join(f"{c.imag} 7 {c.real}\n" for c in corners)
    mesh = loads(tmp_path, "star.off", text + " ".join(map(str, [len(radii), *range(len(radii))])))[0]
    close(mesh.mass.sum(), (corners.conj() * np.roll(corners, -1)).imag.sum() / 2)


@pytest.mark.parametrize("kind", ["stl", "stl_ascii"])
def test_stl_corners_are_welded(tmp_path, kind):
    content = trimesh.Trimesh(TETRAHEDRON.points, TETRAHEDRON.faces).export(file_type=kind)
    assert torch.equal(loads(tmp_path, "four.STL", content)[0].faces, TETRAHEDRON.faces)


def mixed_ply(order, index):
    vertices = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1)], [(axis, "f4") for axis in "xyz"])
    faces = np.array([(7, np.array([0, 1, 4])), (8, np.array([0, 1, 2, 3]))], [("flag", "i2"), ("vertex_index", "O")])
    parts = [
        plyfile.PlyElement.describe(np.array([(1.5,)], [("focus", "f8")]), "camera"),
        plyfile.PlyElement.describe(vertices, "vertex"),
        plyfile.PlyElement.describe(
            faces, "face", len_types={"vertex_index": index}, val_types={"vertex_index": index}
        ),
    ]
    plyfile.PlyData(parts, order == "text", order.replace("text", "=")).write(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("order", ["<", ">", "text"])
@pytest.mark.parametrize("index", ["u1", "i2", "u2", "i4", "u4"])
def test_any_ply_layout(tmp_path, order, index):
    mesh = loads(tmp_path, "mixed.ply", mixed_ply(order, index))[0]
    assert mesh.faces.tolist() == [[0, 1, 4], [0, 1, 2], [0, 2, 3]] and mesh.points[4].tolist() == [0, 0, 1]


def test_text_keeps_digits_beyond_the_declared_type(tmp_path):
    header = (
        "ply\nformat ascii 1.0\nelement vertex 2\nproperty float x\nproperty float y\nproperty float z\nend_header\n"
    )
    assert loads(tmp_path, "far.ply", header + "5648349.895 0 0\n5648349.776 1 1\n")[0].points[0, 0] == 5648349.895


@pytest.mark.parametrize(
    ("name", "content"),
    [
        (
            "a.ply",
            b"ply\nformat binary_little_endian 1.0\nelement vertex 99999999999\nproperty float x\nend_header\n1234",
        ),
        ("a.ply", b"ply\nformat ascii 1.0\nelement vertex 99999999999\nproperty float x\nend_header\n1\n"),
        ("a.off", b"OFF\n99999999999 1 0\n0 0 0\n"),
        ("a.off", b"OFF BINARY\n" + struct.pack(">3I", 2**31, 1, 0)),
        ("a.stl", bytes(80) + struct.pack("<I", 2**31) + b"x" * 50),
        ("a.npy", b"\x93NUMPY\1\0F\0" + b"{'descr': '<f8', 'fortran_order': False, 'shape': (99999999999,)}".ljust(70)),
    ],
)
def test_a_header_that_claims_too_much(tmp_path, name, content):
    with pytest.raises(ValueError, match=f"{name}.*(claims|should have)"):
        loads(tmp_path, name, content)


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", points=np.array([{}]))
    with pytest.raises(ValueError, match="pickled"):
        ft.load(tmp_path / "a.npz")


@pytest.mark.parametrize(
    "suffix",
    [
        "obj",
        "off",
        "ply",
        "mixed.ply",
        "text.ply",
        "stl",
        "text.stl",
        "xyz",
        "csv",
        "npz",
        "npy",
        "las",
        "png",
        "jpg",
        "tif",
    ],
)
@pytest.mark.filterwarnings("ignore:.*cp1252")
@settings(max_examples=120)
@given(
    st.floats(0, 1),
    st.binary(max_size=4) | st.sampled_from([b"-", b"9" * 12, b"nan", b"\n", b'"', b"\xff" * 4]),
    st.integers(0, 4),
    st.booleans(),
)
def test_damage_gives_a_clear_error_or_a_sound_domain(tmp_path, suffix, where, junk, removed, cut):
    path = tmp_path / f"sample.{suffix}"
    if suffix.endswith(".ply"):
        path.write_bytes(mixed_ply("text" if "text" in suffix else ">", "i4"))
    elif suffix in ("npy", "png", "jpg", "tif"):
        ft.save(path, ft.Grid((5, 6)), {"image": torch.linspace(0, 1, 30).view(5, 6)})
    else:
        ft.save(path, blob(4) if "text" in suffix else TETRAHEDRON, {} if "stl" in suffix else {"f": torch.arange(4.0)})
    whole = path.read_bytes()
    place = int(where * len(whole))
    path.write_bytes(whole[:place] + (b"" if cut else junk + whole[place + removed :]))
    try:
        domain, fields = ft.load(path)
    except ValueError as error:
        assert path.name in str(error)
        assert "it is damaged" not in str(error) or suffix in ("npz", "npy", "las", "png", "jpg", "tif")
    else:
        assert all(field.shape[: len(domain.shape)] == domain.shape for field in fields.values())
        assert isinstance(domain, ft.Grid) or domain.points.isfinite().all()


def test_bad_requests(tmp_path):
    for request, words in [
        (lambda: ft.load(tmp_path / "absent.ply"), "absent.ply.*no such file"),
        (lambda: ft.load(tmp_path / "a.docx"), "no known format"),
        (lambda: ft.save(tmp_path / "a.ply", TETRAHEDRON, {"f": rand(5)}), "field 'f'"),
        (lambda: ft.save(tmp_path / "a.stl", TETRAHEDRON, {"f": rand(4)}), "no fields"),
    ]:
        with pytest.raises(ValueError, match=words):
            request()
    assert not list(tmp_path.iterdir())


def test_real_files_are_written_again_with_new_points(data, tmp_path):
    for path in sorted((data / "formats").glob("*/*")):
        try:
            document = open_document(path, Options())
        except ValueError:
            continue  # the test of their counts says which must be refused
        points, target = 2 * document.domain.points.numpy(), tmp_path / path.name
        with open(target, "wb") as file:
            document.rewrite(file, Changes({}, points, exact=True), path.suffix.lower())
        again, fields = ft.load(target)
        close(again.points, points, 1e-6)
        assert not isinstance(again, ft.Mesh) or again.faces.equal(document.domain.faces), path
        assert all(np.array_equal(fields[name], old, equal_nan=True) for name, old in document.fields.items()), path
