"""Save arrays as NumPy and MATLAB do, and read them back as channels."""

import re
import shlex

import h5py
import numpy as np
import pytest
import scipy.io

import hjdist
from hjdist._relay.system.channels import LINKS, UNCERTAIN_LINKS

MAT = ["5", "7", "7.3"]
FORMATS = ["npz", *MAT]
# For a test of what does not depend on the format: the quick tests try only one.
SLOW_FORMATS = [form if form == "5" else pytest.param(form, marks=pytest.mark.slow) for form in FORMATS]
FIRST, LAST = "draws,helpers,antennas", "antennas,helpers,draws"
SYMBOLS = dict(zip(LINKS, ["h0", "h0_tilde", "g0", "hk", "hk_tilde", "gk"], strict=True))


def clean(draws=7, helpers=5, antennas=3, radii=False):
    random = np.random.default_rng(1)
    shapes = {link: (draws, helpers, antennas) if "helper" in link else (draws, antennas) for link in LINKS}
    arrays = {link: random.normal(size=shape) + 1j * random.normal(size=shape) for link, shape in shapes.items()}
    return arrays | {f"eps_{link}": random.random(shapes[link][:-1]) for link in UNCERTAIN_LINKS if radii}


def cells(items, shape=None):
    array = np.empty(len(items), object)
    for position, item in enumerate(items):
        array[position] = item
    return array.reshape(shape or (1, -1))


def structs(records):
    array = np.empty((1, len(records)), [(name, object) for name in records[0]])
    for position, record in enumerate(records):
        array[0, position] = tuple(record.values())
    return array


def as_matlab(value):
    """MATLAB keeps at least two axes, and no trailing axis of length 1 beyond them."""
    if not isinstance(value, np.ndarray | float | int):
        return value
    shape = (*np.shape(value), 1, 1)
    while len(shape) > 2 and shape[-1] == 1:
        shape = shape[:-1]
    return np.reshape(value, shape)


def put_hdf5(group, name, value):
    """Store a value as MATLAB's save -v7.3 does."""

    def references(items):
        store = group.file.require_group("#refs#")
        made = [put_hdf5(store, f"r{len(store)}", item).ref for item in items.flat]
        return np.array(made, h5py.ref_dtype).reshape(items.shape).T

    value = as_matlab(value)
    if isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.array([[ord(letter)] for letter in value], "u2")), "char"
    elif isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            put_hdf5(item, field, inner)
    elif value.dtype.names:
        item, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            item[field] = references(value[field])
    elif not value.size:
        item, kind = group.create_dataset(name, data=np.array(value.shape, "u8")), "double"
        item.attrs["MATLAB_empty"] = np.uint8(1)
    elif value.dtype == object:
        item, kind = group.create_dataset(name, value.shape[::-1], h5py.ref_dtype), "cell"
        item[...] = references(value)
    else:
        part = value.real.dtype
        data = np.rec.fromarrays([value.T.real, value.T.imag], names="real,imag") if part != value.dtype else value.T
        item = group.create_dataset(name, data=data)
        kind = {"float64": "double", "float32": "single"}.get(part.name, part.name)
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save(folder, form, variables):
    path = folder / ("saved.npz" if form == "npz" else "saved.mat")
    if form == "npz":
        np.savez(path, **variables)
    elif form == "7.3":
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, value in variables.items():
                put_hdf5(file, name, value)
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(116) + bytes(8) + b"\0\2IM")
    else:
        scipy.io.savemat(path, {name: as_matlab(item) for name, item in variables.items()}, do_compression=form == "7")
    return path


def draws_last(arrays):
    return {SYMBOLS[name]: array.T for name, array in arrays.items()}


def assert_reads(path, arrays, **settings):
    found = hjdist.read_channels(path, **settings).arrays()
    assert found.keys() == arrays.keys()
    for name, array in arrays.items():
        np.testing.assert_array_equal(found[name], array, err_msg=name)


def refusal(path, **settings):
    with pytest.raises(hjdist.HjdistError) as caught:
        hjdist.read_channels(path, **settings)
    return str(caught.value)


def offers(message):
    """The settings that an error offers to paste, as keywords of read_channels."""
    words = [shlex.split(word)[0] for word in re.findall(r"--set (['\"]?channel_\S+)", message)]
    return [dict([word.split("=", 1)]) for word in words]
