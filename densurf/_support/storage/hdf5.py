"""Write a State's tree to an HDF5 file, and read it back or say why not."""

import io
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import h5py
import numpy as np

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf._support.storage.atomic import atomic_write
from densurf._support.storage.tree import StoredNode, flatten, restore

FORMAT = 2
"""Format 2 only adds keys, which each record's `from_state` fills in for a file of format 1. It has its own
number so that 0.1.0 refuses a model that it would misread, such as an anisotropic one."""
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEADER = ("software", "version", "format", "kind", "sha256")
_UNSAFE = re.compile(r"[%/\x00\ud800-\udfff]")
_RESERVED = {"": "%", ".": "%2E"}
_SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)
_SMALLEST_COMPRESSED = 1024
_CHUNK_BYTES = 2**20


def write_state(path: str | Path, state: State, *, kind: str, compress: bool = True) -> None:
    """Replace `path` in one step. `kind` says what the file is, such as "results" or "checkpoint"."""
    tree = flatten(state)
    image = io.BytesIO()
    # The file is built in memory, as HDF5 cannot close one cleanly on a full disk. The layout of HDF5 1.10
    # has a checksum on all of its metadata, and R's packages read it.
    with h5py.File(image, "w", libver=("v110", "v110"), track_order=True) as file:
        _label(file, {"software": "densurf", "version": version("densurf"), "kind": kind})
        _label(file, {"sha256": tree.digest()})
        file.attrs["format"] = np.int32(FORMAT)
        _fill(file, tree, compress)
    with atomic_write(path) as temporary:
        temporary.write_bytes(image.getbuffer())


def read_state(path: str | Path, *, kind: str) -> State:
    """The State that `write_state` stored. A file that is not whole, or of another kind, is refused."""
    try:
        stream = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path to the {kind} file."
        ) from error
    with stream:
        if not _SIGNATURE.startswith(stream.read(len(_SIGNATURE))):
            raise _foreign(path, kind, "it is not an HDF5 file")
        try:
            # Through a stream, HDF5 takes no lock, which many clusters' file systems would refuse.
            with h5py.File(stream, "r") as file:
                _check_header(path, file.attrs, kind)
                tree = _read(file)
                digest = _word(file.attrs["sha256"])
            if tree.digest() != digest:
                raise ValueError("its contents do not match their checksum")
            return restore(tree)
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            raise InputError(
                f"{path} is truncated or damaged, or was changed by another program ({error}). "
                "Copy it again from its source, or delete it and run the analysis again."
            ) from error


def _foreign(path: str | Path, kind: str, reason: str) -> InputError:
    return InputError(f"{path} is not a densurf {kind} file: {reason}. Check the path.")


def _check_header(path: str | Path, header: Any, kind: str) -> None:
    if "software" not in header or _word(header["software"]) != "densurf":
        raise _foreign(path, kind, "another program wrote it")
    if int(header["format"]) > FORMAT:
        raise InputError(
            f"{path} has format {int(header['format'])}, from a newer densurf ({_word(header['version'])}). "
            f"This one reads up to format {FORMAT}. Upgrade densurf to open it."
        )
    if _word(header["kind"]) != kind:
        raise _foreign(path, kind, f"it is a {_word(header['kind'])} file")


def _word(attribute: Any) -> str:
    return attribute.decode() if isinstance(attribute, bytes) else str(attribute)


def _label(target: Any, notes: dict[str, str]) -> None:
    """A file has thousands of these, and `attrs` takes four times as long over each."""
    for name, note in notes.items():
        value = _as_utf8(np.array(note.encode()))
        kind = _text_type(value.itemsize)
        h5py.h5a.create(target.id, name.encode(), kind, _SCALAR).write(value, mtype=kind)


@cache
def _text_type(length: int) -> Any:
    return h5py.h5t.py_create(h5py.string_dtype("utf-8", length), logical=True)


def _as_utf8(values: np.ndarray) -> np.ndarray:
    return values.view(h5py.string_dtype("utf-8", values.itemsize)) if values.dtype.kind == "S" else values


def _link_name(key: str) -> str:
    """A key as HDF5 allows it: percent-encoded where it must be, and "%" for the empty key."""
    return _RESERVED.get(key) or _UNSAFE.sub(lambda found: quote(found[0], "", errors="surrogatepass"), key)


def _fill(target: Any, node: StoredNode, compress: bool) -> None:
    _label(target, {"type": node.type, **node.notes})
    for key, child in node.content.items() if isinstance(node.content, dict) else ():
        name = _link_name(key)
        content = child.content
        if isinstance(content, dict):
            made = target.create_group(name, track_order=True)
        else:
            filters = _filters(content) if compress and content.nbytes >= _SMALLEST_COMPRESSED else {}
            made = target.create_dataset(name, data=_as_utf8(content), track_times=False, **filters)
        _fill(made, child, compress)


def _filters(values: np.ndarray) -> dict[str, Any]:
    """Shuffle and gzip, which every HDF5 has, on chunks of whole rows."""
    if values.ndim == 0:
        return {}
    rows = int(np.clip(_CHUNK_BYTES * len(values) // values.nbytes, 1, len(values)))
    return {
        "chunks": (rows, *values.shape[1:]),
        "shuffle": True,
        "compression": "gzip",
        "compression_opts": 1,
    }


def _read(source: Any) -> StoredNode:
    skipped = _HEADER if isinstance(source, h5py.File) else ()
    notes = {name: _word(note) for name, note in source.attrs.items() if name not in skipped}
    if isinstance(source, h5py.Dataset):
        if source.external or source.is_virtual:
            raise ValueError(f"{source.name} points to another file")
        return StoredNode(notes.pop("type"), source[...], notes)
    children = {}
    for name in source:
        if not isinstance(source.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name} is a link")
        children["" if name == "%" else unquote(name, errors="surrogatepass")] = _read(source[name])
    return StoredNode(notes.pop("type"), children, notes)
