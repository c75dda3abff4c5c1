"""MATLAB files of versions 5 and 7.3, from dicts (structs), lists (cells) and arrays."""

import h5py
import numpy as np
from scipy.io import savemat


def save_mat(path, variables, version="7"):
    path.parent.mkdir(parents=True, exist_ok=True)
    if version == "7":
        savemat(path, _for_scipy(variables), do_compression=True)
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            _store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    return path


def _for_scipy(value):
    if isinstance(value, dict):
        return {key: _for_scipy(item) for key, item in value.items()}
    if not isinstance(value, list):
        return value
    cell = np.empty(len(value), object)
    for index, item in enumerate(value):
        cell[index] = _for_scipy(item)
    return cell


def _store(group, name, value):
    if isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, member in value.items():
            _store(item, key, member)
    elif isinstance(value, list):
        hidden = group.file["#refs#"].create_group(str(len(group.file["#refs#"])))
        references = [[_store(hidden, str(k), each).ref] for k, each in enumerate(value)]
        item, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
    else:
        is_text = isinstance(value, str)
        array = np.uint16([ord(letter) for letter in value]) if is_text else value
        item = group.create_dataset(name, data=np.atleast_2d(array).T)
        kind = "char" if is_text else "double"
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item
