"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shlex

import plain
import pytest

import baselines
import crw_gym
from baselines.cli.parser import build_parser

PAGES = [plain.ROOT / "README.md", *sorted((plain.ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(plain.ROOT / "examples")
    for text in blocks(page, "yaml"):
        (tmp_path / "net.yaml").write_text(text)
        assert crw_gym.load_network("net.yaml").load < 1
    for command in re.findall(r"^crw-gym (.*)", "".join(blocks(page, "sh")), re.MULTILINE):
        assert build_parser().parse_args(shlex.split(command, comments=True)).command
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        assert (path := page.parent / target if target else page).exists()
        assert not anchor or re.search(rf"^#+ {anchor.replace('-', ',?.')}$", path.read_text(), re.I | re.M)
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        if "sb3_contrib" in code:
            pytest.importorskip("sb3_contrib", reason="needs the rl extra")
        exec(code, names)


@pytest.mark.parametrize("name", [*crw_gym.__all__, *baselines.__all__])
def test_every_public_name_exists_and_is_in_the_manual(name):
    assert callable(getattr(crw_gym if name in crw_gym.__all__ else baselines, name))
    assert any(name in page.read_text() for page in PAGES)


def test_the_script_that_users_copy(capsys):
    runpy.run_path(str(plain.ROOT / "scripts/evaluate_baselines.py"))
    costs = [float(cost) for cost in re.findall(r"cost ([\d.]+)", capsys.readouterr().out)]
    assert costs == pytest.approx([13.57, 20.38, 20.38, 16.38, 2.8], rel=0.01)
