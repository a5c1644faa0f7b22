import os
import shutil
import subprocess
import sys

import plain
import pytest


@pytest.mark.slow
def test_kernels_follow_edits_and_no_state_of_the_cache_is_fatal(tmp_path):
    package = shutil.copytree(
        plain.ROOT / "crw_gym", tmp_path / "crw_gym", ignore=shutil.ignore_patterns("__pycache__")
    )
    header, cache = "from crw_gym.jit import inline, kernel\n", tmp_path / "cache"
    (package / "outer.py").write_text(
        f"{header}from crw_gym.inner import inner\n@kernel\ndef outer():\n    return inner()"
    )

    (package / "inner.py").write_text(
        f"{header}from crw_gym.constants import VALUE\n@inline\ndef inner():\n    return VALUE"
    )

    def answer(value, cache, before=""):
        (package / "constants.py").write_text(f"VALUE = {value}")  # a file without any compiled code
        code = f"{before}from crw_gym.outer import outer; print(outer(), len(outer.dispatcher.stats.cache_hits))"
        environment = os.environ | {"CRW_GYM_CACHE": str(cache)}
        return subprocess.check_output([sys.executable, "-Bc", code], cwd=tmp_path, env=environment, text=True).split()

    assert answer(1, cache) == ["1", "0"]
    for path in package.rglob("*.py"):
        path.write_text("# A comment.\n" + path.read_text().replace('"""The ', '"""A new docstring. The '))
    assert [answer(value, cache) for value in (1, 2)] == [["1", "1"], ["2", "0"]]
    for path in cache.glob("kernels/*/*"):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    assert [answer(2, cache) for _ in range(2)] == [["2", "0"], ["2", "1"]]
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert answer(3, cache, full_disk) == answer(3, package / "outer.py" / "impossible") == ["3", "0"]
    assert not list(package.rglob("__pycache__"))  # nothing is written to the install folder
