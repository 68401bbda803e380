"""The command on pictures, stacks and brain scans. Another library sees the output as the input, but for the signal."""

from pathlib import Path

import cv2
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, PngImagePlugin

import torchft as ft
from tests.cli.samples import draws, is_cleaner, picture, rms

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
CLEAN, NOISY = picture(40, 48)
COLOURS = np.moveaxis(picture(3, 40, 48)[1], 0, -1).astype("u1")
RAMP = np.arange(256) * np.array([[257], [128], [0]])


def tags(name):
    places = ("StripOffsets", "StripByteCounts", "TileOffsets", "TileByteCounts")
    with tifffile.TiffFile(name) as file:
        return [
            {tag.name: str(tag.value) for tag in page.aspage().tags if tag.name not in places} for page in file.pages
        ]


@pytest.mark.parametrize(
    ("shape", "dtype", "settings"),
    [
        ((3, 2), "u2", {"imagej": True, "resolution": (10, 10), "metadata": {"axes": "ZCYX", "spacing": 0.5}}),
        ((3, 2), "u2", {"ome": True, "compression": "zlib", "metadata": {"axes": "ZCYX", "PhysicalSizeZ": 0.5}}),
        ((2, 2, 2), "u1", {"imagej": True, "metadata": {"axes": "TZCYX"}}),
        ((), "u1", {"iccprofile": PROFILE, "resolution": (300, 300), "extratags": [(274, "H", 1, 6, True)]}),
        ((), "u2", {"photometric": "miniswhite", "byteorder": ">", "compression": "lzw", "predictor": True}),
        ((5,), "u1", {"photometric": "miniswhite"}),
        ((5,), "u1", {"colormap": RAMP.astype("u2")}),
        ((), "u1", {"colormap": RAMP.astype("u2")}),
        ((), "f4", {"tile": (16, 32), "compression": "zstd", "predictor": True, "bigtiff": True}),
        ((3,), "i2", {"photometric": "rgb", "planarconfig": "separate", "compression": "packbits", "rowsperstrip": 7}),
        ((), "u1", {"compression": "jpeg", "compressionargs": {"level": 100}}),
    ],
)
def test_tiff_keeps_every_tag(command, shape, dtype, settings):
    clean, noisy = picture(*shape, 40, 48)
    tifffile.imwrite("in.tif", noisy.round().astype(dtype), **settings)
    command("denoise in.tif -o out.tif")
    assert tags("in.tif") == tags("out.tif") and is_cleaner(tifffile.imread("out.tif"), noisy, clean)


@pytest.mark.parametrize("compression", ["tiff_lzw", "jpeg"])
def test_tiff_from_another_library(command, compression):
    Image.fromarray(COLOURS).save("in.tif", compression=compression, dpi=(200, 200))
    command("denoise in.tif -o out.tif" + " --noise 0.02" * (compression == "jpeg"))
    assert Image.open("out.tif").info["dpi"] == (200, 200)
    assert is_cleaner(np.array(Image.open("out.tif")), COLOURS, CLEAN[..., None])


def test_channels_stay_apart_and_voxels_have_their_size(command):
    stack = picture(6, 2, 24, 24)[1] + np.array([0, 900])[:, None, None]
    tifffile.imwrite(
        "in.tif", stack.astype("u2"), imagej=True, resolution=(10, 10), metadata={"axes": "ZCYX", "spacing": 2}
    )
    assert command("denoise in.tif -o out.tif").summary["coordinates"] == ["voxels of 2 × 0.1 × 0.1"]
    assert np.allclose(tifffile.imread("out.tif").mean((0, 2, 3)), stack.mean((0, 2, 3)), atol=1)
    assert ft.load("in.tif")[0].spacing == (1, 1, 1)


