import io
import struct

import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms, ImageOps

import torchft as ft
from tests.helpers import close
from torchft.io.contents import Options
from torchft.io.document import Changes
from torchft.io.files import open_document, writing


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [(), (3,), (4,)])
def test_bit_depth_survives(tmp_path, suffix, dtype, channels):
    pixels = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=(6, 7, *channels), dtype=dtype)
    pixels[..., 3:] = (
        np.iinfo(dtype).max if channels else pixels[..., 3:]
    )  # OpenCV multiplies a TIFF's colours by alpha
    cv2.imwrite(tmp_path / f"in.{suffix}", pixels, [cv2.IMWRITE_TIFF_COMPRESSION, 8] * (suffix == "tif"))
    grid, fields = ft.load(tmp_path / f"in.{suffix}")
    close(
        fields["image"] * np.iinfo(dtype).max,
        pixels[..., 2::-1].astype(float) if channels else pixels.astype(float),
        1e-7,
    )
    ft.save(tmp_path / f"out.{suffix}", grid, fields)
    again = cv2.imread(tmp_path / f"out.{suffix}", cv2.IMREAD_UNCHANGED)
    assert again.dtype == dtype and (again == pixels).all()


@pytest.mark.parametrize("channels", [(), (3,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_lzw_tiff(tmp_path, channels, dtype):
    pixels = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=(90, 70, *channels), dtype=dtype)
    cv2.imwrite(tmp_path / "in.tif", pixels, [cv2.IMWRITE_TIFF_COMPRESSION, 5])
    close(
        ft.load(tmp_path / "in.tif")[1]["image"] * np.iinfo(dtype).max,
        (pixels[..., ::-1] if channels else pixels).astype(float),
        1e-7,
    )


def test_a_float_volume(tmp_path):
    volume = 1e3 * torch.randn(5, 6, 7)
    ft.save(tmp_path / "volume.tiff", ft.Grid(volume.shape), {"density": volume})
    grid, fields = ft.load(tmp_path / "volume.tiff")
    assert grid.shape == volume.shape and torch.equal(fields["image"], volume)


def test_jpeg_is_turned_as_its_camera_says(tmp_path):
    ramp, exif = np.tile(np.arange(0, 240, 10, np.uint8), (16, 1)), Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(ramp).save(tmp_path / "in.jpg", exif=exif)
    ft.save(tmp_path / "out.jpeg", *ft.load(tmp_path / "in.jpg"))
    close(cv2.imread(tmp_path / "out.jpeg", 0), np.rot90(ramp, -1), 0.02)


def test_values_that_do_not_fit_are_refused(tmp_path):
    with pytest.raises(ValueError, match=r"in \[0, 1\]"):
        ft.save(tmp_path / "a.png", ft.Grid((2, 2)), {"image": torch.full((2, 2), 200.0)})


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_tiff_keeps_its_profile_and_its_metadata(tmp_path, compression):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    kept = {34675: profile, 700: b"<x:xmpmeta>ours</x:xmpmeta>", 33723: b"\x1c\x02\x78\x00\x03sea"}
    tags = [(code, 7, len(value), value, True) for code, value in kept.items()]
    tifffile.imwrite(tmp_path / "in.tif", np.full((6, 7, 3), 90, np.uint8), compression=compression, extratags=tags)
    grid, fields = ft.load(tmp_path / "in.tif")
    ft.save(tmp_path / "out.tif", grid, {"image": fields["image"] / 2})
    assert all(value in (tmp_path / "out.tif").read_bytes() for value in kept.values())


def test_twelve_bits_keep_their_brightness(tmp_path):
    pixels = np.linspace(0, 4095, 48).astype(np.uint16).reshape(6, 8)
    try:
        tifffile.imwrite(tmp_path / "in.tif", pixels, bitspersample=12)
    except NotImplementedError:
        pytest.skip("this imagecodecs cannot write the sample")
    grid, fields = ft.load(tmp_path / "in.tif")
    close(fields["image"], pixels / 4095, 1e-6)
    ft.save(tmp_path / "out.tif", grid, fields)
    close(ft.load(tmp_path / "out.tif")[1]["image"], pixels / 4095, 1e-4)


def test_a_tiff_of_five_six_and_five_bits(tmp_path):
    sizes = [(256, 3, 1, 2), (257, 3, 1, 2), (258, 3, 3, 8), (259, 3, 1, 1), (262, 3, 1, 2)]
    tags = [*sizes, (273, 4, 1, 14), (277, 3, 1, 3), (278, 3, 1, 2), (279, 4, 1, 8)]
    body = struct.pack("<I3H4HH", 22, 5, 6, 5, 0xF800, 0x07E0, 0x001F, 0xFFFF, len(tags))
    entries = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    (tmp_path / "in.tif").write_bytes(b"II*\0" + body + entries + bytes(4))
    grid, fields = ft.load(tmp_path / "in.tif")
    assert fields["image"].view(4, 3).tolist() == [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]]
    document = open_document(tmp_path / "in.tif", Options())
    with pytest.warns(UserWarning, match="unequal depths"), writing(tmp_path / "out.tif") as file:
        document.rewrite(file, Changes(document.fields), ".tif")
    assert torch.equal(ft.load(tmp_path / "out.tif")[1]["image"], fields["image"]) and grid.shape == (2, 2)


@pytest.mark.parametrize("colours", ["separated", "rgb"])
@pytest.mark.parametrize("xmp", [b"", b'<x tiff:Orientation="6"/>', b"<tiff:Orientation>6</tiff:Orientation>"])
def test_a_turned_tiff_is_shown_as_before(tmp_path, colours, xmp):
    tags = [(274, 3, 1, 6, True), *[(700, 1, len(xmp), xmp, True)] * bool(xmp)]
    pixels = np.zeros((20, 40, 4 if colours == "separated" else 3), "u1")
    pixels[:5, :5, 0] = 255
    tifffile.imwrite(tmp_path / "in.tif", pixels, photometric=colours, extratags=tags)
    ft.save(tmp_path / "out.tif", *ft.load(tmp_path / "in.tif"))
    files = [io.BytesIO((tmp_path / name).read_bytes()) for name in ("in.tif", "out.tif")]
    before, after = (np.array(ImageOps.exif_transpose(Image.open(file)).convert("RGB")) for file in files)
    assert np.array_equal(before, after)
