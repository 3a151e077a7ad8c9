import gzip
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unmix_torch as ut
from unmix_torch.io.auxiliary import read_pulse
from unmix_torch.io.limits import LIMITS

pytestmark = pytest.mark.filterwarnings("error")

HISTS = np.random.default_rng(0).poisson(2, (6, 9, 32))
PULSE = np.rint(1000 * np.exp(-0.5 * ((np.arange(32) - 12) / 1.5) ** 2)).astype(int)
LOG = [
    {"note": "wall", "zones": [{"depth": [1] * 9}], "reference": (PULSE * (1 + at)).tolist(), "hists": hists.tolist()}
    for at, hists in enumerate(HISTS)
]
KEYS = {"axes": ["frame", "pixel", "bin"], "shape": (3, 3), "bin_width": "91ps"}


def lines(records, end="\n"):
    return "".join(json.dumps(record) + end for record in records)


def written(path, text):
    data = text if isinstance(text, bytes) else text.encode()
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return path


FORMS = {
    "plain.json": json.dumps(LOG),
    "zipped.json.gz": json.dumps(LOG),
    "lines.jsonl": lines(LOG),
    "lines.jsonl.gz": lines(LOG),
    "lines_misnamed.json": lines(LOG, "\r\n\r\n"),
    "appended_with_commas.json": lines(LOG, ",\n"),
    "header.ndjson": lines([{"sensor": "3x3", "started": 5}, *LOG, {"stopped": 9}]),
    "marked.json": b"\xef\xbb\xbf" + json.dumps(LOG, indent=1).replace("\n", "\r").encode(),
    "wide.json": json.dumps(LOG).encode("utf-16"),
    "quoted.json": json.dumps([{"hists": hists.astype(str).tolist()} for hists in HISTS]),
    "quoted_floats.json": json.dumps([{"hists": hists.astype(float).astype(str).tolist()} for hists in HISTS]),
    "nested.json": json.dumps({"run": {"log": LOG}}),
    "record_a_zone.json": json.dumps([{"zones": [{"bins": h.tolist()} for h in hists]} for hists in HISTS]),
    "numbered.json": json.dumps(dict(enumerate(LOG))),
    "bare.json": json.dumps(HISTS.tolist()),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_a_log_gives_its_counts(name, tmp_path, cube_of):
    capture = ut.load(written(tmp_path / name, FORMS[name]), frames=(1, 5), **KEYS)
    np.testing.assert_array_equal(cube_of(capture, 32), HISTS[1:5].sum(0).reshape(3, 3, 32))


def test_the_keys_decide_whether_records_are_frames_or_rows(tmp_path):
    pose = [[-0.5, 0.1, 0.0, 1.0]] * 4
    path = written(tmp_path / "log.json", json.dumps([record | {"pose": pose} for record in LOG]))
    for keys, shape in [({}, (6, 9)), ({"shape": (3, 3)}, (3, 3)), ({"frames": (0, 6)}, (3, 3)), (KEYS, (3, 3))]:
        capture = ut.load(path, **{"bin_width": "91ps"} | keys)
        assert (capture.shape, capture.photons) == (shape, HISTS.sum())


def test_a_log_is_a_movie_and_holds_its_pulse(tmp_path):
    path = written(tmp_path / "log.json", json.dumps(LOG))
    expected = read_pulse(PULSE, 91e-12).samples
    np.testing.assert_allclose(read_pulse(f"{path}:reference", 91e-12).samples, expected, atol=1e-6)
    known = {"pulse_shape": f"{path}:reference", "gate": (0, 32 * 91e-12), "background": 64}
    with warnings.catch_warnings(action="ignore"):  # the histograms hold only noise
        movie = ut.reconstruct_movie(f"{path}:hists", ut.Pixelwise(), frames_per_image=2, **known, **KEYS)
        assert len(list(movie)) == 3
    assert movie.notes[-1] == f"Read all {HISTS.sum():,} photons."


def test_events_and_lists_of_times(photons, tmp_path):
    columns = {name: getattr(photons, name).tolist() for name in ("row", "col", "time")}
    events = [dict(zip(columns, event, strict=True)) for event in zip(*columns.values(), strict=True)]
    as_matlab = [[cell.tolist() if len(cell) != 1 else int(cell[0]) for cell in row] for row in photons.cells]
    texts = [
        json.dumps(columns | {"bin_width": 8e-12}),
        json.dumps({name: dict(enumerate(column)) for name, column in columns.items()} | {"bin_width": 8e-12}),
        lines([{"bin_width": 8e-12}, *events]),
        lines([event | {"bin_width": 8e-12} for event in events]),
        json.dumps({"times": as_matlab, "bin_width": 8e-12}),
    ]
    for text in texts:
        photons.check(capture := ut.load(written(tmp_path / "a.json", text)))
        assert capture.instrument.bin_width == 8e-12


def test_records_without_the_field_are_counted(tmp_path):
    path = written(tmp_path / "a.jsonl", lines([*LOG[:2], {"note": "imu"}, *LOG[2:]]))
    capture = ut.load(path, variable="hists", **KEYS)
    assert capture.photons == HISTS.sum() and "1 of 7 records lack hists, and are left out." in capture.notes


SHORT = [*LOG[:3], LOG[3] | {"hists": [*LOG[3]["hists"][:8], [1] * 31]}, *LOG[4:]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (lines(LOG)[:-40], "cut off at line 6"),
        (json.dumps(LOG)[:-1], "cut off"),
        (str(LOG), "not valid JSON at line 1, column 3"),
        (json.dumps(SHORT), r"hists\[3\]\[8\] has 31 items, and most have 32"),
        (json.dumps([{"hists": [[*h[:-1].tolist(), "1,5"] for h in hists]} for hists in HISTS]), "'1,5'"),
        ('{"hists": [1, 2], "hists": [3, 4]}', "'hists' more than once"),
        ("[" * 40 + "1" + "]" * 40, "nest"),
        ('{"a":' * 40 + "1" + "}" * 40, "nest"),
        ("[" * 100_000, "nest"),
    ],
    ids=lambda value: value[:12],
)
def test_a_fault_is_named(text, message, tmp_path):
    with pytest.raises(ut.InputError, match=message):
        ut.load(written(tmp_path / "a.json", text), variable="hists", **KEYS)


