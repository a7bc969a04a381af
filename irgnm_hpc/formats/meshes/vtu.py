"""VTK's XML format for unstructured grids: .vtu, and the .pvtu that lists several.

meshio keeps only the last piece, and drops or fails on voxels, strips and several cells of higher order.
"""

import base64
import bisect
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Literal
from xml.etree import ElementTree

import meshio
import numpy as np

from ...errors import InputError
from ...geometry import Array
from ..text import MAX_MESH_BYTES, read_bytes
from .vtk_cells import Piece, whole_mesh

_APPENDED = re.compile(rb"(<AppendedData[^>]*>)\s*_")
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_DECOMPRESS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


class _File:
    def __init__(self, path: Path) -> None:
        content, self.appended = read_bytes(path, "mesh file", MAX_MESH_BYTES), b""
        if start := _APPENDED.search(content):  # raw bytes are no XML
            self.appended = content[start.end() :]
            content = content[: start.end(1)] + b"</AppendedData></VTKFile>"
        self.root = ElementTree.fromstring(content.lstrip())
        self.order: Literal["<", ">"] = ">" if self.root.get("byte_order") == "BigEndian" else "<"
        self.raw = self.root.find("AppendedData[@encoding='raw']") is not None
        offsets = {int(array.attrib["offset"]) for array in self.root.iterfind(".//*[@offset]")}
        self.offsets = sorted({*offsets, self.appended.rfind(b"</AppendedData") % (len(self.appended) + 1)})

    def pieces(self) -> list[Piece]:
        if self.root.get("type") != "UnstructuredGrid":
            raise InputError(f"it holds VTK's {self.root.get('type')}. Save it as an unstructured grid.")
        return [self._piece(piece) for piece in self.root.iterfind("*/Piece") if int(piece.attrib["NumberOfPoints"])]

    def arrays(self, parent: ElementTree.Element, section: str) -> dict[str, Array]:
        found = parent.iterfind(f"{section}/DataArray")
        return {one.get("Name", ""): self._array(one) for one in found if _NUMERIC.fullmatch(one.get("type", ""))}

    def _piece(self, piece: ElementTree.Element) -> Piece:
        [points] = self.arrays(piece, "Points").values()
        cells = self.arrays(piece, "Cells")
        nodes, ends, types = (
            np.ravel(cells.get(name, ())).astype(int) for name in ("connectivity", "offsets", "types")
        )
        if (len(points), len(types)) != (int(piece.attrib["NumberOfPoints"]), int(piece.get("NumberOfCells", 0))):
            raise ValueError("a piece has not as many points or cells as it says")
        return Piece(points, nodes, ends, types, self.arrays(piece, "PointData"), self.arrays(piece, "CellData"))

    def _array(self, element: ElementTree.Element) -> Array:
        kind = np.dtype(element.attrib["type"].lower())
        text = "".join([element.text or "", *(child.tail or "" for child in element)]).strip()
        if element.get("format") == "appended":
            start = int(element.attrib["offset"])
            stored = self.appended[start : self.offsets[bisect.bisect(self.offsets, start)]]
            values = self._unpacked(stored if self.raw else _from_base64(stored), kind)
        elif not text:
            values = np.empty(0, kind)
        elif element.get("format") == "binary":
            values = self._unpacked(_from_base64(text.encode()), kind)
        else:
            values = np.fromstring(text, kind, sep=" ")
        width = int(element.get("NumberOfComponents") or 1)
        return values.reshape(-1, width) if width > 1 else values

    def _unpacked(self, stored: bytes, kind: np.dtype) -> Array:
        word = np.dtype(self.root.get("header_type", "UInt32").lower()).newbyteorder(self.order)
        count = int(np.frombuffer(stored, word, 1)[0])  # of bytes, or of compressed blocks
        if compressor := self.root.get("compressor"):
            if compressor not in _DECOMPRESS:
                raise InputError(f"it is compressed by {compressor}. Save it with zlib, or uncompressed.")
            sizes = np.frombuffer(stored, word, 3 + count)[3:].tolist() if count else []
            ends = np.cumsum([(3 + count) * word.itemsize, *sizes])
            plain = b"".join(_DECOMPRESS[compressor](stored[a:b]) for a, b in zip(ends, ends[1:], strict=False))
        else:
            plain = stored[word.itemsize : word.itemsize + count]
        return np.frombuffer(plain, kind.newbyteorder(self.order)).astype(kind)


def _from_base64(text: bytes) -> bytes:
    """An array's header may be encoded by itself, with its own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", text.strip())))


def read_vtu(path: Path, jumping: str | None = None) -> meshio.Mesh:
    """The point data named `jumping` may differ between pieces. The messages of its errors follow the file's name."""
    try:
        file = _File(path)
        if file.root.get("type") == "PUnstructuredGrid":
            sources = [path.parent / piece.attrib["Source"] for piece in file.root.iterfind("*/Piece")]
            pieces = [piece for source in sources for piece in _File(source).pieces()]
        else:
            pieces = file.pieces()
        return whole_mesh(pieces, file.arrays(file.root, "UnstructuredGrid/FieldData"), jumping)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, ElementTree.ParseError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"it is damaged or cut off ({str(error)[:200]}). Copy or save it again.") from None
