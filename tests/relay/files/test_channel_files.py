"""Each way of saving channels gives exactly the clean channels, or an error with its cause and remedy."""

import io
import itertools
import pickle
import re
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from array_files import FIRST, FORMATS, LAST, MAT, SLOW_FORMATS, SYMBOLS, cells, clean, save, structs
from support import REFERENCE

from hjdist._relay.files.channels import marked, read_channels, write_channels
from hjdist._relay.files.formats import open_array_file
from hjdist._relay.files.variables import MAX_FILE_BYTES
from hjdist._relay.system.channels import HELPER_LINKS, LINKS, Channels
from hjdist._util.array_files import check_output, write_arrays
from hjdist._util.errors import HjdistError

AXES = ("draws", "helpers", "antennas")
MATLAB_SAMPLES = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


def ordered(arrays, order=AXES[::-1]):
    def turn(name, array):
        own = [axis for axis in AXES if axis != "helpers" or "helper" in name][: array.ndim]
        return array.transpose([own.index(axis) for axis in order if axis in own])

    return {name: turn(name, array) for name, array in arrays.items()}


def symbols(arrays):
    return {SYMBOLS.get(name, name): array for name, array in arrays.items()}


def same(channels, arrays):
    found = channels.arrays()
    return found.keys() == arrays.keys() and all(np.array_equal(found[name], arrays[name]) for name in arrays)


def refusal(path, **options):
    with pytest.raises(HjdistError) as caught:
        read_channels(path, **options)
    return str(caught.value)


def assert_read_or_settled(path, arrays):
    try:
        assert same(read_channels(path), arrays)
    except HjdistError as error:
        offered = re.findall(r"--set channel_axes=(\S+)", str(error))
        assert len(offered) > 1, error
        assert any(same(read_channels(path, axes=value), arrays) for value in offered), error


@pytest.mark.parametrize("path", sorted(REFERENCE.rglob("*.npz")), ids=lambda path: path.stem)
def test_reference_files_need_no_option(path):
    assert same(read_channels(path), dict(np.load(path)))


@pytest.mark.parametrize("form", SLOW_FORMATS)
@pytest.mark.parametrize("sizes", [(7, 5, 3), (3, 3, 3), (1, 1, 1), (2, 4, 8), (4, 0, 2), (5, 3, 1), (1, 0, 3)])
def test_written_channels_read_back_with_no_option(tmp_path, form, sizes):
    path = tmp_path / ("out.npz" if form == "npz" else "out.mat")
    for arrays in (clean(*sizes), clean(*sizes, radii=True)):
        write_channels(path, Channels(**arrays), mat_version="7" if form == "npz" else form)
        assert same(read_channels(path), arrays)


@pytest.mark.parametrize("form", SLOW_FORMATS)
@pytest.mark.parametrize("order", list(itertools.permutations(AXES)), ids=",".join)
def test_every_order_of_axes(tmp_path, form, order):
    arrays = clean(radii=True)
    assert same(read_channels(save(tmp_path, form, ordered(arrays, order))), arrays)
    arrays = clean(3, 3, 3)
    assert same(read_channels(save(tmp_path, form, ordered(arrays, order)), axes=",".join(order)), arrays)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", list(itertools.product([1, 2, 3], [0, 1, 2], [1, 2])), ids=str)
def test_ties_and_dropped_axes_are_read_rightly_or_settled_by_an_offered_option(tmp_path, sizes):
    for radii, order in itertools.product([False, True], [AXES, AXES[::-1], ("helpers", "antennas", "draws")]):
        arrays = clean(*sizes, radii=radii)
        turned = symbols(ordered(arrays, order))
        assert_read_or_settled(save(tmp_path, "5", turned), arrays)
        assert_read_or_settled(save(tmp_path, "npz", {name: array.squeeze() for name, array in turned.items()}), arrays)


def test_draws_and_antennas_are_never_told_apart_by_size(tmp_path):
    arrays = clean(500, 5, 3)
    path = save(tmp_path, "7", ordered(arrays))
    assert refusal(path).splitlines()[1:] == [
        "  --set channel_axes=antennas,helpers,draws  for 500 draws, 5 helpers, 3 antennas",
        "  --set channel_axes=draws,helpers,antennas  for 3 draws, 5 helpers, 500 antennas",
    ]
    assert same(read_channels(path, axes="Nt x K x trials"), arrays)
    assert same(read_channels(path, antennas=3), arrays)
    assert "more than one way" in refusal(path, antennas=4)


