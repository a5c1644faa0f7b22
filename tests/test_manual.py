"""The manual's examples run, and its links lead somewhere.

The Python blocks of a page run in order, in one namespace. An HTML comment on a line of its own can change that:
`<!-- pytest: slow -->` marks the page's test as slow, and `<!-- pytest: run by scripts/run_recipes.py -->` leaves its
blocks to that script.
"""

import doctest
import importlib
import json
import re
import runpy
import shlex

import plain
import pytest

import baselines
import crw_gym
from baselines.agents.names import AGENTS
from baselines.cli.parser import build_parser
from crw_gym.network.catalogue import CATALOGUE

DOCS = plain.ROOT / "docs"
PAGES = [
    plain.ROOT / "README.md",
    plain.ROOT / "CONTRIBUTING.md",
    *sorted(page for page in DOCS.rglob("*.md") if page.relative_to(DOCS).parts[0] not in ("generated", "_build")),
]
FENCED = re.compile(r"^ *```(\S*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
SLOW, RECIPES = "<!-- pytest: slow -->", "<!-- pytest: run by scripts/run_recipes.py -->"


def name_of(page):
    return page.relative_to(plain.ROOT).as_posix()


def blocks(page, language):
    return [text for kind, text in FENCED.findall(page.read_text("utf-8")) if kind == language]


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def has_comment(page, comment):
    return comment in prose(page).splitlines()


def anchors(page):
    """The anchors that GitHub and MyST make of a page's headings."""
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] if has_comment(page, SLOW) else [])
        for page in PAGES
        if blocks(page, "python") and not has_comment(page, RECIPES)
    ],
    ids=name_of,
)
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(plain.ROOT / "examples")
    names = {"__name__": "example"}
    for number, code in enumerate(blocks(page, "python"), 1):
        if re.search(r"\b(sb3_contrib|stable_baselines3|torch)\b", code):
            pytest.importorskip("sb3_contrib", reason="needs the rl extra")
        exec(compile(code, f"<{name_of(page)}, block {number}>", "exec"), names)


def test_no_python_example_is_left_unrun():
    for page in PAGES:
        languages = {kind for kind, _ in FENCED.findall(page.read_text("utf-8"))}
        assert not languages & {"", "py", "py3", "python3", "pycon"}, f"Mark code as python or text in {page}."
    script = runpy.run_path(str(plain.ROOT / "scripts/run_recipes.py"))
    assert [page for page in PAGES if has_comment(page, RECIPES)] == [script["PAGE"]]
    for code in blocks(script["PAGE"], "python"):
        assert any(code in recipe for recipe in script["recipes"]().values())


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "yaml")], ids=name_of)
def test_the_network_files_load(page, tmp_path):
    for text in blocks(page, "yaml"):
        (tmp_path / "net.yaml").write_text(text, "utf-8")
        assert crw_gym.load_network(tmp_path / "net.yaml").load < 1


def test_the_commands_parse():
    scripts = "".join(text for page in PAGES for text in blocks(page, "sh"))
    commands = re.findall(r"^(?:\.venv/bin/)?crw-gym (.*)", scripts, re.MULTILINE)
    assert commands
    for command in commands:
        assert build_parser().parse_args(shlex.split(command, comments=True)).command


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose(page)):
        path = (page.parent / target if target else page).resolve()
        assert path.exists()
        assert not path.is_relative_to(DOCS.resolve() / "generated"), "This link would be dead in the repository."
        assert not anchor or anchor in anchors(path)


@pytest.mark.parametrize("name", [*crw_gym.__all__, *baselines.__all__])
def test_every_public_name_exists_and_is_in_the_manual(name):
    assert callable(getattr(crw_gym if name in crw_gym.__all__ else baselines, name))
    assert any(name in page.read_text("utf-8") for page in PAGES)


def test_the_catalogue_lists_every_id_and_every_agent_has_a_track():
    def in_first_columns(page):
        cells = re.findall(r"^\| ([^|]*)\|", prose(DOCS / "reference" / page), re.MULTILINE)
        return set(re.findall(r"`([\w-]+)`", " ".join(cells)))

    assert {f"CRW-{name}-v0" for name in in_first_columns("catalogue.md")} == set(CATALOGUE)
    assert in_first_columns("benchmark.md") >= set(AGENTS)


def test_the_script_that_users_copy(capsys):
    runpy.run_path(str(plain.ROOT / "scripts/evaluate_baselines.py"))
    costs = [float(cost) for cost in re.findall(r"cost ([\d.]+)", capsys.readouterr().out)]
    assert costs == pytest.approx([13.57, 20.38, 20.38, 16.38, 2.8], rel=0.01)


def modules_with_examples():
    files = [file for package in ("crw_gym", "baselines") for file in sorted((plain.ROOT / package).rglob("*.py"))]
    named = [file.relative_to(plain.ROOT).with_suffix("") for file in files if ">>> " in file.read_text("utf-8")]
    return [".".join(name.parts) for name in named]


@pytest.mark.parametrize("name", modules_with_examples())
def test_the_examples_in_docstrings_hold(name):
    assert not doctest.testmod(importlib.import_module(name), verbose=False).failed


def test_the_notebook_is_made_from_the_tutorial():
    pytest.importorskip("jupytext", reason="needs the docs extra")
    script = runpy.run_path(str(plain.ROOT / "scripts/make_notebook.py"))
    stored, made = (json.loads(text)["cells"] for text in (script["NOTEBOOK"].read_text("utf-8"), script["notebook"]()))
    assert stored == made, "Run scripts/make_notebook.py."
    code = ["".join(cell["source"]) + "\n" for cell in stored if cell["cell_type"] == "code"]
    assert code == blocks(script["TUTORIAL"], "python")
