import argparse
import dataclasses
import os
import re
import sqlite3
import sys
from pathlib import Path

import numpy as np
import pytest

from runtime.errors import InputError
from runtime.vehicle import drive_log
from sim.calibrate import logs
from sim.calibrate.logs import bag_storage, csv_logs

FIXTURES = Path(__file__).parents[2] / "fixtures"
EPOCH = 1_700_000_000
T = np.arange(200) * 0.02
YAW = 2 * T
POSE = np.column_stack([np.sin(YAW), 1 - np.cos(YAW), YAW])
COMMAND = np.column_stack([2 + T / 10, 0.3 * np.cos(T)])
WRAPPED = np.angle(np.exp(1j * YAW))
LOG = {"time": T, "x": POSE[:, 0], "y": POSE[:, 1], "yaw": WRAPPED, "speed": 2 + 0 * T}
LOG |= {"command_speed": COMMAND[:, 0], "command_steering": COMMAND[:, 1]}


def read(*paths, flags=""):
    parser = argparse.ArgumentParser()
    logs.add_options(parser)
    return logs.read(paths, parser.parse_args(flags.split()))


def write(path, columns=LOG, **renamed):
    """`renamed` replaces a column by (name, values), or drops it with None."""
    pairs = [pair for pair in (renamed.get(k, (k, v)) for k, v in columns.items()) if pair]
    names, values = zip(*pairs, strict=True)
    np.savetxt(path, np.column_stack(values), "%.17g", ",", header=",".join(names), comments="")
    return path


def check(recording, note=""):
    np.testing.assert_allclose(recording.pose.time, T, atol=1e-5)
    np.testing.assert_allclose(recording.pose.values, POSE, atol=1e-6)
    held = np.searchsorted(recording.command.time, T + 1e-4) - 1
    np.testing.assert_allclose(recording.command.values[held], COMMAND, atol=1e-6)
    assert note in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ({}, "Pose: x,y,yaw"),
        ({"time": ("t", 1e3 * T)}, "as ms"),
        ({"time": ("stamp", 1e9 * (EPOCH + T))}, "as ns"),
        ({"time": ("Time [ms]", 1e3 * (EPOCH + T))}, "as ms"),
        ({"yaw": ("heading", np.degrees(WRAPPED))}, "taken as degrees"),
        ({"yaw": ("yaw", YAW)}, ""),
        ({"x": ("x_mm", 1e3 * POSE[:, 0])}, "from mm"),
        ({"command_steering": ("steering (deg)", np.degrees(COMMAND[:, 1]))}, "from deg"),
        ({"speed": None}, "from the poses"),
    ],
)
def test_names_and_units(tmp_path, change, note):
    (recording,) = read(write(tmp_path / "a.csv", **change))
    check(recording, note)
    assert (recording.speed is None) == ("speed" in change)


@pytest.mark.parametrize(
    "header",
    [
        "vicon time,vicon x,vicon y,vicon yaw,vel encoder,vel ref,steering angle cmd",
        "Time (s),X (mocap),Y (mocap),Yaw (mocap),Wheel Speed [m/s],Desired Speed,Desired Steer",
        "t,x(m),y(m),phi(rad),vx(m/s),vx_cmd(m/s),delta_cmd(rad)",
        "t,x,y,ψ,v,v_ref,δ_ref",
        "t [s],x [m] pf,y [m] pf,θ [rad] pf,v_meas,u_v,u_delta",
        "time in s,zed2PosX,zed2PosY,zed2Heading,odomSpeed,cmd_vel.linear.x,steerSetpoint",
        "ROSTIME,VICONX,VICONY,VICONYAW,WHEELSPEED,SPEEDCMD,CMDSTEERINGANGLE",
        "log time,gps x,gps y,imu yaw,encoder velocity,target velocity,front steering angle",
    ],
)
def test_headers_as_people_write_them(tmp_path, header):
    decoys = "acc x (IMU),acc y (IMU),yaw rate,vel y,max speed,lap time,steering measured,odom x,"
    decoys += "odom y,odom yaw,goal x,goal y,x ref,y ref,delta (rad/s),speed (m/s^2),a_x,delta t"
    columns = dict.fromkeys(decoys.split(","), 7 + T)
    columns |= dict(zip(header.split(","), LOG.values(), strict=True))
    (recording,) = read(write(tmp_path / "a.csv", columns))
    check(recording)
    assert (recording.speed.values == 2).all()


def test_phi_and_theta_beside_psi_are_not_the_yaw(tmp_path):
    columns = {"phi": T, "theta": T} | LOG
    check(read(write(tmp_path / "a.csv", columns, yaw=("psi", YAW)))[0], "x,y,psi")