@pytest.mark.parametrize("form", MAT)
def test_what_settles_the_axes_from_inside_the_file(tmp_path, form):
    arrays = clean()
    for extra in ({"Nt": 3.0}, {"channel_axes": LAST}):
        assert same(read_channels(save(tmp_path, form, symbols(ordered(arrays)) | extra)), arrays)
    assert f"--set channel_axes={FIRST}  for 7 draws" in refusal(save(tmp_path, form, arrays))
    stale = save(tmp_path, form, arrays | {"channel_axes": LAST})
    assert same(read_channels(stale, axes="draws,helpers,antennas"), arrays)
    many = clean(1025, 2, 3)
    assert same(read_channels(save(tmp_path, form, ordered(many))), many)


def test_readings_that_give_identical_arrays_are_not_ambiguous(tmp_path):
    arrays = {name: np.full_like(array, array.flat[0]) for name, array in clean(3, 3, 3).items()}
    assert same(read_channels(save(tmp_path, "7", symbols(arrays))), arrays)


def test_links_may_differ_in_order_where_their_sizes_leave_no_doubt(tmp_path):
    arrays = clean(radii=True)
    mixed = arrays | {"relay_bob": arrays["relay_bob"].T, "helper_eve": arrays["helper_eve"].transpose(2, 0, 1)}
    assert same(read_channels(save(tmp_path, "npz", mixed)), arrays)


@pytest.mark.parametrize("form", FORMATS)
def test_single_draw_as_columns_or_rows(tmp_path, form):
    arrays = clean(1)
    columns = {name: array[0].T if "helper" in name else array.T for name, array in arrays.items()}
    path = save(tmp_path, form, columns)
    assert f"channel_axes={LAST}  for 1 draw, 5 helpers, 3 antennas" in refusal(path)
    assert same(read_channels(path, axes=LAST), arrays)
    rows = {name: array.T for name, array in columns.items()}
    assert same(read_channels(save(tmp_path, form, rows), axes="helpers,antennas"), arrays)


def test_one_draw_taken_out_of_the_documented_layout(tmp_path):
    arrays = clean(1)
    path = save(tmp_path, "npz", {name: array[0] for name, array in arrays.items()})
    assert "for 3 draws, 5 helpers, 1 antenna" in refusal(path)
    assert same(read_channels(path, axes="helpers,antennas"), arrays)


@pytest.mark.parametrize("form", SLOW_FORMATS)
@pytest.mark.parametrize(
    "convert",
    [lambda array: array.astype("c8"), np.real, lambda array: (9 * array.real).astype("i2"), np.asfortranarray],
    ids=["single", "real", "integer", "column-major"],
)
def test_number_types(tmp_path, form, convert):
    arrays = {name: convert(array) for name, array in clean().items()}
    assert same(read_channels(save(tmp_path, form, arrays), axes=FIRST), arrays)


def test_compressed_big_endian_npz_under_another_suffix(tmp_path):
    arrays = clean()
    with (tmp_path / "channels.mat").open("wb") as file:
        np.savez_compressed(file, **{name: array.astype(">c16") for name, array in arrays.items()})
    assert same(read_channels(tmp_path / "channels.mat"), arrays)


def in_cells(arrays):
    """The ways of keeping draws or helpers in cells and structs, with column vectors inside."""
    draws = range(len(arrays["alice_relay"]))
    relay = {name: array.T for name, array in arrays.items() if name not in HELPER_LINKS}

    def helpers_as(convert):
        return relay | {name: convert(arrays[name]) for name in HELPER_LINKS}

    return {
        "cells of draws": {name: cells([row.T for row in array]) for name, array in arrays.items()},
        "cells of helpers": helpers_as(lambda array: cells(list(array.transpose(1, 2, 0)))),
        "only helpers in cells of draws": helpers_as(lambda array: cells([row.T for row in array])),
        "grid": helpers_as(lambda array: cells(list(array.reshape(-1, array.shape[2])), array.shape[:2])),
        "nested": helpers_as(lambda array: cells([cells(list(row)) for row in array])),
        "struct": {"run": {"data": ordered(arrays), "seed": 1.0}},
        "struct array": {"trial": structs([{name: array[i].T for name, array in arrays.items()} for i in draws])},
        "cells of structs": {"trial": cells([{name: array[i].T for name, array in arrays.items()} for i in draws])},
    }


