import errno
import hashlib
import json
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from meldapp.bundled import example_names
from meldapp.errors import MeldError
from meldapp.formats import read_zip
from meldapp.runs import disk, encoding, saved
from meldapp.study.spec import storage

FROZEN = Path(__file__).parent / "format1"


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(FROZEN / "run", tmp_path / "run"))


def rewrite(folder, change):
    document = json.loads((folder / "run.json").read_text())
    change(document)
    (folder / "run.json").write_text(json.dumps(document))


def save_again(folder):
    study, run = storage.load(FROZEN / "study"), saved.load(FROZEN / "run")
    saved.save(folder, study, saved.load_settings(FROZEN / "run"), run)
    return run


def test_the_frozen_study_and_run_still_give_their_answers():
    study, run = storage.load(FROZEN / "study"), saved.load(FROZEN / "run")
    assert storage.load(FROZEN / "run" / "study.zip").fingerprint == study.fingerprint
    assert saved.load_settings(FROZEN / "run") == saved.Settings(study.pool(), 200, 1)
    for rule, mean in json.loads((FROZEN / "means.json").read_text()).items():
        assert run.under(study.pool(rule)).moments("theta")[0] == pytest.approx(mean, rel=1e-6)
    error = run.posterior.precision(["theta"])["mcse"][0]
    assert run.posterior.moments("theta")[0] == pytest.approx((0.5 + 5) / (1 + 4), abs=4 * error)


def test_a_run_comes_back_exactly_with_its_provenance_and_arviz_opens_it(tmp_path):
    run = save_again(tmp_path)
    (before, arrays), (after, arrays_after) = encoding.encode(run), encoding.encode(saved.load(tmp_path))
    assert before == after
    np.testing.assert_equal(arrays, arrays_after)

    document = json.loads((tmp_path / "run.json").read_text())
    assert document["sha256"]["trial.csv"] == hashlib.sha256(b"y\n1\n2\n0\n2\n").hexdigest()
    assert (document["settings"]["seed"], document["versions"]["numpy"]) == (1, np.__version__)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        import arviz
    draws = arviz.from_netcdf(tmp_path / "draws.nc").posterior["theta"]
    assert float(draws.mean()) == pytest.approx(run.posterior.moments("theta")[0], abs=0.1)


@pytest.mark.parametrize("name", example_names())
def test_a_saved_study_is_the_same_study(name):
    """Or a run would come back stale."""
    study = storage.example(name)
    assert storage.from_files(read_zip(name, storage.to_zip(study))).fingerprint == study.fingerprint


def test_a_newer_format_is_refused(folder):
    rewrite(folder, lambda document: document.update(format=2))
    with pytest.raises(MeldError, match=r"run.json has format 2.*Upgrade meldapp"):
        saved.load(folder)
    with pytest.raises(MeldError, match=r"format.*2"):
        storage.from_files({"study.toml": b"format = 2"})


def test_missing_fields_take_their_defaults(folder):
    rewrite(folder, lambda document: document["result"]["fields"].pop("cuts"))
    assert saved.load(folder).cuts == {}


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / "draws.nc").write_bytes(b"not netCDF"),
        lambda folder: (folder / "run.json").write_text('{"format": 1, "res'),
        lambda folder: rewrite(folder, lambda document: document["result"]["fields"].pop("draws")),
        lambda folder: rewrite(
            folder, lambda document: document.update(result={"class": "Context", "fields": {}})
        ),
    ],
)
def test_damage_and_classes_outside_a_result_are_refused(folder, damage):
    damage(folder)
    with pytest.raises(MeldError, match="damaged"):
        saved.load(folder)


def test_a_full_disk_says_so_and_leaves_the_old_file(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    run = saved.load(folder)
    monkeypatch.setattr(disk.os, "fsync", full)
    with pytest.raises(MeldError, match=r"No space left on device.*Free some disk space"):
        saved.save(
            folder, storage.load(FROZEN / "study"), saved.load_settings(folder), replace(run, notes=("x",))
        )
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_at_the_cap_new_runs_are_refused_and_old_ones_stay(monkeypatch, tmp_path):
    monkeypatch.setenv("MELDAPP_HOME", str(tmp_path))
    save_again(first := disk.saved() / "runs" / "first")
    monkeypatch.setenv("MELDAPP_SAVED_GB", str(1.5 * (first / "draws.nc").stat().st_size / 2**30))
    with pytest.raises(MeldError, match="reached their cap"):
        save_again(second := disk.saved() / "runs" / "second")
    assert (saved.exists(first), saved.exists(second)) == (True, False)