def test_a_measured_angle_or_a_throttle_is_no_command(tmp_path):
    changes = {"command_speed": ("throttle", T), "command_steering": ("actual steering", T)}
    with pytest.raises(InputError) as refused:
        read(write(tmp_path / "a.csv", **changes))
    for part in ("no unit to throttle", "no steering command", "x,y,yaw as the pose"):
        assert part in str(refused.value)
    assert "Not taken: throttle, actual steering" in str(refused.value)


def test_steering_in_unmarked_degrees_is_passed_on(tmp_path):
    path = write(tmp_path / "a.csv", command_steering=("command_steering", 17 + 0 * T))
    assert (read(path)[0].command.values[:, 1] == 17).all()


def test_a_spreadsheet_is_mended(tmp_path):
    path = write(tmp_path / "a.csv")
    header, *rows = path.read_text().splitlines()
    rows = [*rows[::-1], rows[3], "nan,1,1,1,1,1,1", "", header, "4.1,2"]
    text = "\r\n".join(["Speed test 3", header, *rows]).replace(",", ";").replace(".", ",")
    path.write_text(text, "utf-16")
    for note in ("sorted", "repeat a stamp", "no number", "1 rows without"):
        check(read(path)[0], note)


@pytest.mark.parametrize("spelling", [r"(\1)", r"\1-"])
def test_negative_numbers_without_a_leading_minus_are_refused(tmp_path, spelling):
    path = write(tmp_path / "a.csv")
    path.write_text(re.sub(r"(?<=,)-([\d.]+)", spelling, path.read_text()))
    with pytest.raises(InputError, match=r"line 81: .*minus sign"):
        read(path)


def test_names_with_spaces_are_not_split(tmp_path):
    path = write(tmp_path / "a.csv", LOG | {"motor s ns qx qy qz qw t x y yaw v delta": T})
    check(read(path)[0], "Pose: x,y,yaw")


def test_rostopic_files_complete_each_other_and_whole_logs_stay_apart(tmp_path):
    stamps = {"%time": 1e9 * (EPOCH + T), "field.header.stamp": 0 * T}
    pose = {"position.x": POSE[:, 0], "position.y": POSE[:, 1]}
    turn = 0 * T, 0 * T, np.sin(YAW / 2), np.cos(YAW / 2)
    pose |= {f"orientation.{axis}": part for axis, part in zip("xyzw", turn, strict=True)}
    write(tmp_path / "a.csv", stamps | {f"field.pose.pose.{k}": v for k, v in pose.items()})
    drive = {"steering_angle": COMMAND[:, 1], "steering_angle_velocity": T, "speed": COMMAND[:, 0]}
    write(tmp_path / "b.csv", stamps | {f"field.drive.{k}": v for k, v in drive.items()})
    write(tmp_path / "whole.csv")
    write(tmp_path / "track.csv", {"x": T, "y": T})
    whole, joined = read(tmp_path)
    check(whole, "track.csv: found no column of time")
    check(joined, "b.csv:field.drive.speed")
    assert joined.speed is None


def test_ambiguous_and_unknown_columns_can_be_named(tmp_path):
    path = write(tmp_path / "a.csv", LOG | {"cmd_speed": T}, x=("east", POSE[:, 0]))
    with pytest.raises(InputError, match=r"no pose.*--pose X,Y,YAW"):
        read(path)
    with pytest.raises(InputError, match="--command-speed one of command_speed, cmd_speed"):
        read(path, flags="--pose east,y,yaw")
    check(read(path, flags="--pose east,y,yaw --command-speed command_speed")[0])


def test_refusals_name_their_cause(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="clock starts again"):
        read(write(tmp_path / "a.csv", time=("time", T % 2)))
    with pytest.raises(InputError, match="rounded"):
        read(write(tmp_path / "a.csv", time=("time_s", T.round())))
    poses = write(tmp_path / "a.csv", command_speed=None, command_steering=None)
    with pytest.raises(InputError, match="found no speed command"):
        read(poses)
    with pytest.raises(InputError, match="share no time"):
        read(poses, write(tmp_path / "b.csv", {"t": T + 100, "V": T, "delta": T}))
    monkeypatch.setattr(csv_logs, "MAX_SAMPLES", 10)
    with pytest.raises(InputError, match="limit of 10 rows"):
        read(poses)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_drive_logs(version):
    path = FIXTURES / f"format-{version}" / "lap.drive"
    drive = drive_log.read(path)
    (recording,) = read(path)
    np.testing.assert_allclose(recording.pose.values, drive.measurements[:, :3])
    for step in range(len(drive.measurements)):
        expected = drive.applied.get(step + 1, drive.commands[step, :2])
        np.testing.assert_array_equal(recording.command.values[step], expected)