@pytest.mark.parametrize("form", ["7", "7.3"])
@pytest.mark.parametrize("way", in_cells(clean()))
def test_cells_and_structs(tmp_path, form, way):
    arrays = clean(4, 2, 3)
    path = save(tmp_path, form, in_cells(arrays)[way])
    assert same(read_channels(path, antennas=3 if way in ("struct", "cells of helpers") else None), arrays)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sizes", [(2, 2, 3), (2, 3, 2), (3, 2, 2), (2, 2, 2), (1, 2, 2), (2, 1, 2), (2, 2, 1)], ids=str
)
def test_cells_with_ties_are_read_rightly_or_settled_by_an_offered_option(tmp_path, sizes):
    arrays = clean(*sizes)
    for variables in in_cells(arrays).values():
        assert_read_or_settled(save(tmp_path, "5", variables), arrays)


@pytest.mark.parametrize("form", FORMATS)
def test_no_helpers(tmp_path, form):
    arrays = clean(helpers=0)
    variables = arrays | dict.fromkeys(HELPER_LINKS, np.zeros((0, 0)))
    assert same(read_channels(save(tmp_path, form, variables), axes=FIRST), arrays)
    path = save(tmp_path, form, {link: arrays[link] for link in LINKS[:3]})
    assert "--set helpers=0" in refusal(path)
    assert same(read_channels(path, helpers=0, axes=FIRST), arrays)


@pytest.mark.parametrize("form", FORMATS)
def test_scalar_radii_broadcast_and_absent_ones_stay_none(tmp_path, form):
    path = save(tmp_path, form, clean() | {"eps_relay_eve": 0.25, "eps_gk": 0.5, "channel_axes": FIRST})
    assert same(
        read_channels(path), clean() | {"eps_relay_eve": np.full(7, 0.25), "eps_helper_eve": np.full((7, 5), 0.5)}
    )


@pytest.mark.parametrize(
    "spelling",
    [
        "h_0 tilde_h_0 g_0 h_k h_tilde_k g_k",
        "H0 ht0 G0 Hk htk Gk",
        "h0 h0_tilde_hat g0_hat hk_hat hat_tilde_hk gk_est",
        "AliceRelay RelayBob RelayEve AliceHelper HelperBob HelperEve",
    ],
)
def test_spellings(tmp_path, spelling):
    path = save(tmp_path, "7", dict(zip(spelling.split(), ordered(clean()).values(), strict=True)))
    assert same(read_channels(path, axes=LAST), clean())


@pytest.mark.parametrize("form", MAT)
def test_own_names_through_the_mapping(tmp_path, form):
    arrays = clean(radii=True)
    variables = ordered(arrays)
    variables["data"] = {"Hb": variables.pop("relay_bob")}
    variables["helper"] = structs([{"g": one} for one in variables.pop("helper_eve").swapaxes(0, 1)])
    path = save(tmp_path, form, variables)
    assert same(read_channels(path, names=["relay_bob=data.Hb", "gk = helper.g"]), arrays)
    assert re.search(r"relay_bob \(h0_tilde\).*data\.Hb.*channel_names=relay_bob=NAME,helper_eve=NAME", refusal(path))
    assert "Did you mean 'data.Hb'?" in refusal(path, names=["relay_bob=data.hb"])
    assert "data is a struct" in refusal(path, names=["relay_bob=data", "gk=helper.g"])


@pytest.mark.parametrize("form", MAT)
def test_two_sets_of_channels_are_not_chosen_between(tmp_path, form):
    first = symbols(clean(2))
    path = save(tmp_path, form, {"a": first, "b": symbols(clean(radii=True))})
    message = refusal(path)
    assert "alice_relay could be a.h0 or b.h0" in message
    offered = message.split("channel_names=")[1].rstrip('"').split(",")
    assert same(read_channels(path, names=offered, antennas=3), clean(2))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"names": ["Hb"]}, "such as relay_bob=Hb"),
        ({"names": ["relay_bbo=Hb"]}, "Did you mean 'relay_bob'"),
        ({"names": ["relay_bob=a", "h0_tilde=b"]}, "relay_bob twice"),
        ({"axes": "draws,draws,antennas"}, "once each"),
        ({"axes": "draws,antennas,helpers"}, f"--set channel_axes={FIRST}  for 7 draws, 5 helpers"),
        ({"axes": "antennas"}, "with channel_axes=antennas"),
    ],
)
def test_wrong_options(tmp_path, options, expected):
    assert expected in refusal(save(tmp_path, "npz", clean()), **options)


