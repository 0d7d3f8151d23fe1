"""What the release of format version 1 saved opens whole, and its checkpoints' work is used."""

import json
import pickle
import shutil
import warnings

import numpy as np
import pytest

import gpu_vr as vr
from gpu_vr.host import archive, checkpoint, srmdp
from gpu_vr.host.paths import Launcher
from gpu_vr.kernels.interface import Moment
from tests.released import calls
from tests.support import ROOT

FOLDER = ROOT / "tests/fixtures/released/format-1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", calls.FITS)
def test_a_fit_has_the_same_mean_and_cuts_as_much(name):
    result, (value, stderr) = calls.priced(name, vr.load(FOLDER / f"fitted-{name}.npz")), EXPECTED[f"fitted-{name}"]
    assert abs(result.value - value) < 6 * stderr and result.stderr < 1.3 * stderr


@pytest.mark.parametrize("file", ["solution-box.npz", "solution-box.pickle", "solution-following.npz"])
def test_a_solution_has_the_same_values(file):
    path = FOLDER / file
    solution = pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else vr.load(path)
    np.testing.assert_allclose(calls.values(path.stem.split("-")[1], solution), EXPECTED[path.stem], rtol=1e-9)


def test_pickled_paths_open():
    paths = pickle.loads((FOLDER / "paths.pickle").read_bytes())
    np.testing.assert_allclose(paths, vr.simulate(calls.STOCK, steps=3, paths=4, seed=3), rtol=1e-12)


@pytest.fixture
def work(monkeypatch):
    """The numbers of paths and of strata in each batch that runs. Training is not allowed."""
    done, results, fit = [], Launcher.results, srmdp.Solver._fit
    monkeypatch.setattr(Launcher, "results", lambda self, a, b: done.append(b - a) or results(self, a, b))
    monkeypatch.setattr(srmdp.Solver, "_fit", lambda self, step, a, b: done.append(b - a) or fit(self, step, a, b))
    monkeypatch.setattr("gpu_vr._methods.fitted.Training", None)
    return done


def copied(name, folder):
    return shutil.copyfile(FOLDER / f"checkpoint-{name}.npz", folder / "run.npz")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted(set(calls.CHECKPOINTS) - {"stepped", "multilevel"}))
def test_a_checkpoints_work_is_used(name, tmp_path, work):
    path = copied(name, tmp_path)
    result = calls.CHECKPOINTS[name](checkpoint=path, device="cpu")
    assert result.seed == 3 and result.value == pytest.approx(EXPECTED[f"checkpoint-{name}"], rel=1e-12)
    assert max(work) <= (1 if name == "bsde" else 16 * 1024)  # only replays
    work.clear()
    assert calls.CHECKPOINTS[name](checkpoint=path, device="cpu").value == result.value
    assert sum(work) <= (0 if name == "bsde" else 8192)  # only the pilots, for rare events and for a basis


@pytest.mark.filterwarnings("error")
def test_saved_levels_are_built_on(tmp_path):
    """Their streams are today's too, so only a mark on one shows that it was used."""
    header, arrays = archive.read(FOLDER / "checkpoint-multilevel.npz")
    longest = max(arrays.values(), key=len)
    longest[1 + longest[1:, 0, Moment.M2].argmin(), 0, Moment.MEAN] += 1  # a chunk that is not replayed
    archive.write(tmp_path / "marked", "checkpoint", header, arrays)
    plain, marked = (
        calls.CHECKPOINTS["multilevel"](checkpoint=p) for p in (copied("multilevel", tmp_path), tmp_path / "marked")
    )
    assert plain.value == pytest.approx(EXPECTED["checkpoint-multilevel"], abs=0.04)
    assert marked.value - plain.value == pytest.approx(1024 / plain.levels[0].paths, rel=1e-6)


def test_paths_that_missed_a_date_by_rounding_are_redone(tmp_path):
    with pytest.warns(RuntimeWarning, match="the paths must be done again"):
        result = calls.CHECKPOINTS["stepped"](checkpoint=copied("stepped", tmp_path))
    assert result.value == calls.CHECKPOINTS["stepped"](seed=3).value > EXPECTED["checkpoint-stepped"]


@pytest.mark.parametrize(
    ("name", "redone"),
    [
        ("plain", "the paths"),
        ("merged", "the paths"),
        ("auto", "the training on 12 steps"),
        ("bsde", "the fits of 6 steps"),
    ],
)
def test_work_that_means_something_else_is_named_and_redone(name, redone, tmp_path):
    header, arrays = archive.read(FOLDER / f"checkpoint-{name}.npz")
    for array in arrays.values():
        array[..., Moment.MEAN] *= 1.1
    archive.write(tmp_path / "run", "checkpoint", header, arrays)
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = calls.CHECKPOINTS[name](checkpoint=tmp_path / "run")
    assert any(f"another release of gpu_vr, and {redone} must be done again: " in str(w.message) for w in seen)
    assert result.value == calls.CHECKPOINTS[name](seed=3).value


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("stop", [1024, 1500])
def test_an_unfinished_run_resumes_in_a_release_with_other_code(stop, tmp_path, monkeypatch):
    """After 1,024 chunks all are merged, and only the kept first ones can be replayed."""
    settings = {"steps": 2, "paths": 3_000_000, "seed": 1, "threads": 1, "device": "cpu", "method": calls.QUADRATIC}
    expected, spans, moments = vr.expectation(calls.STOCK, np.sqrt, **settings), [], Launcher.moments

    def interrupted(self, span):
        if span[0] >= stop * 1024:
            raise KeyboardInterrupt
        return moments(self, span)

    monkeypatch.setattr("gpu_vr.host.run.Run.batch_size", lambda *_: 4)
    monkeypatch.setattr(Launcher, "moments", interrupted)
    with pytest.raises(KeyboardInterrupt):
        vr.expectation(calls.STOCK, np.sqrt, **settings, checkpoint=tmp_path / "run")

    monkeypatch.setattr(checkpoint, "_build", lambda: "the next release")
    monkeypatch.setattr("gpu_vr.kernels.interface.Source.digest", property(lambda self: str(hash(self))))
    monkeypatch.setattr("gpu_vr._methods.fitted.Training", None)
    monkeypatch.setattr(Launcher, "moments", lambda self, span: spans.append(span) or moments(self, span))
    assert vr.expectation(calls.STOCK, np.sqrt, **settings, checkpoint=tmp_path / "run").value == expected.value
    assert sum(last - first for first, last in spans) < 3_000_000 - (stop - 16) * 1024


@pytest.mark.filterwarnings("error")
def test_levels_that_an_earlier_release_never_reached_are_not_called_redone(tmp_path, monkeypatch):
    with pytest.warns(RuntimeWarning, match="max_steps=16"):
        vr.multilevel(calls.STOCK, calls.call, rmse=0.01, max_steps=16, seed=3, checkpoint=tmp_path / "run")
    monkeypatch.setattr(checkpoint, "_build", lambda: "the next release")
    assert vr.multilevel(calls.STOCK, calls.call, rmse=0.01, checkpoint=tmp_path / "run").converged
