"""A robot file's XML as one tree, whatever its encoding, with the files that it includes."""

import codecs
import re
from pathlib import Path
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from train.errors import TrainError

MAX_MEGABYTES = 16  # of XML, with its includes. A humanoid's file has about 0.1
MAX_DEPTH = 400  # of nested elements, which is what MuJoCo's own parser safely takes

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    b"<\0": "utf-16-le",
    b"\0<": "utf-16-be",
}
COMMENT_OR_DECLARATION = re.compile(r"<!--.*?(?:-->|\Z)|<\?xml\s[^>]*>", re.DOTALL)
DECLARED_ENCODING = re.compile(rb"<\?xml[^>]*encoding\s*=\s*[\"']([\w-]+)")


class XmlTree:
    """`root` is the file's top element, and `files` are all that were read, the main one first."""

    def __init__(self, path: Path) -> None:
        self.files: list[Path] = []
        self._size = 0
        self.root = self._read(path)
        if self.root.tag == "mujoco":
            self._expand_includes(self.root, path)

    def _read(self, path: Path) -> Element:
        if not path.is_file():
            raise TrainError("it is a folder" if path.is_dir() else "there is no such file")
        self._size += path.stat().st_size
        if self._size > MAX_MEGABYTES * 2**20:
            raise TrainError(f"the XML is larger than the limit of {MAX_MEGABYTES} MB")
        self.files.append(path)
        return _parse(_decode(path.read_bytes()))

    def _expand_includes(self, parent: Element, source: Path) -> None:
        children: list[Element] = []
        for child in parent:
            if child.tag == "include":
                children.extend(self._included(child.get("file", ""), source))
            else:
                self._expand_includes(child, source)
                children.append(child)
        parent[:] = children

    def _included(self, name: str, source: Path) -> Element:
        relative = name.replace("\\", "/")
        path = self.files[0].parent / relative
        if not path.is_file():
            path = source.parent / relative
        path = path.resolve()
        try:
            if path in self.files:
                raise TrainError("it is included twice")
            root = self._read(path)
        except TrainError as error:
            raise TrainError(f"the included file '{name}': {error}") from None
        self._expand_includes(root, path)
        return root


def _decode(data: bytes) -> str:
    # Editors change the encoding and leave the declaration, so the bytes are believed first.
    encodings = [name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)]
    encodings.append("utf-8-sig")
    if declared := DECLARED_ENCODING.search(data):
        encodings.append(declared[1].decode())
    for encoding in [*encodings, "cp1252"]:
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    return data.decode("latin-1")


def _parse(text: str) -> Element:
    # ROS and MuJoCo accept what strict XML does not: "--" in a comment, a licence above the
    # declaration, and prefixes that were never declared. Line numbers are kept for the message.
    text = COMMENT_OR_DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), text)
    builder = TreeBuilder()
    parser = expat.ParserCreate()
    depth = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        if depth > MAX_DEPTH:
            raise TrainError(f"its elements are nested deeper than the limit of {MAX_DEPTH}")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise TrainError(f"it is not valid XML ({error})") from None
    return builder.close()
