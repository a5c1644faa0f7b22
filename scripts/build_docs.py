"""Build the manual as a site, in docs/_build/html. This needs the `docs` extra, and fails on any warning."""

import importlib
import inspect
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import network_pages
from sphinx.cmd.build import build_main

DOCS = Path(__file__).resolve().parent.parent / "docs"
GENERATED, BUILD = DOCS / "generated", DOCS / "_build"
PACKAGES = ("crw_gym", "baselines")

COMMAND_PAGE = """\
# The crw-gym command

```{eval-rst}
.. argparse::
   :module: baselines.cli.parser
   :func: build_parser
   :prog: crw-gym
   :nodefault:
```
"""


def autodoc_directive(package: str, name: str) -> str:
    """The directive that documents a public name. A class shows what it inherits from our own classes only."""
    member = getattr(importlib.import_module(package), name)
    if not inspect.isclass(member):
        return f".. auto{'function' if callable(member) else 'data'}:: {package}.{name}"
    foreign = [base.__name__ for base in member.__mro__ if base.__module__.split(".")[0] not in PACKAGES]
    return f".. autoclass:: {package}.{name}\n   :members:\n   :inherited-members: {', '.join(foreign)}"


def api_page(package: str) -> Iterator[str]:
    """The paragraphs of a package's API reference, with a section for each name in its `__all__`."""
    yield f"# API of {package}"
    yield f"Import each of these names from `{package}` itself."
    for name in sorted(importlib.import_module(package).__all__, key=str.lower):
        yield f"## `{name}`"
        yield f"```{{eval-rst}}\n{autodoc_directive(package, name)}\n```"


def main() -> int:
    for folder in (GENERATED, BUILD):
        shutil.rmtree(folder, ignore_errors=True)  # Sphinx does not repeat the warnings of pages that it has cached
        folder.mkdir()
    (GENERATED / "command.md").write_text(COMMAND_PAGE, "utf-8")
    for package in PACKAGES:
        (GENERATED / f"{package}.md").write_text("\n\n".join(api_page(package)) + "\n", "utf-8")
    network_pages.write_all(DOCS, GENERATED)
    status = build_main(["-W", "--keep-going", "-q", "-d", str(BUILD / "doctrees"), str(DOCS), str(BUILD / "html")])
    print("The site has the faults above." if status else f"Open {BUILD / 'html' / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