def mat5_element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def mat5_header(matlab_class, shape, name):
    sizes = mat5_element(5, struct.pack(f"<{len(shape)}i", *shape)) if shape else b""
    return mat5_element(6, struct.pack("<II", matlab_class, 0)) + sizes + mat5_element(1, name)


def test_workspace_with_variables_that_scipy_cannot_parse(tmp_path):
    others = {"note": "run 4", "A": scipy.sparse.eye(3), "options": {"tolerance": 1e-6}, "none": cells([], (0, 0))}
    path = save(tmp_path, "7", others | symbols(ordered(clean())) | {"Nt": 3})
    saved = path.read_bytes()
    broken_struct = mat5_element(14, mat5_header(2, (1, 1), b"model") + mat5_element(14, bytes(8)))
    table = mat5_element(14, mat5_header(17, (), b"results") + mat5_element(1, b"MCOS"))
    path.write_bytes(saved[:128] + broken_struct + table + saved[128:])
    with pytest.raises((TypeError, ValueError)):
        scipy.io.loadmat(path)
    assert same(read_channels(path), clean())
    assert "A is a sparse matrix" in refusal(path, names=["relay_bob=A"])


def test_v73_loads_only_what_is_needed(tmp_path):
    path = save(tmp_path, "7.3", symbols(ordered(clean())) | {"Nt": 3.0})
    with h5py.File(path, "r+") as file:
        file.create_dataset("huge", (10**6, 10**6), "f8", chunks=(64, 64)).attrs["MATLAB_class"] = np.bytes_("double")
        loop = file.create_dataset("loop", (1, 1), h5py.ref_dtype)
        loop[0, 0], loop.attrs["MATLAB_class"] = loop.ref, np.bytes_("cell")
    assert same(read_channels(path), clean())
    assert "the limit is 8 GiB" in refusal(path, names=["relay_bob=huge"])
    assert "8 levels" in refusal(path, names=["relay_bob=loop"])


@pytest.mark.skipif(not MATLAB_SAMPLES.is_dir(), reason="this SciPy has no test data")
@pytest.mark.parametrize(
    ("sample", "name", "expected"),
    [
        ("testhdf5_7.4_GLNX86", "testdouble", np.arange(9)[None] * np.pi / 4),
        ("testcomplex_6.1_SOL2", "testcomplex", np.exp(1j * np.arange(9)[None] * np.pi / 4)),
        ("test3dmatrix_7.4_GLNX86", "test3dmatrix", np.arange(1, 25).reshape(4, 3, 2).T),
        ("teststructnest_7.4_GLNX86", "teststructnest.one", [[1]]),
    ],
)
def test_files_that_matlab_itself_wrote(sample, name, expected):
    with open_array_file(MATLAB_SAMPLES / f"{sample}.mat") as contents:
        np.testing.assert_allclose(contents.load(name).values, expected, atol=1e-15)


@pytest.mark.parametrize(
    ("form", "name", "index", "value", "expected"),
    [
        ("npz", "helper_bob", (4, 1, 2), np.nan, "helper_bob[4,1,2] is NaN (Python's index, from 0)"),
        ("7", "helper_bob", (4, 1, 2), complex(0, np.inf), "helper_bob(5,2,3) is Inf (MATLAB's index, from 1)"),
        ("7.3", "relay_eve", (6, 0), np.nan, "relay_eve(7,1) is NaN (MATLAB's index, from 1)"),
        ("npz", "eps_helper_eve", (2, 3), -0.5, "eps_helper_eve[2,3] is -0.5 (Python's index, from 0)"),
        ("5", "eps_relay_bob", (2,), np.inf, "eps_relay_bob(3,1) is Inf"),
    ],
)
def test_bad_entries_are_named_with_their_index(tmp_path, form, name, index, value, expected):
    arrays = clean(radii=True)
    arrays[name][index] = value
    assert expected in refusal(save(tmp_path, form, arrays))


