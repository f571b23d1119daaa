"""Arrays on disk: how they are known, and how they travel to a worker by their file's name."""

import io
import mmap
import os
import sys
import zipfile
from typing import Any

import numpy as np


def is_mapped(array: Any) -> bool:
    """Whether its memory is a map of any kind."""
    return isinstance(_owners(array)[-1], mmap.mmap)


def mapped_file(array: Any) -> np.memmap | None:
    """The map of a named file that has the entries of `array`. A copy on write may have others."""
    if type(array) not in (np.ndarray, np.memmap) or not is_mapped(array):
        return None
    whole = _owners(array)[-2]
    is_shared = isinstance(whole, np.memmap) and whole.mode != "c"
    return whole if is_shared and os.path.exists(whole.filename or "") else None


def safe_to_read(array: Any) -> Any:
    """`array`, opened anew if it is in a zip file that was written and closed."""
    store = array.store if _is_a(array, "zarr", "Array") else None
    if store is None or not _is_writable_zip(store) or getattr(store, "_is_open", True):
        return array
    return sys.modules["zarr"].open_array(
        type(store)(store.path, mode="r"), path=array.path, mode="r"
    )


def pickled(value: Any) -> bytes:
    """With each file in it by name, to be opened for reading only."""
    import cloudpickle  # which comes with Dask

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            return _by_name(part) or super().reducer_override(part)

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _owners(array: Any) -> list[Any]:
    """`array`, what it is a view of, and so on."""
    base = array.obj if isinstance(array, memoryview) else getattr(array, "base", None)
    return [array] if base is None else [array, *_owners(base)]


def _by_name(part: Any) -> tuple[Any, ...] | None:
    if (whole := mapped_file(part)) is not None:
        offset = whole.offset + part.ctypes.data - whole.ctypes.data
        return _map, (whole.filename, part.shape, part.dtype, offset, part.strides)
    if _is_a(part, "h5py", "Dataset") and os.path.exists(part.file.filename):
        return _dataset, (os.path.abspath(part.file.filename), part.name)
    if _is_writable_zip(part):
        if not zipfile.is_zipfile(part.path):
            raise ValueError(
                f"{part.path} is still being written, so no other process can read it. Close the "
                "store, and open it with mode='r'."
            )
        return object.__new__, (type(part),), part.__getstate__() | {"_zmode": "r"}
    return None


def _is_writable_zip(store: Any) -> bool:
    """Zarr 3.1 opens its file in the same mode again, and "w" empties it."""
    mode = getattr(store, "_zmode", "r") if _is_a(store, "zarr.storage", "ZipStore") else "r"
    return mode != "r" and store.path is not None


def _is_a(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _map(path: Any, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, np.memmap(path, mode="r"), offset, strides)


def _dataset(path: str, name: str) -> Any:
    import h5py

    return h5py.File(path, "r")[name]
