"""The manual's examples run as typed."""

import ast
import doctest
import importlib
import inspect
import re
import tomllib

import jax
import numpyro
import pytest

import jaxrv
from jaxrv.workflow.campaign_file import read_campaign
from pages import DOCS, MANUAL, README, blocks, check_unrun, name_of, run_page


@pytest.fixture(autouse=True)
def no_reader_stays_registered(monkeypatch):
    monkeypatch.setattr("jaxrv.io.registry._REGISTERED", {})


def _names(tree, context):
    return {
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, context)
    }


@pytest.fixture(scope="module")
def ready():
    """Gives those names of the examples' set-up that some code uses. Each is made once, when first wanted."""
    (block,) = blocks(DOCS / "reference" / "examples.md")
    statements, made = ast.parse(block.text).body, {}

    def run(statement):
        exec(compile(ast.Module([statement], []), "examples.md", "exec"), made)

    def give(tree):
        used = _names(tree, ast.Load)
        for statement in statements:
            if isinstance(statement, ast.Assign) and statement.targets[0].id in used - made.keys():
                give(statement)
                run(statement)
        return {name: made[name] for name in used & made.keys()}

    for statement in statements:
        if not isinstance(statement, ast.Assign):
            run(statement)
    return give


def _bind_calls(source, namespace):
    """Check each call that can be looked up, such as ``jaxrv.stack(...)``, against its signature."""

    def look_up(node):
        if isinstance(node, ast.Attribute):
            owner = look_up(node.value)
            return None if owner is None else getattr(owner, node.attr)
        return namespace.get(node.id) if isinstance(node, ast.Name) else None

    calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
    for call in calls:
        if (function := look_up(call.func)) is not None and not inspect.isbuiltin(function):
            keywords = dict.fromkeys(each.arg for each in call.keywords)
            unpacked = None in keywords or any(isinstance(each, ast.Starred) for each in call.args)
            keywords.pop(None, None)
            signature = inspect.signature(function)
            (signature.bind_partial if unpacked else signature.bind)(*call.args, **keywords)


@pytest.mark.parametrize("name", [name for name in jaxrv.__all__ if name != "__version__"])
def test_docstring_example(name, ready, tmp_path, monkeypatch):
    """A class's methods may have examples too."""
    public = getattr(jaxrv, name)
    assert ">>>" in (public.__doc__ or ""), f"jaxrv.{name} needs an example"
    monkeypatch.chdir(tmp_path)
    for test in doctest.DocTestFinder().find(public, name, globs={}):
        test.globs.update(ready(ast.parse("".join(each.source for each in test.examples))))
        said = []
        runner = doctest.DocTestRunner(
            optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE, verbose=False
        )
        assert not runner.run(test, out=said.append, clear_globs=False).failed, "".join(said)
        for example in test.examples:
            if example.options.get(doctest.SKIP):
                _bind_calls(example.source, test.globs)


def _is_not_run(block):
    """The only blocks that are not run here, each checked in another way."""
    if block.language == "python" and "dask_jobqueue" in block.text:  # it needs a cluster with GPUs
        _bind_calls(block.text, {"jaxrv": jaxrv})
        return True
    if block.text == "jaxrv demo\n":  # test_wheel.py runs it, and `folder` stands in for its files
        return True
    return block.language == "sh" and all(map(check_unrun, block.text.splitlines()))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The demo's folder with a smaller night, after the README's example."""
    start = tmp_path_factory.mktemp("manual")
    night = jaxrv.simulate_night(shape=(11, 16), exposures=2)
    jaxrv.write_night(night, simulated := start / "jaxrv-demo" / "simulated")
    jaxrv.write_orbit_table(jaxrv.hr8799_table().without_rvs(), simulated / "astrometry.csv")
    run_page(README, start, skip=_is_not_run)
    return simulated


def test_the_readme_measures_the_simulated_planet(folder):
    found = jaxrv.read_combination(folder / "jaxrv-results" / "combination.fits")
    assert abs(found.rv + 11.6) < 4 * found.error and found.error / found.error_scale < 2
    assert (folder / "jaxrv-results" / "report.html").is_file()


@pytest.mark.parametrize("page", [page for page in MANUAL[1:] if blocks(page)], ids=name_of)
def test_snippets_run_as_typed(page, folder):
    """Code is in ``sh`` and ``python`` blocks, so that none escapes under another language or none."""
    assert {block.language for block in blocks(page)} <= {"sh", "python", "toml", "json", "text", "{toctree}"}
    namespace = {}
    if page.name == "architecture.md":  # Its snippets are lines to add to these modules.
        for module in (
            "settings.groups",
            "data.observation",
            "data.detection",
            "io.instruments",
            "engine.starlight",
        ):
            namespace |= vars(importlib.import_module(f"jaxrv.{module}"))
    run_page(page, folder, namespace, skip=_is_not_run)
    for block in blocks(page):
        if block.language == "toml" and "nights" in tomllib.loads(block.text):
            for pattern in re.findall(r'"(\d{6}/.*?)"', block.text):  # the reader's own cubes
                (folder / pattern).parent.mkdir(parents=True, exist_ok=True)
                (folder / pattern.replace("*", "1")).touch()
            assert read_campaign(folder / block.text.split()[2]).planets.keys() == {"b", "c"}
    if page.name == "orbits.md":  # It defines these models, and leaves fitting them to the reader.
        for name in ("model", "with_cluster_rv", "with_flyby"):
            jax.eval_shape(numpyro.handlers.seed(namespace[name], 0))
        for script in ("own_nuts.py", "with_cubes.py"):  # each takes a minute; bench/ runs the like
            _bind_calls((folder / script).read_text(encoding="utf-8"), {"jaxrv": jaxrv})
