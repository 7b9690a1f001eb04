"""Every snippet and example runs, and every public name is documented."""

import dataclasses
import inspect
import re
import runpy
import shutil

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from oracle import ROOT

import pkf_blocks
import systems

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(package, name) for package in (systems, pkf_blocks) for name in package.__all__}


def snippets(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)], ids=lambda page: page.name)
def test_snippets_run(page, elsewhere):
    shutil.copytree(ROOT / "examples" / "data", elsewhere / "examples" / "data")  # as in a clone
    (script := elsewhere / "page.py").write_text("\n".join(snippets(page)), encoding="utf-8")
    runpy.run_path(str(script), run_name="__main__")


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda path: path.name)
def test_examples_run(example, elsewhere, capsys):
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert ("savefig" in example.read_text(encoding="utf-8")) == (elsewhere / f"{example.stem}.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


def spelled(name):
    """A public name with its arguments, as the reference writes it."""
    if name.endswith("Error") or dataclasses.is_dataclass(PUBLIC[name]):
        return name
    signature = inspect.signature(PUBLIC[name])
    bare = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return name + str(inspect.Signature(bare)).replace("'", '"')


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    assert f"`{spelled(name)}`" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    words = set(re.findall(r"\w+", PUBLIC[name].__doc__))
    assert set(re.findall(r"(?:\(|, )\**(\w+)", re.sub(r"=\(\)", "", spelled(name)))) <= words


def test_the_site_lists_every_page():
    listed = re.findall(r"^ +- (?:.*: )?(\S+\.md)$", (ROOT / "mkdocs.yml").read_text(encoding="utf-8"), re.M)
    generated = ["index.md", "systems.md", "pkf_blocks.md"]
    assert sorted(listed) == sorted(generated + [page.name for page in PAGES[1:]])


OURS = [
    call
    for row in re.findall(r"^\| .*? \| (.*) \|$", (ROOT / "docs/coming-from.md").read_text("utf-8"), re.M)
    for call in re.findall(r"`((?:pkf|systems|kf|fit|model)[.[][^`]*)`", row)
]


@pytest.fixture(scope="module")
def named():
    """What the names in docs/coming-from.md stand for."""
    exec(snippets(ROOT / "docs" / "coming-from.md")[0], names := {})

    def build(params):
        return systems.PeriodicSystem(np.tanh(params[0]), C=1, Q=np.exp(params[1]), R=0.5)

    arma, us = build([1.0, 0.0]), np.ones(30)
    y, zs = arma.simulate(200, rng=0).z[:, 0], names["model"].simulate(30, us, rng=0).z
    continuous, plant = control.ss([[0, 1], [0, -1]], [[0], [1]], [[1, 0]], 0), names["model"][0]
    names |= dict(x0=[0, 0], P0=10, z=0.3, u=1.0, dt=0.1, W=np.eye(2), start=[0.5, 0.0], zs=zs, us=us, y=y)
    fit = pkf_blocks.fit_parma(y, 2, 1)
    return names | dict(
        arma=arma, build=build, continuous=continuous, plant=plant, fit=fit, X=np.sin(np.arange(200.0))
    )


@pytest.mark.parametrize("call", OURS)
def test_the_calls_for_those_who_come_from_other_libraries_work(call, named, elsewhere):
    exec(call, named | {"kf": pkf_blocks.KalmanFilter(named["model"], P0=10)})