@pytest.mark.parametrize("form", ["7", pytest.param("7.3", marks=pytest.mark.slow)])
def test_bad_entries_inside_cells_and_structs(tmp_path, form):
    arrays = clean(4, 2, 3)
    arrays["helper_eve"][3, 1, 2] = np.nan
    ways = in_cells(arrays)
    assert "trial(4).helper_eve(3,2) is NaN" in refusal(save(tmp_path, form, ways["struct array"]))
    assert "helper_eve{4,2}(" in refusal(save(tmp_path, form, ways["grid"]))
    ways["cells of draws"]["alice_helper"][0, 2] = np.ones((2, 3))
    assert "alice_helper{3} is 2×3, but alice_helper{1} is 3×2" in refusal(save(tmp_path, form, ways["cells of draws"]))


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"alice_relay": np.ones((6, 3))}, ": alice_relay is 6×3, not 7×3. The rest"),
        ({"alice_helper": np.ones((7, 4, 3))}, ": alice_helper is 7×4×3, not 7×5×3. The rest"),
        ({"helper_eve": np.ones((7, 5, 3, 2))}, "helper_eve is 7×5×3×2, not 7×5×3"),
        ({"helper_bob": np.ones((0, 0))}, "helper_bob is 0×0, not 7×5×3"),
        ({"eps_helper_bob": np.ones(7)}, "eps_helper_bob is 7, not 7×5"),
        ({"eps_relay_bob": np.full(7, 1j)}, "must be real"),
        ({"relay_bob": np.array(["a"])}, "relay_bob is text"),
        (clean(0), "alice_relay is empty"),
        pytest.param(clean(1025, 0, 1025), "the limits are 1024 helpers, 1024 antennas", marks=pytest.mark.slow),
        (clean(1, 1025, 1), "the limits are 1024 helpers, 1024 antennas"),
        (ordered(clean(500, 2, 3)), f"--set channel_axes={LAST}  for 500 draws"),
    ],
)
def test_mismatches_and_limits(tmp_path, change, expected):
    assert expected in refusal(save(tmp_path, "npz", clean() | change))


class Tripwire:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    pickled = np.array([Tripwire(tmp_path / "ran")])
    assert same(read_channels(save(tmp_path, "npz", clean() | {"notes": pickled})), clean())
    assert "relay_bob is pickled" in refusal(save(tmp_path, "npz", clean() | {"relay_bob": pickled}))
    (tmp_path / "pickle.npz").write_bytes(pickle.dumps(pickled))
    assert "a Python pickle" in refusal(tmp_path / "pickle.npz")
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("form", FORMATS)
def test_truncated_files(tmp_path, form):
    path = save(tmp_path, form, clean())
    whole = path.read_bytes()
    for length in (10, 131, len(whole) // 2, len(whole) - 9):
        path.write_bytes(whole[:length])
        assert re.search("truncated or damaged|cut short", refusal(path))


@pytest.mark.parametrize("form", ["npz", "7"])
def test_a_flipped_bit_is_noticed(tmp_path, form):
    path = save(tmp_path, form, clean(500))
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    assert "truncated or damaged" in refusal(path)


def test_a_npz_whose_header_was_shortened_is_noticed(tmp_path):
    path = save(tmp_path, "npz", clean(900))
    path.write_bytes(path.read_bytes().replace(b"(900,", b"(100,"))
    assert "truncated or damaged" in refusal(path)


@pytest.mark.parametrize(
    "element",
    [
        mat5_header(6, (1, 1), b"relay_bob") + mat5_element(200, bytes(8)),
        mat5_header(6 | 0x800, (1, 1), b"relay_bob") + mat5_element(9, bytes(8)),
        mat5_header(1, (1, 10**8), b"relay_bob"),
    ],
    ids=["unknown type", "no imaginary part", "too many cells"],
)
def test_damage_that_would_crash_scipy(tmp_path, element):
    path = save(tmp_path, "5", clean())
    path.write_bytes(path.read_bytes() + mat5_element(14, element))
    assert "relay_bob, which is truncated or damaged (an array" in refusal(path)


def test_things_that_are_not_channel_files(tmp_path):
    path = tmp_path / "channels.mat"
    assert re.match(rf"{re.escape(str(path))}: cannot open it: (No such file|File not found)", refusal(path))
    assert "a directory" in refusal(tmp_path)
    for content, expected in {b"": "is empty", b"1,2,3\n": "not a .npz", b"# Created by Octave 9": "Octave's"}.items():
        path.write_bytes(content)
        assert expected in refusal(path)
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert "the limit is 64 GiB" in refusal(path)
    path.unlink()


def test_declared_sizes_are_refused_before_decompressing(tmp_path, monkeypatch):
    arrays = clean()
    del arrays["relay_bob"]
    path = save(tmp_path, "npz", arrays)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<c16", "fortran_order": False, "shape": (10**10, 3)})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("relay_bob.npy", header.getvalue())
    assert "relay_bob would bring the decompressed data to 447.0 GiB" in refusal(path)

    path = save(tmp_path, "7", arrays)
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + mat5_header(1, (1, 1), b"relay_bob"))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(packed)) + packed)
    monkeypatch.setattr("hjdist._relay.files.variables.MAX_LOADED_BYTES", 2**30)
    assert "relay_bob would bring the decompressed data to 2.0 GiB" in refusal(path)


