import io
import zipfile

import pytest

from meldapp import MeldError, limits
from meldapp.formats import read_zip, write_zip
from meldapp.study.spec import storage

MODEL = b"model { theta ~ dnorm(0, 1) }"


def study_file(key="model", path="models/a.bug"):
    first = f"{key} = '{path}'" + ("\nmodel = 'models/a.bug'" if key in ("data", "inits") else "")
    return f"link = ['theta']\n[[submodel]]\n{first}\n[[submodel]]\nprior = 'dnorm(1, 1)'\n".encode()


@pytest.fixture
def folder(tmp_path):
    """A study, with a file beside it that it must not reach."""
    (tmp_path / "outside.bug").write_bytes(MODEL)
    (tmp_path / "study/models").mkdir(parents=True)
    (tmp_path / "study/models/a.bug").write_bytes(MODEL)
    (tmp_path / "study/unused.txt").write_text("private")
    (tmp_path / "study/study.toml").write_bytes(study_file())
    return tmp_path / "study"


def test_a_folder_its_file_and_its_zip_are_the_same_study(folder, tmp_path):
    study = storage.load(folder)
    (tmp_path / "flat.zip").write_bytes(storage.to_zip(study))
    inner = read_zip("", storage.to_zip(study))
    (tmp_path / "nested.zip").write_bytes(write_zip({f"top/{name}": inner[name] for name in inner}))
    assert sorted(inner) == ["models/a.bug", "study.toml"]
    for source in (folder / "study.toml", tmp_path / "flat.zip", tmp_path / "nested.zip"):
        assert storage.load(source).fingerprint == study.fingerprint
    (folder / "models/a.bug").write_bytes(MODEL.replace(b"0", b"2"))
    assert storage.load(folder).fingerprint != study.fingerprint


def test_a_folder_named_like_an_example_wins(folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    assert storage.load("hiv").link == ("p[12]",)
    folder.rename("hiv")
    assert storage.load("hiv").link == ("theta",)
    assert storage.example("hiv").link == ("p[12]",)


@pytest.mark.parametrize("key", ["model", "data", "inits", "posterior_draws", "prior_draws", "numpyro"])
@pytest.mark.parametrize(
    "path", ["../outside.bug", "models/../../outside.bug", "..\\outside.bug", "{}/outside.bug", "C:a.bug"]
)
def test_no_path_leads_out(folder, key, path):
    path = path.format(folder.parent) + ":model" * (key == "numpyro")
    (folder / "study.toml").write_bytes(study_file(key, path))
    with pytest.raises(MeldError, match="inside the study's folder"):
        storage.load(folder, allow_python=True)


@pytest.mark.parametrize(
    ("link", "target", "path"),
    [("b.bug", "outside.bug", "b.bug"), ("up", ".", "up/outside.bug"), ("study.toml", "outside.bug", "")],
)
def test_no_symbolic_link_leads_out(folder, link, target, path):
    (folder / "study.toml").write_bytes(study_file(path=path))
    (folder / link).unlink(missing_ok=True)
    (folder / link).symlink_to(folder.parent / target)
    with pytest.raises(MeldError, match="leads out of the study's folder"):
        storage.load(folder)


def test_a_symbolic_link_may_stay_inside_or_lead_to_the_folder(folder):
    (folder / "b.bug").symlink_to("models/a.bug")
    (folder / "study.toml").write_bytes(study_file(path="b.bug"))
    (folder.parent / "alias").symlink_to(folder)
    assert storage.load(folder.parent / "alias").files == {"b.bug": MODEL}


@pytest.mark.parametrize(
    ("member", "mode", "message"),
    [
        ("../a.bug", 0o100644, "points outside the zip"),
        ("/a.bug", 0o100644, "points outside the zip"),
        ("models/a.bug", 0o120777, "symbolic link"),
        ("other.bug", 0o100644, "needs models/a.bug, which is missing"),
    ],
)
def test_a_zip_reads_nothing_but_its_own_members(folder, monkeypatch, member, mode, message):
    monkeypatch.chdir(folder)  # where models/a.bug exists
    buffer, info = io.BytesIO(), zipfile.ZipInfo(member)
    info.external_attr = mode << 16
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("study.toml", study_file())
        archive.writestr(info, "../../outside.bug")
    (folder / "study.zip").write_bytes(buffer.getvalue())
    with pytest.raises(MeldError, match=message):
        storage.load("study.zip")


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("b.bug", "which is missing"),
        ("loop", "which is missing"),
        ("models", "not a file"),
        ("a" * 300, "missing"),
    ],
)
def test_a_file_that_cannot_be_read_is_named(folder, path, message):
    (folder / "loop").symlink_to("loop")
    (folder / "study.toml").write_bytes(study_file(path=path))
    with pytest.raises(MeldError, match=f"{path}.*{message}"):
        storage.load(folder)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("nowhere", "There is no study at .*one of the examples .*hiv"),
        pytest.param("a" * 300, "There is no study at", id="long"),
        ("models", "has no study.toml"),
        ("models/a.bug", "not a study"),
        ("bare.zip", "no study.toml at the top"),
    ],
)
def test_what_is_not_a_study_is_refused(folder, source, message):
    (folder / "bare.zip").write_bytes(write_zip({"a.bug": MODEL}))
    with pytest.raises(MeldError, match=message):
        storage.load(folder / source)


def test_a_file_past_the_limit_is_refused(folder):
    with (folder / "models/a.bug").open("wb") as sparse:
        sparse.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(MeldError, match="a file may be up to 200 MB"):
        storage.load(folder)


def test_the_files_together_have_a_limit(folder, monkeypatch):
    (folder / "study.toml").write_bytes(study_file("data", "unused.txt"))
    monkeypatch.setattr(limits, "UNZIPPED_BYTES", len(MODEL + b"private"))
    assert len(storage.load(folder).files) == 2
    monkeypatch.setattr(limits, "UNZIPPED_BYTES", limits.UNZIPPED_BYTES - 1)
    with pytest.raises(MeldError, match="files may total"):
        storage.load(folder)
