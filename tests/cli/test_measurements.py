"""The command with a second measurement, with counts, and on the frames of a scan."""

import nibabel
import numpy as np
import pytest
import scipy.ndimage
from PIL import Image

from tests.denoisers.test_real_noise import gain

TIMES = np.arange(600)
WAVE = np.sin(TIMES / 40)


def write_table(path, values, times=TIMES):
    np.savetxt(path, np.c_[times, values], "%.5g", ",", header="time,value", comments="")


def column(path):
    return np.loadtxt(path, delimiter=",", skiprows=1)[:, 1]


def test_a_repeat(command):
    first, second = WAVE + 0.3 * np.random.default_rng(0).normal(size=(2, 600))
    write_table("a.csv", np.where(TIMES == 9, np.nan, first))
    write_table("b.csv", second)
    summary = command("denoise a.csv --repeat b.csv -o out.csv").summary
    assert gain(column("out.csv"), (first + second) / 2, WAVE) > 10
    assert summary["signals"]["value"]["noise"] == pytest.approx(0.3 / 2**0.5, rel=0.1)

    write_table("late.csv", second, TIMES + 1)
    write_table("short.csv", second[:500], TIMES[:500])
    command("denoise a.csv --repeat late.csv -o out.csv", fails="same coordinates")
    command("denoise a.csv --repeat short.csv -o out.csv", fails="of shape (600,)")
    command("denoise a.csv --repeat b.csv -o b.csv", fails="never overwritten")
    command("denoise a.csv late.csv --repeat b.csv -o results", fails="several")


def test_counts_in_a_table_are_no_codes(command):
    counts = np.random.default_rng(0).poisson(1.1 + WAVE)
    write_table("a.csv", counts)
    command("denoise a.csv --counts -o out.csv")
    assert gain(column("out.csv"), counts, 1.1 + WAVE) > 10
    write_table("b.csv", counts + 0.5)
    command("denoise b.csv --counts -o out.csv", fails="whole numbers")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_counts_in_a_picture_are_its_stored_numbers(command, dtype):
    rate = np.broadcast_to(2 + WAVE[:64], (64, 64))
    counts = np.random.default_rng(0).poisson(rate).astype(dtype)
    Image.fromarray(counts).save("a.png")
    command("denoise a.png --counts -o out.npy")
    assert gain(np.load("out.npy") * np.iinfo(dtype).max, counts, rate) > 15
    command("denoise a.png --counts -o out.png", warns="rounded")


def test_the_rates_of_an_array_of_whole_numbers_are_not_rounded(command):
    counts = np.random.default_rng(0).poisson(0.4, (20, 20, 8))
    nibabel.save(nibabel.Nifti1Image(np.int16(counts), np.diag([2.0, 2, 3, 1])), "a.nii")
    command("denoise a.nii --counts -o out.nii", warns="header")  # which now says float
    assert nibabel.load("out.nii").header.get_zooms() == (2, 2, 3)
    assert gain(nibabel.load("out.nii").get_fdata(), counts, 0.4) > 15


@pytest.mark.parametrize(("count", "least"), [(2, 1), (3, 2), (20, 8)])
def test_the_frames_of_a_scan_are_denoised_together(command, count, least):
    random = np.random.default_rng(0)
    anatomy = 3500 + 800 * scipy.ndimage.gaussian_filter(random.normal(size=(18, 20, 4, 1)), (0.45, 0.45, 0.2, 0))
    frames = np.float32(anatomy + 40 * random.normal(size=(18, 20, 4, count)))
    nibabel.save(nibabel.Nifti1Image(frames, np.diag([4.0, 4, 8, 1])), "run.nii")
    (found,) = command("denoise run.nii -o out.nii").summary["signals"].values()
    assert gain(nibabel.load("out.nii").get_fdata(), frames, anatomy) > least
    assert found["noise"] == pytest.approx(40, rel=0.15)