def test_two_gaps_in_a_table_do_not_shift_its_columns(tmp_path):
    events = [{"row": 0, "col": at, "time": 5} for at in range(6)]
    del events[1]["row"], events[2]["col"], events[4]["time"]
    with pytest.raises(ut.InputError, match="NaN"):
        ut.load(written(tmp_path / "a.json", json.dumps(events)), bin_width="8ps")


@pytest.mark.parametrize("name", ["a.json", "a.json.gz"])
def test_the_size_is_limited_as_it_is_unpacked(name, tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes of JSON", 1000)
    with pytest.raises(ut.InputError, match="limit of 1,000 bytes"):
        ut.load(written(tmp_path / name, "[" + " " * 1000 + "]"))


LEAVES = st.none() | st.booleans() | st.integers(-2, 300) | st.sampled_from([0.5, 1e300, 10**30, "", "7", "x"])
NAMES = st.sampled_from(["row", "col", "time", "hists", "0", "shape", "bin_width"])
TREES = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(NAMES, inner), max_leaves=30)


@settings(max_examples=80, derandomize=True, deadline=None)
@given(TREES)
def test_valid_json_is_never_called_damaged(tmp_path_factory, tree):
    from unmix_torch.io.readers.json_tree import open_variables

    with open_variables(written(tmp_path_factory.getbasetemp() / "tree.json", json.dumps(tree))) as variables:
        for array in variables.values():
            try:
                assert array.read().shape == array.shape
            except ut.InputError as error:
                assert "Correct or remove" in str(error)
