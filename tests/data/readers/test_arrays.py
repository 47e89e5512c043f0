"""Files of NumPy and MATLAB."""

import io

import h5py
import numpy as np
import pytest
import scipy.io

TIME = np.arange(20) / 4
PATH = np.column_stack([10 + TIME**2, 5 - TIME])
TABLE = np.column_stack([TIME, PATH])


def saved(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def version_7_3(variables):
    """HDF5 below MATLAB's own header, with the axes in reverse."""

    def store(group, name, value):
        if isinstance(value, dict):
            struct = group.create_group(name)
            for field, values in value.items():
                store(struct, field, values)
        else:
            group[name] = np.atleast_2d(value.T)

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        for name, value in variables.items():
            store(root, name, value)
    return b"MATLAB 7.3 MAT-file".ljust(512) + file.getvalue()[512:]


WRITERS = {
    "npz": lambda variables: saved(np.savez_compressed, **variables),
    "mat": lambda variables: saved(scipy.io.savemat, variables),
    "mat 7.3": version_7_3,
}
VARIABLES = {
    "vectors": {"t": TIME, "x": PATH[:, 0], "y": PATH[:, 1], "rate": np.array([4.0]), "gains": np.arange(3.0)},
    "a matrix": {"data": TABLE},
    "a matrix on its side": {"data": TABLE.T},
    "times and positions": {"time": TIME, "pos": PATH, "vel": PATH * 9},
    "times and a matrix": {"t": TIME, "measured": PATH},
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("name", VARIABLES)
def test_variables_in_any_shape(read, name, writer):
    tracks = read(WRITERS[writer](VARIABLES[name]))
    assert (tracks.time.tolist(), tracks.position.tolist()) == (TIME.tolist(), PATH.tolist())


@pytest.mark.parametrize("writer", WRITERS)
def test_several_matrices_need_a_choice(read, refused, writer):
    content = WRITERS[writer]({"first": TABLE, "second": TABLE[:9]})
    assert "choose one with data.table" in refused(content)
    assert len(read(content, table="second").time) == 9
    assert "one of first, second" in refused(content, table="third")
    assert "again" in refused(content[:600] if writer == "mat 7.3" else content[:250])


@pytest.mark.parametrize("writer", ["mat", "mat 7.3"])
def test_a_struct(read, writer):
    assert read(WRITERS[writer]({"log": VARIABLES["vectors"]})).position.tolist() == PATH.tolist()


@pytest.mark.parametrize("kind", ["cell", "struct"])
def test_each_entry_of_a_cell_or_struct_array_is_a_track(read, kind):
    entries = np.empty(2, dtype=object if kind == "cell" else [(name, object) for name in "txy"])
    for number, table in enumerate((TABLE, TABLE[:7] + np.array([0, 90, 0]))):
        entries[number] = table if kind == "cell" else tuple(table.T)
    tracks = read(WRITERS["mat"]({"tracks": entries}))
    assert (tracks.lengths.tolist(), tracks.position[20].tolist(), tracks.typical_step) == ([20, 7], [100, 5], 0.25)


def test_a_cell_array_that_is_named_like_a_time_is_left_out(read):
    tracks, times = np.empty(2, dtype=object), np.empty(2, dtype=object)
    tracks[:], times[:] = [TABLE, TABLE[:7] + 90], [TIME, TIME[:7]]
    found = read(WRITERS["mat"]({"tracks": tracks, "time": times}))
    assert found.lengths.tolist() == [20, 7]
    assert "Variables that are not read: time" in " ".join(found.reading.notes)


def test_an_npy_file_of_several_tracks_may_start_with_either_axis(read):
    tracks = np.stack([PATH, PATH + 100, PATH + 200])
    for array in (tracks, tracks.transpose(1, 0, 2), tracks.astype(">f8")):
        assert read(saved(np.save, array)).position.tolist() == tracks.reshape(-1, 2).tolist()


def test_python_objects_are_never_unpickled(refused):
    assert "pickled" in refused(saved(np.save, {"trajectories": PATH}))
    assert "pickled" in refused(saved(np.savez, a={"trajectories": PATH}))
