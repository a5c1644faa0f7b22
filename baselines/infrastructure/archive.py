"""The file format of saved policies and optima: a zip of a JSON header and `.npy` arrays, read without pickle."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

import crw_gym
from baselines.infrastructure.files import to_json
from crw_gym.checks import Array
from crw_gym.files import PathLike, write_atomically

FORMAT = 1
HEADER = "header.json"
MAX_BYTES = 2**28


def write_archive(path: PathLike, header: Mapping[str, object], arrays: Mapping[str, Array]) -> None:
    """Write the file atomically. The format number and our version are added to the header."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        members = {HEADER: to_json({"format": FORMAT, "version": crw_gym.__version__, **header}).encode()}
        for name, array in arrays.items():
            np.save(buffer := io.BytesIO(), array, allow_pickle=False)
            members[f"{name}.npy"] = buffer.getvalue()
        for name, data in members.items():  # undated, so that equal policies are equal files
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    write_atomically(path, content.getvalue())


def read_archive(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the header and the arrays by name. Raises ValueError for a damaged file or an unknown format."""
    try:
        with zipfile.ZipFile(path) as archive:
            if (size := sum(member.file_size for member in archive.infolist())) > MAX_BYTES:
                raise ValueError(f"it unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}")
            header = json.loads(archive.read(HEADER))
            if (found := header["format"]) == FORMAT:
                names = [name for name in archive.namelist() if name.endswith(".npy")]
                return header, {name.removesuffix(".npy"): _read_array(archive.read(name)) for name in names}
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a saved policy, or is damaged ({error}). Use a file made by `train`."
        ) from None
    raise ValueError(f"{path} has format {found!r}, and this release reads format {FORMAT}. Upgrade crw-gym.")


def _read_array(data: bytes) -> Array:
    """Read one `.npy` member. Its header is checked first, so that a false shape cannot exhaust the memory."""
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "iuf" or math.prod(shape) > len(data):
        raise ValueError(f"an array of {dtype} and shape {shape} is not plain numbers that fit in the file")
    return np.load(io.BytesIO(data), allow_pickle=False)
