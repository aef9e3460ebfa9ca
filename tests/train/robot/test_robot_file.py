"""Robot files as people have them are read, and what cannot be modelled is refused by name."""

import sys

import numpy as np
import pytest

from train.errors import TrainError
from train.robot import xml_tree
from train.robot.robot_file import read_robot_file

mujoco = pytest.importorskip("mujoco")

INERTIAL = """<inertial><mass value="2"/>
<inertia ixx=".1" iyy=".1" izz=".1" ixy="0" ixz="0" iyz="0"/></inertial>"""
LIMIT = '<limit lower="-1" upper="1" effort="5" velocity="3"/>'
TETRAHEDRON = "v 0 0 0\nv 1 0 0\nv 0 1 0\nv 0 0 1\nf 1 3 2\nf 1 2 4\nf 1 4 3\nf 2 3 4\n"


def urdf(link=INERTIAL, joint=LIMIT, kind="revolute", rest=""):
    return f"""<robot name="arm"><link name="upper">{link}</link><link name="tool0"/>
    <joint name="épaule" type="{kind}"><parent link="world"/><child link="upper"/>{joint}</joint>
    <joint name="flange" type="fixed"><parent link="upper"/><child link="tool0"/>
    <origin xyz="0 0 .5"/></joint>{rest}</robot>"""


def mjcf(rest="", joint='<joint name="hinge"/>', body="", geom='<geom size=".1"/>'):
    return f"""<mujoco><worldbody><body name="arm" {body}>{joint}{geom}</body></worldbody>
    {rest}</mujoco>"""


def collision(filename):
    return f'<collision><geometry><mesh filename="{filename}"/></geometry></collision>'


def actuator(element):
    return mjcf(f"<actuator>{element}</actuator>")


def tendon(attributes):
    return f'<tendon><fixed name="t" {attributes}><joint joint="hinge" coef="1"/></fixed></tendon>'


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, name="robot.txt", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding=encoding)
        return read_robot_file(path)

    return write_and_read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_urdf_keeps_its_limits_and_fixed_links_in_any_encoding(read, encoding):
    header = '<!-- a -- licence -->\n<?xml version="1.0" encoding="UTF-8"?>'
    file = read(header + urdf(), encoding=encoding)
    assert file.speed_limits == {"épaule": 3}
    assert file.model.jnt_actfrcrange.tolist() == [[-5, 5]]
    assert file.model.body("tool0").pos.tolist() == [0, 0, 0.5]
    assert file.notes == []


@pytest.mark.parametrize("none", ["0", "-1"])
def test_a_continuous_joint_may_have_no_limits(read, none):
    file = read(urdf(kind="continuous", joint=f'<limit effort="{none}" velocity="{none}"/>'))
    assert file.speed_limits == {}
    assert not file.model.jnt_limited[0] and not file.model.jnt_actfrclimited[0]


def test_other_tools_tags_are_passed_over(read):
    file = read(
        urdf(
            rest="""<gazebo><sensor:camera name="$(find a)/b"/><joint name="épaule"/></gazebo>
            <transmission name="t"><joint name="épaule"/></transmission>
            <mujoco><compiler fusestatic="true"/></mujoco>"""
        )
    )
    assert file.model.body("tool0").id == 2
    assert ["transmissions" in note for note in file.notes] == [True]


@pytest.mark.parametrize("name", ["package://a/b.stl", "b.dae", "$(find a)/b.STL", "broken.stl"])
def test_a_mesh_that_cannot_be_had_matters_only_for_inertia(read, tmp_path, name):
    (tmp_path / "broken.stl").write_text("a pointer to a large file")
    file = read(urdf(INERTIAL + collision(name)))
    assert file.model.body("upper").mass == 2
    assert name in file.notes[0]
    with pytest.raises(TrainError, match="inertia of 'upper' comes from the mesh"):
        read(urdf(collision(name)))


def test_an_empty_shape_is_no_shape(read):
    file = read(urdf(INERTIAL + collision("") + "<visual><geometry/></visual>"))
    assert (file.model.ngeom, file.notes) == (0, [])


def test_a_package_path_is_found_above_the_file(read, tmp_path):
    (tmp_path / "meshes").mkdir()
    (tmp_path / "meshes" / "a.obj").write_text(TETRAHEDRON)
    file = read(urdf(collision("package://arm/meshes/a.obj")), "urdf/arm.urdf")
    assert file.model.body("upper").mass == pytest.approx(1000 / 6)
    assert "dense as water" in file.notes[0]