@pytest.mark.parametrize(
    ("dtype", "nodata"), [("f4", "-9999"), ("f4", "-3.40282e+38"), ("i2", "-32768"), ("f4", "nan")]
)
@pytest.mark.parametrize("flag", ["", "--missing -9999"])
def test_nodata_stays(command, dtype, nodata, flag):
    heights, hole = NOISY.astype(dtype), np.s_[5:15, :20]
    heights[hole] = np.finfo("f4").min if "e" in nodata else float(nodata)
    geography = [(33550, "d", 3, (30, 30, 0), True), (34735, "H", 4, (1, 1, 0, 0), True), (42113, "s", 0, nodata, True)]
    with tifffile.TiffWriter("in.tif") as file:
        file.write(heights, extratags=geography, compression="zlib", metadata=None)
        file.write(heights[::2, ::2], subfiletype=1, compression="zlib", metadata=None)
    command(f"denoise in.tif -o out.tif {flag}")
    out, known = tifffile.imread("out.tif"), heights > -999
    assert tags("in.tif") == tags("out.tif") and np.array_equal(out[hole], heights[hole], equal_nan=True)
    assert is_cleaner(out[known], heights[known], CLEAN[known])
    assert np.array_equal(tifffile.imread("out.tif", level=1), out[1::2, 1::2], equal_nan=True)
    command("transform in.tif --filter diffusion:1 -o warm.tif")
    assert tifffile.imread("warm.tif")[known].min() > 0
    command("inpaint in.tif -o filled.tif")
    assert tifffile.imread("filled.tif").min() > 0 and ft.load("in.tif")[1]["image"][hole].isnan().all()


@pytest.mark.parametrize("name", ["in.tif", "in.npy"])
def test_missing_in_an_array(command, name):
    heights = np.where(draws(40, 48) > 1.5, -9999, NOISY).astype("f4")
    tifffile.imwrite("in.tif", heights), np.save("in.npy", heights)
    command(f"denoise {name} -o out.npy", warns="--missing -9999")
    assert ((np.load("out.npy") < 0) == (heights < 0)).all()
    command(f"denoise {name} -o out.npy --missing -9999")
    assert rms(np.load("out.npy") - CLEAN) < 5 and ft.load(name, missing=-9999)[1].popitem()[1].isnan().any()


def test_further_images_are_kept(command):
    with tifffile.TiffWriter("in.tif") as file:
        file.write(NOISY.astype("u1")), file.write(COLOURS[:9])
    command("denoise in.tif -o out.tif", warns="first series")
    assert (tifffile.imread("out.tif", series=1) == COLOURS[:9]).all()
    Image.fromarray(COLOURS).save("in.png", save_all=True, append_images=[Image.fromarray(COLOURS[::-1])])
    command("denoise in.png -o out.png", warns="first frame")
    out = Image.open("out.png")
    out.seek(1)
    assert (np.array(out) == COLOURS[::-1]).all()


@pytest.mark.parametrize(("name", "mode"), [("in.png", "P"), ("in.jpg", "CMYK"), ("in.tif", "CMYK")])
def test_a_changed_colour_model_is_named(command, name, mode):
    Image.fromarray(COLOURS).convert(mode).save(name)
    command(f"denoise {name} -o out{Path(name).suffix}", warns="it becomes RGB")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_jpeg_keeps_its_metadata(command, orientation):
    exif = Image.Exif()
    exif[0x0112], exif.get_ifd(0x8825)[1] = orientation, "N"
    Image.fromarray(COLOURS).save(
        "in.jpg", quality=100, exif=exif, dpi=(300, 300), icc_profile=PROFILE, comment="hello"
    )
    command("denoise in.jpg -o out.jpg")
    assert Image.open("in.jpg").info == Image.open("out.jpg").info
    assert is_cleaner(cv2.imread("out.jpg", cv2.IMREAD_IGNORE_ORIENTATION), NOISY, CLEAN)


def test_png_keeps_its_chunks_and_its_transparent_colour(command):
    chunks, pixels = PngImagePlugin.PngInfo(), NOISY.astype("u1")
    chunks.add_text("Author", "=us"), chunks.add(b"gAMA", (45455).to_bytes(4))
    Image.fromarray(pixels).save("in.png", pnginfo=chunks, dpi=(150, 150), transparency=120)
    command("denoise in.png -o out.png")
    out = Image.open("out.png")
    assert out.info == Image.open("in.png").info and ((np.array(out) == 120) == (pixels == 120)).all()
    command("denoise in.png -o out.tif --noise 0.03 --method patches", warns="the gamma")


