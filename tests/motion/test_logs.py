import numpy as np
import pandas as pd
import pytest
import xarray as xr

import napari_blurkit as bk
from napari_blurkit._image.homographies import shutter_times, translation_matrices
from napari_blurkit.motion.sensor_log import SensorLog

PLAIN = "time (ms),x (µm),y (µm)\n0,1.5,-2\n10,2.5,-2.25\n20,1000.5,3\n"
SAVED = {
    "mark": ("\ufeff" + PLAIN).encode(),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "windows": PLAIN.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("cp1252"),
    "title": f"Stage log, run 3\n\n# 2 axes\n{PLAIN.replace('µ', 'u').upper()},,\n".encode(),
    "quoted": b'Time [s],"Stage X [mm]",pos_y_nm,note\n0,"0,0015",-2000,a\n'
    b'"0,01","0,0025",-2250,b\n"0,02","1,0005",3000,c',
    "unit row": b"t x y\nms um um\n0 1.5 -2\n20 1000.5 3\n10 2.5 -2.25",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_log_as_people_save_it(tmp_path, content):
    (path := tmp_path / "log.csv").write_bytes(content)
    readings = SensorLog.read(path, "none")
    assert readings.times == pytest.approx([0, 0.01, 0.02])
    assert readings.positions[:, :2] == pytest.approx(np.array([(1.5, -2), (2.5, -2.25), (1000.5, 3)]))


def test_degrees_and_a_phones_axes():
    log = {
        "t (s)": [0, 1],
        "Gyroscope X (°/s)": [180] * 2,
        "gy_rad_s": [1] * 2,
        "wz [dps]": [90] * 2,
        "ax (g)": [1] * 2,
    }
    readings = SensorLog.read(pd.DataFrame(log), "y")
    assert readings.angular_velocities[0] == pytest.approx([np.pi, -1, -np.pi / 2])
    assert readings.accelerations[0, 0] == pytest.approx(9.81, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "options", "words"),
    [
        ("time (ms)", "time", {}, "'time' is ambiguous"),
        ("(ms)", "(m)", {}, "ambiguous"),
        ("x (µm)", "x", {}, "'x' is ambiguous"),
        ("x (µm)", "gyro x (deg)", {}, "ambiguous"),
        ("µm", "rad/s", {}, "focal_length"),
        ("2.5", "n/a", {}, "Line 3 .* 'n/a'"),
        ("2.5", '"2,5"', {}, "both decimal signs"),
        ("", "", {}, "no pixel size"),
        ("µm", "px", {"exposure": 10}, "does not cover the exposure: it runs from 0 to 0.02 s"),
        ("µm", "px", {"start": 5}, "does not cover"),
    ],
)
def test_what_is_ambiguous_or_missing_is_named(tmp_path, sharp, old, new, options, words):
    (path := tmp_path / "log.csv").write_text(PLAIN.replace(old, new), encoding="utf-8")
    with pytest.raises((ValueError, OSError), match=words):
        bk.motion.deblur_log(sharp, path, **options)


def test_each_frame_of_a_series_takes_its_own_stretch(sharp, exposed, gain):
    def place(times):
        return np.column_stack([12 * np.sin(2 * times), 12 * times**2])

    paths = [place(start + 0.5 * (shutter_times(40) + 0.5)) for start in (0, 1)]
    frames = xr.DataArray(
        [exposed(translation_matrices(one - one.mean(0))) for one in paths],
        {"T": ("T", [0, 1000], {"units": "ms"})},
        tuple("TYX"),
    )
    y, x = place(times := np.linspace(0, 2, 100)).T
    found = bk.motion.deblur_log(
        frames, pd.DataFrame({"t (s)": times, "x (px)": -x, "y (px)": y}), exposure=0.5, flip="x"
    )
    assert min(gain(found.image[n], frames[n], sharp) for n in (0, 1)) > 7
