import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

import napari_blurkit as bk

BLURKIT = str(Path(sys.executable).with_name("blurkit"))


def test_fuse_writes_what_the_function_gives(stack_file, tmp_path, small):
    done = subprocess.run(
        [
            BLURKIT,
            "fuse",
            stack_file,
            tmp_path / "out.ome.tif",
            "--method",
            "select",
            "--height",
            tmp_path / "h.ome.zarr",
        ]
    )
    assert done.returncode == 0
    expected = bk.focus.fuse(small, method="select")
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "out.ome.tif"), expected.image)
    np.testing.assert_array_equal(bk.io.imread(tmp_path / "h.ome.zarr"), expected.height)


def test_a_second_run_imports_neither_scipy_nor_the_compiler(stack_file, tmp_path):
    command = [sys.executable, "-X", "importtime", BLURKIT, "fuse", stack_file, tmp_path / "a.png", "--overwrite"]
    for _ in range(2):
        imports = subprocess.run([*command, "--align", "shift"], check=True, capture_output=True, text=True).stderr
    assert "napari_blurkit.focus.blend" in imports
    for slow in ("scipy.sparse._base", "scipy.linalg", "scipy.fft.", "distributed.client", "numba.np.arraymath"):
        assert slow not in imports


@pytest.mark.parametrize("channel", ["1", "fibres"])
def test_a_channel_by_index_or_name(blurkit, scene, tmp_path, channel):
    bk.io.imwrite(tmp_path / "in.tif", stack := scene("fluorescence").stack[..., :80, :80])
    assert blurkit("fuse", tmp_path / "in.tif", tmp_path / "out.tif", "--channel", channel, "--deflicker") == 0
    np.testing.assert_array_equal(
        bk.io.imread(tmp_path / "out.tif"), bk.focus.fuse(stack, channel=1, deflicker=True).image
    )


def test_failures_are_one_line_and_a_status(blurkit, stack_file, tmp_path, capsys):
    (tmp_path / "old.tif").touch()
    for arguments, cause in [
        ([tmp_path / "none.tif", tmp_path / "out.tif"], "does not exist"),
        ([stack_file, tmp_path / "old.tif"], "--overwrite"),
        ([stack_file, stack_file, "--overwrite"], "own input"),
        ([stack_file, tmp_path / "out.tif", "--axes", "TYX"], "Z axis"),
        ([stack_file, tmp_path / "out.tif", "--height", tmp_path / "h.png"], "float32"),
    ]:
        assert blurkit("fuse", *arguments) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line
    assert blurkit("fuse", stack_file, tmp_path / "out.tif", "--method", "best") == 2
    assert not (tmp_path / "out.tif").exists()


def test_help_comes_from_the_docstring(blurkit, capsys):
    assert blurkit("fuse", "--help") == 0
    assert "exposure" in capsys.readouterr().out


