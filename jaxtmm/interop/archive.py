"""The container of a saved file: a zip archive of `model.json` and a `.npy` member for each array.

Nothing is inflated until its size has been accepted, and a member that nothing names is never read.
"""

import hashlib
import io
import json
import math
import os
import re
import stat
import uuid
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxtmm.interop.migrations import FORMAT_VERSION, migrate
from jaxtmm.runtime import resources

# `save` compresses nothing, so only a file that was packed again can be larger than it looks.
MOST_INFLATED = 2**27
_HEADER = "model.json"


class Refusal(ValueError):
    """An error for a file that may well be sound, but cannot be loaded as asked."""


def _digest(header: dict[str, Any]) -> str:
    """Hash the header without its own digest, however its JSON is laid out."""
    rest = {key: value for key, value in header.items() if key != "digest"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def _checksum(array: np.ndarray) -> str:
    found = hashlib.sha256(f"{array.dtype.str}{list(array.shape)}".encode())
    found.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return found.hexdigest()


def _open_like(draft: Path, target: Path) -> IO[bytes]:
    """Open a new file that never has more readers than the one which it will replace."""
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    file = open(
        draft, "xb", opener=lambda p, flags: os.open(p, flags, 0o666 if mode is None else mode)
    )
    if mode is not None:
        draft.chmod(mode)  # the umask may have taken some of it away
    return file


def write(path: str | os.PathLike, contents: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Write a file whole, or not at all."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"path: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        error = IsADirectoryError if target.is_dir() else FileExistsError
        raise error(f"path: expected the name of a file, but {target} is a folder or a device")
    header = {"format": "jaxtmm", "version": FORMAT_VERSION, **contents}
    header["members"] = {name: _checksum(array) for name, array in arrays.items()}
    text = json.dumps(header | {"digest": _digest(header)}, indent=1, allow_nan=False)
    draft = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with _open_like(draft, target) as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(_HEADER), text)
                for name, array in arrays.items():
                    with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


class Archive:
    """A file that is being read. Indexing it by a member's name gives that array, once.

    Args:
        file: open for reading.
        max_bytes: the most that it may inflate to, or None for the default.

    Attributes:
        header: the JSON, migrated to the current version.
    """

    def __init__(self, file: IO[bytes], max_bytes: int | None) -> None:
        usual = max(os.fstat(file.fileno()).st_size, MOST_INFLATED)
        self._zip = zipfile.ZipFile(file)
        self._limit = usual if max_bytes is None else max_bytes
        # Sizes are checked before anything is inflated: the header's now, and those of the members
        # once it has said which are needed.
        self._admit({_HEADER})
        text = self._bytes(_HEADER).decode()
        header = json.loads(text)
        if header["format"] != "jaxtmm" or type(header["version"]) is not int:
            raise ValueError("it names another format")
        if header["version"] > FORMAT_VERSION:
            raise Refusal(
                f"it has format version {header['version']}, and this jaxtmm reads up to "
                f"{FORMAT_VERSION}; upgrade jaxtmm"
            )
        sealed = header["version"] >= 5 or "digest" in header
        if header["version"] < 1 or sealed and header.get("digest") != _digest(header):
            raise ValueError("its description is not the one that was saved")
        self._unread = set(re.findall(r'"(\d+\.npy)"', text)) & set(self._zip.namelist())
        self._admit(self._unread | {_HEADER})
        self._altered = False
        self.header = migrate(header)

    def _admit(self, names: set[str]) -> None:
        total = sum(self._zip.getinfo(name).file_size for name in names)
        if total > self._limit:
            raise Refusal(
                f"it would inflate to {total:,} bytes, which is past the size limit of "
                f"{self._limit:,}. If you trust the file, pass a larger max_bytes"
            )
        resources.require_memory({"the file": total}, "Load it on a machine with more memory.")

    def _bytes(self, name: str) -> bytes:
        info = self._zip.getinfo(name)
        # The other methods inflate a block whole, whatever size its member claims.
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(f"{name} is compressed by a method other than deflate")
        with self._zip.open(info) as member:
            return member.read(info.file_size + 1)

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._unread:
            raise ValueError(f"the member {name} is missing, or is named twice")
        self._unread.remove(name)
        stream = io.BytesIO(data := self._bytes(name))
        npy = np.lib.format
        first = npy.read_magic(stream) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(
            stream
        )
        if math.prod(shape) * dtype.itemsize != len(data) - stream.tell():
            raise ValueError(f"{name} does not hold an array of the size that it claims")
        array = np.frombuffer(data, dtype, offset=stream.tell())
        array = array.reshape(shape, order="F" if fortran else "C")
        if "digest" in self.header:
            self._altered |= self.header["members"][name] != _checksum(array)
        return array.astype(dtype.newbyteorder("="), copy=False)

    def require_intact(self) -> None:
        """Raise if an array that was read is not the one that was saved."""
        if self._altered:
            raise ValueError("an array is not the one that was saved")