def test_a_frame_and_sparse_counts_are_denoised(command):
    Image.fromarray(np.pad(NOISY, 30).astype("u1")).save("in.png")
    command("denoise in.png -o out.png")
    assert is_cleaner(Image.open("out.png"), np.pad(NOISY, 30), np.pad(CLEAN, 30))
    tifffile.imwrite("in.tif", np.random.default_rng(0).poisson(CLEAN / 300).astype("u2"))
    assert command("denoise in.tif -o out.tif").summary["signals"]["image"]["noise"] > 0


@pytest.mark.parametrize(("name", "dtype"), [("a.nii", "f4"), ("a.nii.gz", "i2"), ("a.mgz", "f4")])
def test_volumes(command, name, dtype):
    clean, noisy = (
        np.moveaxis(part + 500 * np.arange(3)[:, None, None, None], 0, -1) for part in picture(3, 10, 12, 14)
    )
    affine = np.diag([-3.0, 1, 1, 1])
    image = (nibabel.MGHImage if "mgz" in name else nibabel.Nifti1Image)(noisy.astype("f4"), affine)
    image.set_data_dtype(np.dtype(dtype))
    image.to_filename(name)
    command(f"denoise {name} -o out{name}")
    before, after = nibabel.load(name), nibabel.load(f"out{name}")
    assert before.header == after.header and is_cleaner(after.get_fdata(), noisy, clean)
    command(f"transform {name} --filter diffusion:1 -o warm.nii", warns="header" if "gz" in name else None)
    assert np.allclose(nibabel.load("warm.nii").affine, affine) and ft.load(name)[1]["image"].shape == noisy.shape


@pytest.mark.parametrize("surface", ["lh.white", "a.surf.gii"])
@pytest.mark.parametrize("overlay", ["lh.thickness", "a.func.gii", "a.mgh"])
def test_a_surface_and_its_overlay(command, surface, overlay):
    sphere = ft.shapes.sphere(600)
    clean = sphere.points[:, :1].numpy() * np.float32([1] if "thickness" in overlay else [1, -2, 3])
    noisy = (clean + 0.2 * draws(*clean.shape)).astype("f4")
    ft.save(surface, sphere)
    nibabel.freesurfer.write_morph_data("lh.thickness", noisy[:, 0])
    nibabel.MGHImage(noisy.squeeze()[:, None, None], np.eye(4)).to_filename("a.mgh")
    arrays = [nibabel.gifti.GiftiDataArray(frame, "time series", meta={"TimeStep": "2"}) for frame in noisy.T]
    nibabel.GiftiImage(darrays=arrays, meta=nibabel.gifti.GiftiMetaData(side="left")).to_filename("a.func.gii")
    command(f"denoise {overlay} -o out.{overlay}", fails="--signal")
    command(f"denoise {surface} --signal {overlay} -o out.{overlay}")
    if overlay == "a.func.gii":
        image = nibabel.load("out.a.func.gii")
        assert image.meta["side"] == "left" and image.darrays[2].meta["TimeStep"] == "2"
        out = image.agg_data()
    else:
        out = (
            nibabel.load("out.a.mgh").get_fdata()
            if "mgh" in overlay
            else nibabel.freesurfer.read_morph_data("out.lh.thickness")
        )
    assert is_cleaner(out.reshape(clean.shape), noisy, clean)


@pytest.mark.parametrize("name", ["lh.pial", "a.gii"])
def test_a_surface_itself(command, name):
    sphere = ft.shapes.sphere(1000)
    ft.save(name, ft.Mesh(sphere.points.numpy() + 0.01 * draws(1000, 3), sphere.faces))
    command(f"denoise {name} -o out.{name}")
    points, faces = (
        nibabel.load("out.a.gii").agg_data() if "gii" in name else nibabel.freesurfer.read_geometry("out.lh.pial")
    )
    assert np.linalg.norm(points, axis=1).std() < 0.005 and (faces == sphere.faces.numpy()).all()