def test_commands_between_slow_poses_keep_their_times(monkeypatch):
    path = FIXTURES / "format-1" / "lap.drive"
    drive = drive_log.read(path)
    slow = dataclasses.replace(drive, measurements=np.repeat(drive.measurements[::5], 5, axis=0))
    monkeypatch.setattr(drive_log, "read", lambda _: slow)
    (recording,) = read(path)
    np.testing.assert_allclose(recording.pose.time, T[:20:5])
    np.testing.assert_allclose(recording.command.time, T[:20])


def write_bag(folder, kind, clock=EPOCH, localisers=("/pf/pose/odom",), compression=None):
    """A stock car: wheel odometry, a localiser, TF, and a mux. `clock` None leaves stamps zero."""
    pytest.importorskip("rosbags")
    from rosbags import rosbag1, rosbag2, typesys

    ros1 = kind == "bag"
    store = typesys.get_typestore(typesys.Stores["ROS1_NOETIC" if ros1 else "ROS2_HUMBLE"])
    extra = {
        f"ackermann_msgs/msg/{name}": text
        for name, text in bag_storage.ACKERMANN_DEFINITIONS.items()
    }
    extra["tf2_msgs/msg/TFMessage"] = "geometry_msgs/TransformStamped[] transforms"
    for name, text in extra.items():
        store.register(typesys.get_types_from_msg(text, name))

    def blank(name):
        fields = {}
        for field, (node, detail) in store.fielddefs[name][1]:
            if node.name == "NAME":
                fields[field] = blank(detail)
            elif node.name == "BASE":
                fields[field] = "" if detail[0] == "string" else 0
            else:
                fields[field] = np.zeros(detail[1])
        return store.types[name](**fields)

    def stamped(name, step, frame):
        message = blank(name)
        message.header.frame_id = frame
        if clock is not None:
            stamp = message.header.stamp
            stamp.sec, stamp.nanosec = divmod(clock * 10**9 + step * 20_000_000, 10**9)
        return message

    def place(point, turn, x, y, yaw):
        point.x = x
        point.y = y
        turn.z = np.sin(yaw / 2)
        turn.w = np.cos(yaw / 2)

    def messages(step):
        x, y, yaw = POSE[step]
        drifted = y, 1 - x, yaw - np.pi / 2
        for topic in ("/odom", *localisers):
            wheels = topic == "/odom"
            odometry = stamped("nav_msgs/msg/Odometry", step, "odom" if wheels else "/map")
            pose = odometry.pose.pose
            place(pose.position, pose.orientation, *(drifted if wheels else POSE[step]))
            odometry.twist.twist.linear.x = 2.0 if wheels else 9.0
            yield topic, odometry
        for topic, values in (("/drive", (7.0, 0.0)), ("/ackermann_cmd", COMMAND[step])):
            command = stamped("ackermann_msgs/msg/AckermannDriveStamped", step, "")
            command.drive.speed, command.drive.steering_angle = values
            yield topic, command
        edges = []
        for *frames, values in ("map", "odom", (1, 0, np.pi / 2)), ("odom", "base_link", drifted):
            edges.append(edge := stamped("geometry_msgs/msg/TransformStamped", step, frames[0]))
            edge.child_frame_id = frames[1]
            place(edge.transform.translation, edge.transform.rotation, *values)
        yield "/tf", store.types["tf2_msgs/msg/TFMessage"](edges)

    path = folder / ("run.bag" if ros1 else "run")
    links = {}
    plugin = rosbag2.StoragePlugin["MCAP" if kind == "mcap" else "SQLITE3"]
    if ros1:
        writer = rosbag1.Writer(path)
        if compression:
            writer.set_compression(writer.CompressionFormat[compression])
    else:
        writer = rosbag2.Writer(path, version=8, storage_plugin=plugin)
        if compression:
            mode = rosbag2.CompressionMode[compression]
            writer.set_compression(mode, rosbag2.CompressionFormat.ZSTD)
    with writer:
        for step in range(len(T)):
            for topic, message in messages(step):
                name = message.__msgtype__
                if topic not in links:
                    links[topic] = writer.add_connection(topic, name, typestore=store)
                data = (store.serialize_ros1 if ros1 else store.serialize_cdr)(message, name)
                writer.write(links[topic], EPOCH * 10**9 + step * 20_000_000, data)
    return path


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_bags_give_the_localiser_the_wheels_and_the_mux(tmp_path, kind):
    path = write_bag(tmp_path, kind)
    for given in (path, tmp_path, *tmp_path.rglob(f"*.{kind}")):
        (recording,) = read(given)
        check(recording, "Pose: /pf/pose/odom (--pose could choose /odom)")
        assert (recording.speed.values == 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "compression"),
    [("bag", "BZ2"), ("bag", "LZ4"), ("mcap", "STORAGE")]
    + [(kind, mode) for kind in ("db3", "mcap") for mode in ("FILE", "MESSAGE")],
)
def test_compressed_bags_with_and_without_their_folder(tmp_path, kind, compression):
    path = write_bag(tmp_path, kind, compression=compression)
    check(read(path)[0])
    if path.is_dir():
        (path / "metadata.yaml").unlink()
        for given in (path, *path.iterdir()):
            check(read(given)[0])