def test_info(blurkit, stack_file, capsys):
    assert blurkit("info", stack_file) == 0
    text = capsys.readouterr().out
    assert "axes ZYX, shape 6 x 120 x 150, uint8" in text
    assert "Z: step 4 µm" in text


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_being_terminated_leaves_no_file(tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", shape=(400, 2048, 2048), dtype="u1")
    with subprocess.Popen([BLURKIT, "fuse", tmp_path / "in.tif", tmp_path / "out/a.tif"]) as process:
        while not list(tmp_path.glob("out/.*/a.tif")) and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    assert (process.returncode, list((tmp_path / "out").iterdir())) == (130, [])


def summary(folder):
    with (folder / "summary.csv").open(encoding="utf-8-sig") as file:
        return {Path(row["input"]).name: row for row in csv.DictReader(file)}


def test_a_batch_goes_past_a_bad_file_and_skips_what_is_done(blurkit, stack_file, tmp_path, small, capsys):
    source, target = stack_file.parent, stack_file.parent / "out"
    (source / "bad.tif").write_bytes(stack_file.read_bytes()[:5000])
    bk.io.imwrite(source / "stack.ome.zarr", small[::-1])
    for z, plane in enumerate(small):
        bk.io.imwrite(source / f"slices/{z}.png", plane)
    assert blurkit("batch", "fuse", source, target, "--height") == 1
    assert "3 done, 0 skipped, 1 failed" in capsys.readouterr().out
    assert "truncated" in summary(target)["bad.tif"]["message"]
    assert len(list(target.glob("*.ome.tif"))) == 6
    np.testing.assert_array_equal(bk.io.imread(target / "slices.ome.tif"), bk.focus.fuse(small).image)

    (source / "bad.tif").unlink()
    (target / "slices_height.ome.tif").unlink()
    assert blurkit("batch", "fuse", source, target, "--height") == 0
    statuses = {name: row["status"] for name, row in summary(target).items()}
    assert statuses == {"slices": "done", "stack.ome.tif": "skipped", "stack.ome.zarr": "skipped"}


def test_a_batch_spares_another_tasks_results_and_knows_a_slice(blurkit, stack_file, tmp_path, small):
    source, target = stack_file.parent, tmp_path / "results"
    bk.io.imwrite(source / "one.png", small[0])
    assert blurkit("batch", "fuse", source, target) == 1
    assert "choose the folder above" in summary(target)["one.png"]["message"]
    assert blurkit("batch", "sharpness", source, target, "--overwrite") == 1
    assert "made by focus.fuse" in summary(target)[stack_file.name]["message"]
    np.testing.assert_array_equal(bk.io.imread(target / stack_file.name), bk.focus.fuse(small).image)


def test_a_pattern_keeps_subfolders_and_does_every_series(blurkit, stack_file, tmp_path, small):
    (stack_file.parent / "day 2").mkdir()
    with tifffile.TiffWriter(stack_file.parent / "day 2/stack.ome.tif") as file:
        for _ in range(2):
            file.write(small.values, metadata={"axes": "ZYX"})
    assert blurkit("batch", "fuse", stack_file.parent / "**/*.tif", tmp_path / "out", "--suffix", "png") == 0
    written = {path.relative_to(tmp_path / "out").as_posix() for path in tmp_path.rglob("*.png")}
    assert written == {"stack.png", "day 2/stack_series0.png", "day 2/stack_series1.png"}


def test_a_batch_refuses_nothing_to_do_and_its_own_folder(blurkit, stack_file, tmp_path, capsys):
    assert blurkit("batch", "fuse", tmp_path / "*.nd2", tmp_path / "out") == 1
    assert "No images" in capsys.readouterr().err
    assert blurkit("batch", "fuse", stack_file.parent, stack_file.parent) == 1
    assert "where the inputs are" in capsys.readouterr().err


def test_a_batch_looks_into_nested_folders_and_reports_a_clash(blurkit, stack_file, tmp_path, small):
    source = stack_file.parent
    bk.io.imwrite(source / "stack_height.tif", small)
    for z in range(2):
        bk.io.imwrite(source / f"day/well/z{z}.png", small[z])
    assert blurkit("batch", "fuse", source, tmp_path / "out", "--height") == 1
    assert "is a result of stack.ome.tif" in summary(tmp_path / "out")["stack_height.tif"]["message"]
    assert (tmp_path / "out/day/well.ome.tif").exists()


def test_names_do_not_depend_on_what_else_a_pattern_matches(blurkit, tmp_path, small):
    bk.io.imwrite(tmp_path / "in/one/x.tif", small)
    assert blurkit("batch", "fuse", tmp_path / "in/**/*.tif", tmp_path / "out") == 0
    assert (tmp_path / "out/one/x.ome.tif").exists()


def test_fuse_says_what_it_decided_and_can_be_overruled(blurkit, tmp_path, scene, capsys):
    bk.io.imwrite(path := tmp_path / "in.ome.tif", scene("confocal").stack)
    assert not blurkit("fuse", path, tmp_path / "a.ome.tif")
    assert "Fused as confocal" in capsys.readouterr().out
    assert not blurkit("fuse", path, tmp_path / "b.ome.tif", "--optics", "brightfield")
    assert "Fused as brightfield" in capsys.readouterr().out


@pytest.mark.skipif(sys.platform == "win32", reason="a closed pipe gives another error there")
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_that_nobody_reads_is_dropped_without_an_error(stack_file, unbuffered):
    reading, writing = os.pipe()
    os.close(reading)  # As `head` does, when it has seen enough.
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    done = subprocess.run([BLURKIT, "info", stack_file], stdout=writing, stderr=subprocess.PIPE, env=environment)
    os.close(writing)
    assert done.stderr == b""
