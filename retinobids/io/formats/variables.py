"""Files of named arrays: MATLAB's of any version, and NumPy's.

Structs and cells are flattened to the names that MATLAB would use: ``stimulus.images``,
``stimulus{1}``, ``params(2).seq``.
"""

import math
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy

from retinobids.core.errors import InputError, suggestion
from retinobids.io.formats import limits
from retinobids.io.formats.files import reading, require_file

EXTENSIONS = (".mat", ".npz", ".npy")
_KIND = "a file of arrays"
# NumPy parses its header as Python, and zipfile raises RuntimeError for what it cannot unpack.
_FAULTS = (SyntaxError, TokenError, TypeError, RuntimeError)
_MOST_VARIABLES = 50_000  # Also ends a version 7.3 file whose references form a loop.


@dataclass(frozen=True, eq=False)
class Variable:
    """An array of numbers or text, which is read when it is needed."""

    path: Path
    shape: tuple[int, ...]
    loader: Callable[[], Any]

    @property
    def axes(self) -> int:
        """How many of its axes are longer than 1."""
        return sum(size > 1 for size in self.shape)

    def read(self) -> np.ndarray:
        """Return the values."""
        limits.check_limit(self.path, "values", math.prod(self.shape), limits.MAX_APERTURE_VALUES)
        with reading(self.path, _KIND, *_FAULTS):
            values = self.loader()
            return values.toarray() if hasattr(values, "toarray") else np.asarray(values)


Variables = dict[str, Variable]


def read_variables(path: Path) -> Variables:
    """Return a file's arrays by name; that of a .npy file has an empty one."""
    require_file(path)
    listers = {".npy": _npy, ".npz": _npz, ".mat": _mat}
    with reading(path, _KIND, *_FAULTS):
        found = list(islice(listers[path.suffix.lower()](path), _MOST_VARIABLES + 1))
    limits.check_limit(path, "variables or more", len(found), _MOST_VARIABLES)
    return {name: Variable(path, tuple(shape), loader) for name, shape, loader in found}


def members(variables: Variables, name: str) -> Variables:
    """Return the variable of this name, or all that the struct or cell of this name holds."""
    name = name.replace(" ", "")
    inner = tuple(name + mark for mark in ".{(")
    found = {key: each for key, each in variables.items() if key == name or key.startswith(inner)}
    if not found:
        path = next((each.path for each in variables.values()), name)
        raise InputError(path, f"it has no variable {name!r}", suggestion(name, variables))
    return found


Listing = Iterator[tuple[str, tuple[int, ...], Callable[[], Any]]]


def _npy(path: Path) -> Listing:
    values = np.load(path, mmap_mode="r")
    yield "", values.shape, lambda: values


def _npz(path: Path) -> Listing:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
            return npy.read_array(stream, allow_pickle=False)

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            with archive.open(member) as stream:
                old = npy.read_magic(stream) == (1, 0)
                header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
                yield member.removesuffix(".npy"), header(stream)[0], partial(load, member)


def _mat(path: Path) -> Listing:
    from scipy.io import matlab

    def load(name: str) -> Any:
        return matlab.loadmat(str(path), variable_names=[name])[name]

    remedy = "Save it again from MATLAB, or from Octave with -v7."
    with reading(path, "a MATLAB file", matlab.MatReadError, *_FAULTS, remedy=remedy):
        if matlab.matfile_version(str(path))[0] == 2:
            yield from _hdf5(path)
            return
        for name, shape, kind in matlab.whosmat(str(path)):
            if kind in ("struct", "cell"):
                yield from _flattened(name, load(name))
            elif kind not in ("function", "object", "opaque"):
                yield name, shape, partial(load, name)


def _flattened(name: str, value: Any) -> Listing:
    if not hasattr(value, "dtype"):
        return
    if value.dtype.names:
        for number, item in enumerate(value.ravel("F"), 1):
            for key in value.dtype.names:
                yield from _flattened(_field(name, number, value.size, key), item[key])
    elif value.dtype == object:
        for number, item in enumerate(value.ravel("F"), 1):
            yield from _flattened(f"{name}{{{number}}}", item)
    else:
        yield name, value.shape, lambda: value


def _field(struct: str, number: int, count: int, key: str) -> str:
    return f"{struct}({number}).{key}" if count > 1 else f"{struct}.{key}"


def _hdf5(path: Path) -> Listing:
    """Version 7.3 stores axes in reverse, text as UTF-16, and cells as references."""
    import h5py

    def load(address: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = np.asarray(file[address][()]).T
            if file[address].attrs.get("MATLAB_class") == b"char":
                return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
            return values

    def targets(item: Any) -> list[Any]:
        limits.check_limit(path, "cells", item.size, _MOST_VARIABLES)
        return [item.file[reference] for reference in item[()].ravel()]

    def is_references(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype) is not None

    def listed(name: str, item: Any) -> Listing:
        if isinstance(item, h5py.Group):
            for key, member in item.items():
                # In an array of structs, each field is a list of references without a class.
                several = is_references(member) and "MATLAB_class" not in member.attrs
                parts = targets(member) if several else [member]
                for number, part in enumerate(parts, 1):
                    yield from listed(_field(name, number, len(parts), key), part)
        elif is_references(item):
            for number, part in enumerate(targets(item), 1):
                yield from listed(f"{name}{{{number}}}", part)
        elif isinstance(item, h5py.Dataset) and "MATLAB_empty" not in item.attrs:
            yield name, item.shape[::-1], partial(load, item.name)

    with h5py.File(path, "r") as file:
        for name, item in file.items():
            if not name.startswith("#"):
                yield from listed(name, item)
