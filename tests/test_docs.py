"""The examples of the README and the manual run, in one namespace a page. Those fenced as `py` take long."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {page: page.read_text("utf-8") for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
CASES = [
    pytest.param(page, fences, marks=marks, id=page.stem + suffix)
    for needed, fences, marks, suffix in (("python", "python", (), ""), ("py", "python|py", pytest.mark.slow, "-long"))
    for page, text in PAGES.items()
    if f"```{needed}\n" in text
]


@pytest.mark.parametrize(("page", "fences"), CASES)
def test_the_examples_raise_nothing(page, fences, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = PAGES[page], {"__name__": "manual"}
    blocks = list(re.finditer(rf"^```(?:{fences})\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    assert blocks
    for block in blocks:
        # Padded, so that a traceback gives the line in the page.
        code = compile("\n" * text.count("\n", 0, block.start(1)) + block[1], str(page), "exec")
        if "SLURMCluster" not in block[1]:  # which needs a cluster
            exec(code, namespace)