def test_an_mjcf_is_read_with_its_includes_and_without_its_missing_assets(read, tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "a.obj").write_text(TETRAHEDRON)
    (tmp_path / "parts" / "assets.xml").write_text(
        """<mujocoinclude><compiler meshdir="parts"/><asset><mesh file="a.obj"/>
        <mesh file="gone.obj"/><texture type="2d" file="wood.png"/>
        <material name="wood" texture="wood"/></asset></mujocoinclude>""",
        encoding="utf-16",
    )
    (tmp_path / "wood.png").write_text("a pointer to a large file")
    geoms = """<geom type="mesh" mesh="a" material="wood"/>
    <geom name="cover" type="mesh" mesh="gone" density="0"/>"""
    sensor = '<sensor><framepos objtype="geom" objname="cover"/></sensor>'
    text = mjcf(sensor + '<include file="parts/assets.xml"/>', geom=geoms)
    file = read(text)
    assert file.model.body("arm").mass == pytest.approx(1000 / 6)
    assert "gone.obj, wood.png" in file.notes[0]
    with pytest.raises(TrainError, match=r"'arm' comes from the mesh 'gone\.obj'"):
        read(text.replace('density="0"', ""))


def test_contacts_are_disabled_with_a_note(read):
    file = read(mjcf('<worldbody><geom type="plane" size="1 1 1"/></worldbody>'))
    assert file.model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
    assert "contacts" in file.notes[0]


def test_what_exerts_no_force_is_accepted(read):
    rest = tendon("") + '<option><flag gravity="disable" damper="disable"/></option>'
    model = read(mjcf(rest, '<joint name="hinge" damping="1"/>', 'gravcomp="1"')).model
    assert not model.opt.gravity.any() and not model.dof_damping.any()


PUCK = """<worldbody><body name="puck"><joint type="slide"/><geom size=".1"/></body></worldbody>
<actuator><motor joint="hinge"/></actuator>"""
SECOND_PARENT = '<joint name="b" type="fixed"><parent link="world"/><child link="tool0"/></joint>'
REFUSALS = {
    "not valid XML": "solid arm",
    "top element is <sdf>": "<sdf/>",
    "xacro.*<xacro:include>": urdf(rest='<xacro:include filename="a"/>'),
    "xacro.*pi": urdf(joint='<limit lower="${-pi}"/>'),
    "'épaule'.*free joint": urdf(kind="floating"),
    "'épaule' mimics 'other'": urdf(joint='<mimic joint="other"/>'),
    "'tool0'.*loop": urdf(rest=SECOND_PARENT),
    "link 'base'": urdf().replace('"world"', '"base"'),
    "'upper' moves, but has no mass": urdf(link=""),
    "velocity of joint 'épaule'.*1,5": urdf(joint='<limit velocity="1,5"/>'),
    "no joint that moves": urdf(kind="fixed"),
    "'arm' is a ball joint": mjcf(joint='<joint type="ball"/>'),
    "'hinge' has a nonlinear": mjcf(joint='<joint name="hinge" damping="1 1"/>'),
    "equality 'tie'": mjcf('<equality><joint name="tie" joint1="hinge"/></equality>'),
    "tendon 't' has stiffness": mjcf(tendon('stiffness="1"')),
    "acts on a tendon": mjcf(tendon("") + '<actuator><motor tendon="t"/></actuator>'),
    "'p' is a position": actuator('<position name="p" joint="hinge" kp="9"/>'),
    "number 1 has activation": actuator('<general joint="hinge" dyntype="filter"/>'),
    "has a gain": actuator('<general joint="hinge" gainprm="2"/>'),
    "is disabled": mjcf(
        '<option actuatorgroupdisable="0"/><actuator><motor joint="hinge"/></actuator>'
    ),
    "'arm' has gravcomp": mjcf(body='gravcomp="1"'),
    "fluid": mjcf('<option viscosity="1"/>'),
    "'puck'.*rely on contacts": mjcf(PUCK),
    "'gone.xml': there is no such file": mjcf('<include file="gone.xml"/>'),
    "included twice": mjcf('<include file="robot.txt"/>'),
    "MuJoCo cannot read it.*colour": mjcf(body='colour="red"'),
    "deeper than the limit of 400": "<a>" * 500,
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(read, cause):
    with pytest.raises(TrainError, match=rf"robot\.txt: .*{cause}"):
        read(REFUSALS[cause])


def test_the_size_limit_is_stated(read):
    with pytest.raises(TrainError, match="limit of 16 MB"):
        read(urdf() + " " * xml_tree.MAX_MEGABYTES * 2**20)


def test_a_missing_mujoco_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(TrainError, match=r"\.\[robot\]"):
        read(urdf())


def test_the_samples(data):
    folder = data / "robots"
    from_urdf = read_robot_file(folder / "kuka_iiwa.urdf")
    from_mjcf = read_robot_file(folder / "kuka_iiwa.xml")
    assert list(from_urdf.speed_limits.values()) == [10] * 7
    np.testing.assert_allclose(from_urdf.model.dof_M0, from_mjcf.model.dof_M0, rtol=1e-4)
    assert read_robot_file(folder / "pendubot.urdf").model.njnt == 2
    with pytest.raises(TrainError, match="link2"):
        read_robot_file(folder / "prismatic_robot.urdf")
