"""A user's host code resumes while it is the same method, and not once it is edited."""

import importlib
import linecache
import shutil
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from helpers import NETWORK
from numpy.testing import assert_array_equal
from toy_methods import heaviest_user

import jcran
from jcran.base import functions
from jcran.simulation import processes

SOURCE = """
import functools, types
import numpy as np
from toy_methods import first_antenna

OPTIONS = types.SimpleNamespace(in_object=0.5)
GENERATOR, calls, cache, drops = np.random.default_rng(0), [], {}, 2

class Settings:
    in_class = 0.5

def make(in_closure):
    def method(problem, scale=1):
        calls.append(problem)
        if len(calls) == 3:  # after the trial and the first drop
            import late
        share = OPTIONS.in_object * Settings.in_class * in_closure * np.load("data.npy") * FACTOR
        return first_antenna(problem, "single_user", scale * share)
    return method

class Model:
    def __call__(self, problem):
        return method(problem) if calls is not None else None

method = make(in_closure=0.5)
bound, given = Model().__call__, functools.partial(Model())
"""
EXACT, RANDOM = (SOURCE.replace("FACTOR", x) for x in ("1", "np.random.default_rng().uniform()"))
SEEDED = SOURCE.replace("FACTOR", "GENERATOR.uniform()")
CACHED = SOURCE.replace("FACTOR", "cache.setdefault(problem.channel.tobytes(), 0.5)")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    monkeypatch.syspath_prepend(tmp_path / "project")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    np.save("data.npy", 0.5)
    Path("late.py").write_text("GAIN = 1\n")
    yield
    forget()


def forget():
    """As in a new process."""
    for name in ("mine", "late"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()
    linecache.clearcache()


def as_module(source):
    Path("mine.py").write_text(source)
    forget()
    return importlib.import_module("mine")


def as_script(source):
    (path := Path("script.py").resolve()).write_text(source)
    forget()
    script = sys.modules["__main__"] = types.ModuleType("__main__")
    script.__file__ = str(path)
    exec(compile(source, path, "exec"), vars(script))
    return script


def simulate(method, drops):
    return jcran.simulate(jcran.Study(NETWORK, [jcran.Scheme(method)], drops=drops), "run")


@pytest.mark.parametrize(
    ("load", "source"),
    [(as_module, CACHED), (as_module, RANDOM), (as_script, SEEDED)],
    ids=["cached", "random", "seeded"],
)
def test_the_same_method_resumes(load, source):
    first = simulate(method := load(source).method, 2)
    simulate(method, 3)  # with its counter and cache as they are
    last = simulate(load(source).method, 4)
    assert_array_equal(last.rate_mbps[:, :, :2], first.rate_mbps)
    assert last.sizes["drop"] == 4 and (last.rate_mbps > 0).all()


@pytest.mark.parametrize(
    ("setting", "load", "source", "message"),
    [
        ("in_class = 0.5", as_module, RANDOM, "mine was edited"),
        ("in_object=0.5", as_script, EXACT, "gives the stored drops other rates"),
        ("in_closure=0.5", as_script, SEEDED, "the script was edited"),
    ],
    ids=["class", "object", "closure"],
)
def test_an_edited_setting_is_refused(setting, load, source, message):
    simulate(load(source).method, 1)
    with pytest.raises(ValueError, match=message):
        simulate(load(source.replace(setting, setting + "01")).method, 2)
    simulate(load(source).method, 1)  # the refusal has changed nothing


@pytest.mark.parametrize(
    ("name", "old"), [("method", "scale * share"), ("bound", "else None"), ("given", "else None")]
)
def test_a_script_may_ask_for_more_drops_but_not_edit_the_definition(name, old):
    simulate(getattr(as_script(EXACT), name), 1)
    simulate(getattr(as_script(EXACT.replace("{}, 2", "{}, 8")), name), 2)
    with pytest.raises(ValueError, match=r"the definition of \w+ was edited"):
        simulate(getattr(as_script(EXACT.replace(old, old + " or 0")), name), 3)


def test_an_edit_of_a_module_that_only_a_later_drop_imports_is_refused():
    simulate(as_module(RANDOM).method, 2)
    Path("late.py").write_text("GAIN = 2\n")
    with pytest.raises(ValueError, match="late was edited"):
        simulate(as_module(RANDOM).method, 3)


def test_an_edit_of_an_installed_method_is_refused(monkeypatch):
    monkeypatch.setattr(functions, "_LIBRARIES", (*functions._LIBRARIES, str(Path.cwd())))
    simulate(as_module(RANDOM).method, 1)
    with pytest.raises(ValueError, match="mine was edited"):
        simulate(as_module(RANDOM.replace("=0.5", "=0.6")).method, 2)


def test_an_edited_data_file_is_refused():
    simulate(method := as_module(EXACT).method, 1)
    np.save("data.npy", 0.501)
    with pytest.raises(ValueError, match="other rates"):
        simulate(method, 2)


def test_a_change_in_the_last_drop_alone_is_refused():
    last, method = jcran.draw_problem(NETWORK, 120, 4).channel[3], as_module(EXACT).method

    def scaled(scale):
        return lambda p: method(p, scale if np.allclose(p.channel, last, 1e-9, 0) else 1)

    simulate(scaled(1), 4)
    with pytest.raises(ValueError, match="other rates"):
        simulate(scaled(0.5), 5)


def test_a_moved_project_resumes(tmp_path, monkeypatch):
    simulate(as_module(RANDOM).method, 2)
    monkeypatch.chdir(moved := shutil.move(tmp_path / "project", tmp_path / "moved"))
    monkeypatch.syspath_prepend(moved)
    assert simulate(as_module(RANDOM).method, 3).sizes["drop"] == 3


def test_a_method_that_stored_no_drop_may_be_mended():
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        simulate(as_module(SOURCE.replace("FACTOR", "(1 / 0)")).method, 1)
    simulate(as_module(EXACT).method, 1)
    assert simulate(as_module(EXACT).method, 2).sizes["drop"] == 2


def test_processes_with_different_versions_do_not_agree(monkeypatch):
    identities = []
    monkeypatch.setattr(processes, "require_agreement", lambda of: identities.append(of()))
    for source in (EXACT, EXACT, EXACT.replace("=0.5", "=0.6")):
        jcran.simulate(jcran.Study(NETWORK, [jcran.Scheme(as_module(source).method)], drops=1))
    assert identities[0] == identities[1] != identities[2]


def test_each_drop_is_compared_with_its_own_row_of_a_chunk():
    schemes = [jcran.Scheme(heaviest_user), jcran.Scheme(as_module(EXACT).method)]
    for drops in (3, 4):
        results = jcran.simulate(jcran.Study(NETWORK, schemes, drops=drops, chunk_size=3), "run")
    assert results.sizes["drop"] == 4 and len(list(Path("run/chunks/main").iterdir())) == 2
