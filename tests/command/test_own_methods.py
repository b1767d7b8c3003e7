"""A user's own function on the command line."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import toy_methods
from helpers import TINY, run, spawn

import jcran

# As the installed command starts, with the working folder not on Python's path.
INSTALLED = [sys.executable, "-P", "-m", "jcran"]


@pytest.mark.slow
def test_it_runs_resumes_in_a_new_process_and_is_never_imported_to_report(tmp_path):
    (tmp_path / "mine").mkdir()
    source = Path(toy_methods.__file__).read_text()
    (module := tmp_path / "mine/ideas.py").write_text(source)
    methods = "method=[sca,mine.ideas.first_antenna,mine.ideas.first_antenna_in_jax]"
    arguments = [*TINY, methods, "hydra.run.dir=run"]
    spawn(tmp_path, *arguments, "drops=2", command=INSTALLED)
    spawn(tmp_path, *arguments, "drops=3", command=INSTALLED)
    summary = pd.read_csv(tmp_path / "run/summary.csv")
    assert summary.scheme[1] == "mine.ideas.first_antenna/single_user/sic"
    assert summary.drops.tolist() == [3] * 3 and not summary.failed.any()
    assert summary.gain_mbps[1] == pytest.approx(summary.gain_mbps[2]) and summary.gain_mbps[1] < -1

    module.write_text("import pathlib\npathlib.Path(__file__).with_name('imported').touch()\n")
    shutil.rmtree(tmp_path / "mine/__pycache__", ignore_errors=True)
    figure = (tmp_path / "run/cdf.png").read_bytes()
    (tmp_path / "run/cdf.png").unlink()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        run(tmp_path, "redraw=run", "export=[csv,mat]", figures=True)
        results = jcran.load_results(tmp_path / "run")
        assert len(jcran.summarize(results)) == 3
    assert (tmp_path / "run/cdf.png").read_bytes() == figure
    assert not (tmp_path / "mine/imported").exists()


def test_it_can_be_swept(tmp_path):
    run(tmp_path, "-m", *TINY, "method=sca,toy_methods.first_antenna", "hydra.sweep.dir=sweep")
    rates = jcran.merge_sweep(tmp_path / "sweep").summary.set_index("method").cell_rate_mbps
    assert 0 < rates["toy_methods.first_antenna"] < rates["sca"]


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("nowhere.f", "method nowhere.f cannot be imported: ModuleNotFoundError"),
        ("unfinished.f", "cannot be imported: SyntaxError"),
        ("toy_methods.broken", "raised ZeroDivisionError: division by zero (toy_methods.py, line"),
        ("toy_methods.overloading", "Mbps over a capacity"),
        ("first_antenna", "named as package.module.function"),
    ],
)
def test_a_faulty_method_gets_one_clear_message(tmp_path, method, message):
    (tmp_path / "unfinished.py").write_text("def f(:\n")
    assert message in run(tmp_path, *TINY, f"method={method}", succeeds=False).stderr


def test_a_report_never_imports_the_method_that_the_results_name(tmp_path, monkeypatch):
    (module := tmp_path / "my_ideas.py").write_text("from toy_methods import every_antenna\n")
    run(tmp_path, *TINY, "method=my_ideas.every_antenna", "hydra.run.dir=run")
    module.write_text("raise SystemExit('imported')\n")
    del sys.modules["my_ideas"]
    monkeypatch.syspath_prepend(tmp_path)
    assert "my_ideas.every_antenna" in run(tmp_path, "redraw=run").stdout
    assert len(jcran.summarize(jcran.load_results(tmp_path / "run"))) == 1