@pytest.mark.slow
def test_npz_needs_neither_scipy_nor_h5py(tmp_path):
    script = (
        "import sys, pathlib; from hjdist._relay.files import channels, designs; "
        "channels.write_channels(pathlib.Path(sys.argv[2]), channels.read_channels(pathlib.Path(sys.argv[1]))); "
        "assert not {'scipy', 'h5py'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, REFERENCE / "paper-nt3.npz", tmp_path / "copy.npz"], check=True)


RESULTS = {"W": clean()["helper_bob"], "rate": np.arange(3.0), "status": np.array(["ok", "γ failed", ""], object)}


def test_written_npz_opens_without_pickling(tmp_path):
    write_arrays(tmp_path / "out.npz", RESULTS)
    with np.load(tmp_path / "out.npz", allow_pickle=False) as found:
        assert all(np.array_equal(found[name], array) for name, array in RESULTS.items())


@pytest.mark.parametrize("version", ["5", "7"])
def test_written_mat_has_columns_and_cells_of_strings(tmp_path, version):
    write_arrays(tmp_path / "out.mat", RESULTS, mat_version=version)
    found = scipy.io.loadmat(tmp_path / "out.mat")
    assert np.array_equal(found["W"], RESULTS["W"])
    assert found["rate"].tolist() == [[0], [1], [2]]
    assert ["".join(cell) for cell in found["status"][:, 0]] == list(RESULTS["status"])
    assert (tmp_path / "out.mat").read_bytes()[128] == {"5": 14, "7": 15}[version]


def test_written_v73_follows_matlab_conventions(tmp_path):
    path = tmp_path / "out.mat"
    write_arrays(path, marked(RESULTS | {"Q": np.zeros((7, 0, 3)), "ok": np.array([True, False])}), mat_version="7.3")
    assert scipy.io.matlab.matfile_version(path) == (2, 0)
    with h5py.File(path) as file:
        assert file.userblock_size == 512
        assert np.array_equal(file["W"]["real"] + 1j * file["W"]["imag"], RESULTS["W"].T)
        assert file["rate"][()].tolist() == [[0, 1, 2]]
        assert (file["Q"][()].tolist(), file["Q"].attrs["MATLAB_empty"]) == ([7, 0, 3], 1)
        assert "".join(map(chr, file[file["status"][0, 1]][:, 0])) == "γ failed"
        classes = [file[name].attrs["MATLAB_class"] for name in ("W", "status", "ok", "design_axes")]
        assert classes == [b"double", b"cell", b"logical", b"char"]


def test_refused_writes_leave_the_old_file(tmp_path):
    path = tmp_path / "out.mat"
    write_arrays(path, RESULTS)
    old = path.read_bytes()
    for arrays, version, expected in [
        ({"Q": np.broadcast_to(0j, (2**27,))}, "7", "--mat-version 7.3"),
        (RESULTS, "4", "Choose one of 5, 7, 7.3"),
        ({"robust-sdr": np.ones(1)}, "7", "variable called 'robust-sdr'"),
        ({"notes": np.array([{}])}, "7", "only numbers or only text"),
    ]:
        with pytest.raises(HjdistError, match=expected):
            write_arrays(path, arrays, mat_version=version)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [old]
    with pytest.raises(HjdistError, match=r"End its name in \.npz or \.mat"):
        check_output(tmp_path / "out.csv")


@pytest.mark.slow
def test_a_write_that_runs_out_of_room_is_an_error_and_leaves_nothing(tmp_path):
    script = """
import pathlib, resource, sys, numpy
from hjdist._util.errors import HjdistError
from hjdist._util.array_files import write_arrays
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
for name, version in [("a.npz", "7"), ("a.mat", "5"), ("a.mat", "7.3")]:
    try:
        write_arrays(pathlib.Path(sys.argv[1], name), {"rate": numpy.ones(10**5)}, mat_version=version)
    except HjdistError as error:
        print(error)
"""
    result = subprocess.run([sys.executable, "-B", "-c", script, tmp_path], capture_output=True, text=True)
    assert (result.returncode, result.stderr, result.stdout.count("cannot write")) == (0, "", 3)
    assert not list(tmp_path.iterdir())
