"""Install the wheel, the sdist and the git checkout, and run the main job on each.

The job runs outside the checkout with only the required dependencies, and last with
the install folder and the home folder read-only.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
JOB = """
import importlib.util, os, pathlib, sys
import numpy as np, pandas as pd
import statsmodels_cl as cl

home = pathlib.Path(cl.__file__).parent
assert "site-packages" in home.parts and (home / "py.typed").exists()
assert importlib.util.find_spec("matplotlib") is None
if sys.argv[1] == "read-only":
    try:
        (home / "probe").touch()
    except PermissionError:
        pass
    else:
        sys.exit("The install folder is still writable.")

rng = np.random.default_rng(0)
x, y = rng.standard_normal(300), rng.standard_normal((300, 6))
y[:, :3] = 0.3 * y[:, :3] + 0.95 * y[:, 3:4]
data = pd.DataFrame(np.digitize(y + x[:, None], [-1, 1]), columns=list("abcdef"))
chosen = cl.CompositeLikelihoodModel.from_formula(
    "a + b + c + d + e + f ~ x", data.assign(x=x), family=cl.families.Ordinal()
).select(rng=0)
assert abs(chosen.params["x"] - 1) < 4 * chosen.bse["x"]
assert "Stable set" in str(chosen.summary())
print(sys.argv[1], "install works; kept", chosen.selected)
"""


def run(*command: object, **options) -> None:
    subprocess.run([str(part) for part in command], check=True, **options)


def check_test_files(sdist: Path) -> None:
    with tarfile.open(sdist) as archive:
        packed = {name.partition("/")[2] for name in archive.getnames()}
    command = ["git", "ls-files", "tests", "examples", "docs"]
    needed = subprocess.check_output(command, cwd=ROOT, text=True).splitlines()
    if absent := sorted(set(needed) - packed):
        sys.exit(f"The sdist lacks files that its tests need: {absent}")


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    run(sys.executable, "-m", "build", "-o", folder, ROOT, stdout=subprocess.DEVNULL)
    venv.create(folder / "env", with_pip=True)
    python, home = folder / "env/bin/python", folder / "home"
    home.mkdir()
    pip, job = (
        (python, "-m", "pip", "-q"),
        (python, "-W", "error::UserWarning", "-c", JOB),
    )
    wheel = next(folder.glob("*.whl"))
    sources = {
        "sdist": next(folder.glob("*.tar.gz")),
        "git": f"git+{ROOT.as_uri()}",
        "wheel": wheel,
    }
    check_test_files(sources["sdist"])
    for kind, source in sources.items():
        run(*pip, "install", source, cwd=folder)
        run(*job, kind, cwd=home)
        run(*pip, "uninstall", "-y", "statsmodels_cl")

    run(*pip, "install", wheel, cwd=folder)
    package = next(folder.glob("env/lib/*/site-packages/statsmodels_cl"))
    run("chmod", "-R", "a-w", package, home)
    # Root ignores permissions unless it gives that right up.
    drop = "--bounding-set=-dac_override", "--inh-caps=-dac_override"
    prefix = ("setpriv", *drop) if os.geteuid() == 0 else ()
    run(
        *prefix,
        *job,
        "read-only",
        cwd=home,
        env={"HOME": str(home), "PATH": os.environ["PATH"]},
    )
