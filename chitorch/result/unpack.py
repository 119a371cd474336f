"""Reading the arrays of an .npz file without trusting it.

NumPy's reader allocates what an array's header claims, and stops where that header says, which may
be before the zip's checksum is compared. Here a member is checked whole before it is parsed.
"""

import io
import math
import os
import struct
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A file may unpack to this many bytes, and so many times its own size. See docs/files.md.
_ALLOWANCE, _RATIO = 2**28, 20
_JSON_GROWTH = 4  # of the header, when it becomes Python objects
_RUN_BYTES = 1000  # of the Python objects of one run

_LOCAL_HEADER = struct.Struct("<4s22xHH")  # a signature, and the lengths of a name and of extras
_DESCRIPTOR_BYTES = 0, 12, 16, 20, 24  # what may follow a member's data
_NPY_HEADER_BYTES = 2**14
_EMPTY_ROWS = 2**16  # what an array without entries may claim in the smallest file


class Oversized(Exception):
    """A file would take far more memory than its size accounts for."""


class Members:
    """The arrays of an open .npz file. Anything that is amiss raises an exception.

    Attributes:
        names: the names of the arrays.
    """

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file, self._size = file, os.fstat(file.fileno()).st_size
        with zipfile.ZipFile(file) as archive:
            listed, end = archive.infolist(), archive.start_dir
        self._listed = {member.filename: member for member in listed}
        if len(self._listed) < len(listed):
            raise ValueError("two members have the same name")
        self._check_memory(
            sum(m.file_size * (_JSON_GROWTH if m.filename == "header.npy" else 1) for m in listed)
        )
        self._starts = self._locate(end)
        self.names = [name.removesuffix(".npy") for name in self._listed if name.endswith(".npy")]

    def array(self, name: str) -> NDArray[Any]:
        """Return the array of this name, which is writable."""
        data = self._unpacked(self._listed[f"{name}.npy"])
        head, npy = io.BytesIO(data[:_NPY_HEADER_BYTES]), np.lib.format
        is_short = npy.read_magic(head) == (1, 0)
        parse = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, fortran, dtype = parse(head)
        if dtype.hasobject:
            raise ValueError(f"{name} holds pickled objects")
        size = math.prod(shape) * dtype.itemsize
        if min(shape, default=0) < 0 or size != len(data) - head.tell():
            raise ValueError(f"{name} does not hold the {shape} entries that it claims")
        if not size and math.prod(filter(None, shape)) > _EMPTY_ROWS + self._size:
            raise ValueError(f"{name} claims the shape {shape}, but is empty")
        if name.rpartition("/")[2] in ("n_iter", "n_rounds"):
            self._check_memory(math.prod(shape) * _RUN_BYTES)
        entries = np.frombuffer(data, dtype, offset=head.tell())
        return entries.reshape(shape, order="F" if fortran else "C")

    def _check_memory(self, needed: int) -> None:
        if needed > _ALLOWANCE + _RATIO * self._size:
            raise Oversized(
                f"its {self._size:,} bytes would unpack to {needed:,}, and the limit is "
                f"{_ALLOWANCE >> 20} MiB plus {_RATIO} times a file's size"
            )

    def _locate(self, end: int) -> dict[str, int]:
        """Return where each member's data starts, and check that they fill the file up to `end`.

        The zip's directory has no checksum, so damage to it could hide or rename a member.
        """
        starts, reached = {}, 0
        for member in sorted(self._listed.values(), key=lambda member: member.header_offset):
            self._file.seek(member.header_offset)
            signature, name, extras = _LOCAL_HEADER.unpack(self._file.read(_LOCAL_HEADER.size))
            if (
                member.header_offset - reached not in _DESCRIPTOR_BYTES
                or signature != b"PK\x03\x04"
                or self._file.read(name) != member.filename.encode()
            ):
                raise ValueError(f"the zip's directory is wrong about {member.filename!r}")
            starts[member.filename] = self._file.tell() + extras
            reached = starts[member.filename] + member.compress_size
        if end - reached not in _DESCRIPTOR_BYTES:
            raise ValueError("the zip's directory does not account for the whole file")
        return starts

    def _unpacked(self, member: zipfile.ZipInfo) -> bytearray:
        """Return all bytes of a member, after comparing their number and their checksum."""
        self._file.seek(self._starts[member.filename])
        data = bytearray(member.compress_size)
        self._file.readinto(data)
        if member.compress_type != zipfile.ZIP_STORED:
            data = bytearray(_decompressed(data, member.compress_type, member.file_size + 1))
        if len(data) != member.file_size or zlib.crc32(data) != member.CRC:
            raise ValueError(f"{member.filename} does not match its size or checksum")
        return data


def _decompressed(data: bytearray, method: int, most: int) -> bytes:
    """Return at most `most` decompressed bytes. `zipfile` keeps such a bound only for deflate."""
    if method == zipfile.ZIP_DEFLATED:
        return zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, most)
    if method == zipfile.ZIP_BZIP2:
        import bz2  # Python may be built without this module, or the next

        return bz2.BZ2Decompressor().decompress(data, most)
    if method == zipfile.ZIP_LZMA:
        import lzma

        stream = data[4:9] + b"\xff" * 8 + data[9:]  # its properties, an unknown size, its data
        return lzma.LZMADecompressor(lzma.FORMAT_ALONE, _ALLOWANCE).decompress(stream, most)
    raise ValueError(f"the compression method {method} is unknown")
