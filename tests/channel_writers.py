"""Writing channel files as NumPy, MATLAB and h5py do, and reading why one is refused."""

import h5py
import numpy as np
import pytest
import scipy.io

from jcran import load_channels

NATIVE = ["drop", "bs", "user", "bs_antenna", "user_antenna"]
SIONNA = ["drop", "bs", "bs_antenna", "user", "user_antenna", "symbol", "subcarrier"]


def random_channels(*shape):
    rng = np.random.default_rng(0)
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def as_matlab(array):
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_v73(path, **values):
    """A dictionary is a struct, an array of objects a cell, and one of records a struct array."""

    def references(parent, name, cell):
        targets = np.empty(cell.shape, h5py.ref_dtype)
        for index in np.ndindex(cell.shape):
            targets[index] = put(hidden, str(next(numbers)), cell[index]).ref
        return parent.create_dataset(name, data=targets.T, dtype=h5py.ref_dtype)

    def put(parent, name, value):
        if isinstance(value, dict) or value.dtype.names:
            item, kind = parent.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value.dtype.names:
                (put if isinstance(value, dict) else references)(item, field, value[field])
        elif value.dtype == object:
            item, kind = references(parent, name, value), "cell"
        else:
            stored = as_matlab(value).T
            real = stored.real.dtype
            if np.iscomplexobj(stored):
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            item = parent.create_dataset(name, data=stored)
            kind = {"float64": "double", "float32": "single"}.get(real.name, real.name)
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        hidden, numbers = file.create_group("#refs#"), iter(range(10**6))
        for name, value in values.items():
            put(file, name, value)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_v5(path, **values):
    scipy.io.savemat(path, values)


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


WRITERS = {
    "c.npy": np.save,
    "fortran.npy": lambda path, h: np.save(path, np.asfortranarray(h)),
    "big_endian.npy": lambda path, h: np.save(path, h.astype(h.dtype.newbyteorder(">"))),
    "stored.npz": lambda path, h: np.savez(path, H=h),
    "compressed.npz": lambda path, h: np.savez_compressed(path, H=h),
    "fortran.npz": lambda path, h: np.savez_compressed(path, H=np.asfortranarray(h)),
    "v5.mat": lambda path, h: save_v5(path, H=as_matlab(h)),
    "v7.mat": lambda path, h: scipy.io.savemat(path, {"H": as_matlab(h)}, do_compression=True),
    "v73.mat": lambda path, h: save_v73(path, H=h),
    "plain.h5": lambda path, h: save_hdf5(path, H=h),
}
every_format = pytest.mark.parametrize("name", WRITERS)
both_matlabs = pytest.mark.parametrize("name", ["v5.mat", "v73.mat"])


def write(h, name="c.npy"):
    WRITERS[name](name, h)
    return name


def refusal(path, *args, **kwargs):
    """The message with which a file is refused, after the file's name."""
    with pytest.raises(ValueError) as caught:
        load_channels(path, *args, **kwargs)
    named, _, cause = str(caught.value).partition(": ")
    assert named == path
    return cause