@pytest.mark.parametrize("name", ["drive.bag", "a.db3.zstd", "lap #2 (50%)?.csv"])
def test_a_ros2_folder_may_have_any_name(tmp_path, name):
    check(read(write_bag(tmp_path, "db3").rename(tmp_path / name))[0])


def test_a_compressed_file_that_is_cut_off_or_too_large(tmp_path, monkeypatch):
    (path,) = write_bag(tmp_path, "db3", compression="FILE").glob("*.zstd")
    with monkeypatch.context() as patch, pytest.raises(InputError, match="limit of 0 GB"):
        patch.setattr(bag_storage, "MAX_UNPACKED_GIGABYTES", 0)
        read(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match="cannot be read as a bag"):
        read(path)


def test_a_refused_bag_names_its_topics(tmp_path):
    taken = "/pf/pose/odom as the pose; /ackermann_cmd as the speed command"
    with pytest.raises(InputError, match=f"{taken}.*Not taken: .*/drive.*--command-steering"):
        read(write_bag(tmp_path, "bag"), flags="--speed /wheels")


def test_a_db3_file_without_definitions(tmp_path):
    (path,) = write_bag(tmp_path, "db3").glob("*.db3")
    database = sqlite3.connect(path)
    database.executescript(
        "DROP TABLE message_definitions; UPDATE schema SET schema_version = 3;"
        "ALTER TABLE topics DROP COLUMN type_description_hash"
    )
    database.close()
    check(read(path)[0], "/ackermann_cmd")


@pytest.mark.parametrize(("clock", "note"), [(None, "by arrival"), (50, "another clock")])
def test_stamps_that_are_zero_or_on_another_clock(tmp_path, clock, note):
    check(read(write_bag(tmp_path, "mcap", clock))[0], note)


def test_tf_is_preferred_to_wheel_odometry(tmp_path):
    path = write_bag(tmp_path, "bag", localisers=())
    check(read(path)[0], "Pose: tf:map:base_link")
    assert "wheel odometry" in " ".join(read(path, flags="--pose /odom")[0].notes)


def test_equal_topics_are_listed_and_can_be_named(tmp_path):
    path = write_bag(tmp_path, "bag", localisers=("/vicon/a", "/vicon/b"))
    with pytest.raises(InputError, match="--pose one of /vicon/a, /vicon/b"):
        read(path)
    (recording,) = read(path, flags="--pose vicon/b --command-speed /drive --speed none")
    assert recording.speed is None
    assert (recording.command.values == (7, 0)).all()


@pytest.mark.parametrize("kind", ["bag", "db3", "mcap"])
def test_a_damaged_bag_and_a_missing_library(tmp_path, monkeypatch, kind):
    write_bag(tmp_path, kind)
    (path,) = tmp_path.rglob(f"*.{kind}")
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="cannot be read as a bag"):
        read(path)
    monkeypatch.setitem(sys.modules, "rosbags.highlevel", None)
    with pytest.raises(InputError, match=r"pip install '\.\[bags\]'"):
        read(path)


def test_real_logs():
    folder = Path(os.environ.get("STEP_MPPI_TEST_DATA", "no data")) / "logs"
    if not folder.is_dir():
        pytest.skip("needs the real logs in STEP_MPPI_TEST_DATA")
    pytest.importorskip("rosbags")
    (table,) = read(folder / "frictionmaps" / "DS2")
    assert table.speed.values[0, 0] == 0.967125
    assert table.command.values[0, 0] == pytest.approx(0.9079, abs=1e-4)
    assert table.pose.values[0] == pytest.approx([2.4757, 6.1233, 1.6029], abs=1e-3)
    (bag,) = read(folder / "dart")
    with pytest.raises(InputError, match=r"unit to throttle.*vicon yaw as the pose; vel encoder"):
        read(folder / "dart" / "racetrack_lap_excerpt.csv")
    assert bag.speed is None
    for taken in ("Pose: /vicon/jetracer1", "command: /v_ref_1", "command: /steering_angle_1"):
        assert taken in " ".join(bag.notes)
