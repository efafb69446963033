"""The code in the README and the docs runs, without a warning from the library."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CODE = {
    page.name: "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}
PRELUDE = """\
import warnings, matplotlib, pyro, pyro_mmeig
warnings.simplefilter("error", pyro_mmeig.EIGWarning)
matplotlib.use("Agg")
pyro.set_rng_seed(0)
"""


@pytest.mark.parametrize("page", [name for name, code in CODE.items() if code])
def test_page(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(PRELUDE + CODE[page], "utf-8")
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_reference_lists_every_export():
    import pyro_mmeig

    listed = re.findall(r"::: pyro_mmeig\.(\w+)\n", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert set(listed) == {*pyro_mmeig.__all__, "plots", "problems"}
