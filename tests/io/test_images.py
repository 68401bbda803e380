import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageCms

import torchft as ft
from tests.helpers import close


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
