"""The headers that real loggers write, and what happens to the columns that are not used."""

import numpy as np
import pandas as pd
import pytest

import napari_blurkit as bk
from napari_blurkit.motion.log_columns import Quantity, parse_header
from napari_blurkit.motion.sensor_log import SensorLog

DEGREE = np.pi / 180
MEANINGS = {
    (Quantity.TIME, None, 1): ["seconds_elapsed", "gyroTimestamp_sinceReboot(s)", "t/s", "Seconds"],
    (Quantity.TIME, None, 1e-3): ["ElapsedTime-ms", "Time since start in ms", "millis"],
    (Quantity.TIME, None, 1e-6): ["TimeUS", "time_usec", " time (us)"],
    (Quantity.TIME, None, 1e-9): ["#timestamp [ns]"],
    (Quantity.POSITION, 0, 1): ["XPositionUm", "X-Pos [µm]", "Stage X, microns", "POSITIONX (UM)"],
    (Quantity.POSITION, 1, 0.1): ["XY stage Y (0.1 µm)"],
    (Quantity.PIXEL_POSITION, 1, 1): ["PositionY (px)", "image y (pixels)", "yshift_px"],
    (Quantity.ANGULAR_VELOCITY, 0, 1): ["gyroRotationX(rad/s)", "w_RS_S_x [rad s^-1]", "GyrX (rad·s⁻¹)", "xgyro_rad_s"],
    (Quantity.ANGULAR_VELOCITY, 2, DEGREE): ["gyroADC[2] (deg/s)", "AsZ Z(º/s)", "roll rate deg per sec", "GyroZ/dps"],
    (Quantity.ACCELERATION, 1, 1): ["a_RS_S_y [m s^-2]", "ACCELEROMETER Y (m/s²)", "acc_y_m_s2", "ay (m/s/s)"],
    (Quantity.ACCELERATION, 0, 9.80665): ["accelerometerAccelerationX(G)", "accSmooth[0] (g)"],
}


@pytest.mark.parametrize(("header", "meaning"), [(one, key) for key, headers in MEANINGS.items() for one in headers])
def test_headers_as_loggers_write_them(header, meaning):
    quantity, axis, scale = meaning
    assert parse_header(header) == (quantity, axis, pytest.approx(scale))


@pytest.mark.parametrize("header", ["Exposure time (ms)", "DwellTime_us", "Mag_X", "Pixel size (µm)", "Frame", ""])
def test_what_is_neither_a_clock_nor_a_motion(header):
    assert parse_header(header) is None


def log_with(header):
    """Make a log whose column n holds n, 2 n and 3 n, counting from 1."""
    names = header.split(",")
    return pd.DataFrame(np.outer([1, 2, 3], np.arange(len(names)) + 1), columns=names)


@pytest.mark.parametrize(
    ("header", "unused"),
    [
        ("t (s),x (px),Vertical (px)", r"'Vertical \(px\)'"),
        ("t (s),x (px),y (px),z (µm),speed x (mm/s),Target X (px)", "'z .*'speed x .*'Target X"),
        ("t (s),GyrX (rad/s),GyrY (rad/s),GyrZ (rad/s),roll (rad),Pitch,Acc_X", "'roll .*'Pitch', 'Acc_X'"),
    ],
)
def test_motion_that_is_not_used_is_warned_of(header, unused):
    with pytest.warns(UserWarning, match=f"not used: {unused}"):
        SensorLog.read(log_with(header), "none")


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("Time (s),Timestamp (ms),x (px)", None, "two columns .*'Time .*'Timestamp"),
        ("t (s),Stage X (µm),Piezo X (nm)", None, "two columns .*'Stage X.*'Piezo X"),
        ("t (s),x (px),gyro x (rad/s)", None, "both: 'x .*'gyro x"),
        ("t (s),x (px),y (µm)", None, "mixes pixels and lengths"),
        ("t (s),Gyr_X,Gyr_Y", None, "'Gyr_X', 'Gyr_Y' is ambiguous"),
        ("Exposure time (ms),x (px)", None, "no column of times"),
        ("t (s),x (px)", ["t", "u"], "no column 'u'"),
        ("t (s),A", ["t", "A"], "'A' in columns= does not say"),
        ("t (s),A,A", ["t", "A: x (px)"], "several columns called 'A'"),
    ],
)
def test_what_cannot_be_decided_is_named(header, columns, words):
    with pytest.raises(ValueError, match=words):
        SensorLog.read(log_with(header), "none", columns)


def test_a_constant_time_or_a_copy_is_no_second_clock():
    log = {"Frame time (ms)": [5, 5], "time": [7, 8], "t (s)": [0, 1], "t (ms)": [0, 1000], "x (px)": [0, 1]}
    assert SensorLog.read(log, "none").times.tolist() == [0, 1]


def test_a_clock_that_starts_again_is_warned_of():
    with pytest.warns(UserWarning, match="2 of the log's 4 rows repeat a time"):
        SensorLog.read({"t (s)": [0, 1, 0, 1], "x (px)": [0, 1, 2, 3]}, "none")


def test_the_user_names_the_columns_and_the_verdict_lists_them(sharp):
    log = log_with("SampleTimeFine,Stage X (px),Piezo X (px),B")
    columns = ("SampleTimeFine: time (0.1 ms)", "piezo x", "4: -y (px)")
    readings = SensorLog.read(log, "none", columns)
    assert readings.times == pytest.approx([1e-4, 2e-4, 3e-4])
    assert readings.positions[0].tolist() == [3, -4, 0]
    verdict = str(bk.motion.deblur_log(sharp[:48, :48], log, columns=columns))
    assert "'SampleTimeFine' as time, 'Piezo X (px)' as pixel position x, 'B' as pixel position -y" in verdict


def test_a_log_without_a_header_is_read_by_numbers(tmp_path):
    (path := tmp_path / "log.txt").write_text("// Stage\n0 5 1\n10 6 2\n")
    assert SensorLog.read(path, "none", "1: t (ms), 3: x (px)").positions[:, 0].tolist() == [1, 2]


def test_gyroflow_has_its_units_above_the_table(tmp_path):
    settings = "GYROFLOW IMU LOG\nversion,1.3\norientation,YxZ\ntscale,0.001\ngscale,0.5\nascale,0.25\n"
    (path := tmp_path / "log.gcsv").write_text(settings + "t,gx,gy,gz,ax,ay,az\n0,2,4,6,4,0,0\n5,2,4,6,4,0,0\n")
    with pytest.warns(UserWarning, match="orientation, YxZ, is not applied"):
        readings = SensorLog.read(path, "none")
    assert readings.times == pytest.approx([0, 0.005])
    assert readings.angular_velocities[0].tolist() == [1, 2, 3]
    assert readings.accelerations[0, 0] == pytest.approx(9.80665)


def test_a_clock_that_counts_from_1970_gives_the_same_path(sharp):
    def path(origin):
        log = {"timestamp [ns]": origin + np.arange(3) * 10**6, "w_y [rad s^-1]": [8] * 3}
        return bk.motion.deblur_log(sharp[:48, :48], log, focal_length=500).path["column"].to_numpy()

    assert path(1_403_636_579_758_555_392) == pytest.approx(path(0), abs=0.01)
