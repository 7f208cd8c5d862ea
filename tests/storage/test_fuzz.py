"""Whatever a file holds, loading and using it gives a result or a DataError."""

import contextlib
import copy
import json
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import FORMAT_1, FORMAT_2, fuzz_rounds, rewrite

ODD = [
    *(None, True, 0, 1, -1, 3, 2**40, 10**400, 0.5, float("nan"), float("inf"), "", "x1", "{"),
    *("smooth", "<", "open('canary', 'w')", "C(x1)", "poly(x1, 2)", [], [[]], [0, 0], ["a"], {}),
    *({"array": 0}, {"array": 3}, {"dict": []}, {"tuple": [1]}, {"range": [0, 10**12, 1, None]}),
    *({"index": [10**9, None]}, {"time": ["now"]}, {"decimal": ["1e999999999"]}, {"eval": ["1"]}),
    *({"zoned index": [{"index": [[], None]}, "../x"]}, {"multi-index": []}, "|O", "<f4", "<M8"),
]


def places(node):
    children = node.items() if isinstance(node, dict) else list(enumerate(node))[:12]
    for key, child in children:
        yield node, key
        if isinstance(child, dict | list):
            yield from places(child)


def mutate(rng, members):
    manifest, members = json.loads(members["sattjax.json"]), dict(members)
    for _ in range(rng.choice([1, 1, 2, 4])):
        spots, choice = list(places(manifest)), rng.random()
        node, key = rng.choice(spots)
        if choice < 0.5:
            node[key] = copy.deepcopy(rng.choice(ODD))
        elif choice < 0.7:
            other, name = rng.choice(spots)
            node[key] = copy.deepcopy(other[name])
        elif choice < 0.8:
            del node[key]
        else:
            name = rng.choice(list(members)[1:])
            data = bytearray(members[name])
            for _ in range(rng.choice([1, 8, len(data)]) * bool(data)):
                data[rng.randrange(len(data))] = rng.choice([0, 1, 127, 255, rng.randrange(256)])
            members[name] = bytes(data)
    return members | {"sattjax.json": json.dumps(manifest).encode()}


def use(loaded, rows):
    if isinstance(loaded, sj.Fit):
        calls = [loaded.summary, loaded.tidy, loaded.rows, loaded.breakdown]
    else:
        calls = [loaded.__repr__, lambda: loaded.effect_interval(rows)]
        calls.append(lambda: repr(loaded.validate()))
    for call in calls:
        with contextlib.suppress(sj.DataError):
            call()


def test_fuzzed_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seeds, study = [], pd.read_csv(FORMAT_1 / "study.csv")[:5]
    rows = pd.read_csv(FORMAT_1 / "rows.csv").assign(**study[["a", "my b", "rare"]])
    newer = pd.read_csv(FORMAT_2 / "study.csv", parse_dates=["day"])[:5]
    rows = rows.assign(**newer.drop(columns=rows.columns, errors="ignore"))
    names = ("fit", "fit-zone", "spline", "spline-formula", "network")
    paths = [FORMAT_1 / f"{name}.sattjax" for name in names]
    for name, path in zip(names, paths, strict=True):
        sj.load(path).save(name)
    for path in (*paths, *names, *sorted(FORMAT_2.glob("[fms]*.sattjax"))):
        with zipfile.ZipFile(path) as archive:
            seeds.append({member: archive.read(member) for member in archive.namelist()})
    opened = []
    for rng in fuzz_rounds(500):
        with zipfile.ZipFile("edited", "w") as archive:
            for member, content in mutate(rng, rng.choice(seeds)).items():
                archive.writestr(member, content)
        if rng.random() < 0.1:
            data = bytearray((tmp_path / "edited").read_bytes())
            data[-rng.randrange(1, 900)] = rng.randrange(256)
            (tmp_path / "edited").write_bytes(data)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            try:
                loaded = sj.load("edited")
            except sj.DataError:
                loaded = None
            opened.append(loaded is not None)
            if loaded is not None:
                use(loaded, rows)
    assert 0.05 < np.mean(opened) < 0.6 and not (tmp_path / "canary").exists()


@pytest.mark.parametrize(
    "entry", ['"dates", [{"array": 0}]', '"exp10 is a power", {"array": 0}', '"orders", 1']
)
def test_a_malformed_state_is_refused_on_loading(tmp_path, entry):
    path = tmp_path / "edited"
    path.write_bytes((FORMAT_2 / "mlp.sattjax").read_bytes())
    rewrite(path, lambda text: text.replace('"dates", ["day"]', entry))
    with pytest.raises(sj.DataError, match="'state' of 'terms' is malformed"):
        sj.load(path)
