"""Maps in each form of PGM."""

import pytest

from runtime import InputError
from runtime.vehicle.track import ros_map


def read(folder, image):
    (folder / "map.pgm").write_bytes(image)
    (folder / "map.yaml").write_text("image: map.pgm\nresolution: 1\norigin: [0, 0, 0]\n")
    return ros_map.read(folder / "map.yaml")


@pytest.mark.parametrize(
    "image",
    [
        b"P2\n# by hand\n2 2\n255\n0 205\n254 254\n",
        b"P2\r\n2 # wide\r\n2\r\n15\r\n  0 8 # top\r\n15\t15 # bottom",
        b"P2 2 2 65535 0 30000 65535 65535",
        b"P5\n# by a map saver\n2 2\n255\n\x0a\xcd\xfe\xfe",
        b"P5 2 2 100\n\x00\x32\x64\x64",
        b"P5 2 2 1000\n\x00\x00\x01\xf4\x03\xe8\x03\xe8",
    ],
)
def test_each_form_gives_the_same_map(image, tmp_path):
    found = read(tmp_path, image)
    assert found.walls.tolist() == [[False, False], [True, False]]
    assert found.unknown.tolist() == [[False, False], [False, True]]


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (b"P2 2", "header lacks"),
        (b"P2 0 2 255\n", "0 x 2"),
        (b"P2 1 1 0\n0", "from 0 to 0"),
        (b"P2 2 1 255\n", "after 0 of its 2"),
        (b"P5 2 1 1000\n\x00\x00\x00", "after 1 of its 2"),
        (b"P2 2 1 255\n0 -1", "whole numbers"),
        (b"P2 2 1 255\n0 256", "above 255"),
        (b"P2 2 1 255\n0 " + 30 * b"9", "above 255"),
        (b"P2 9000 9000 255\n", "64 megapixels"),
    ],
)
def test_a_damaged_image_is_refused(image, cause, tmp_path):
    with pytest.raises(InputError, match=f"map.pgm.*{cause}"):
        read(tmp_path, image)
