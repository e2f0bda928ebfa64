"""Run the tests with every dependency at the lowest version that pyproject.toml allows.

    python bench/lower_bounds.py [--venv FOLDER] [pytest arguments]

It needs the network, for a new environment. Run it when a bound or a dependency changes.
"""

import re
import subprocess
import sys
import tomllib
import venv
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parents[1]


def lowest() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["dask"]
    if unbounded := [each for each in wanted if not re.fullmatch(r"[^<>=]+>=[\d.]+", each)]:
        sys.exit(f"no plain lower bound: {', '.join(unbounded)}")
    return [each.replace(">=", "==") for each in wanted]


def main() -> int:
    parser = ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--venv", help="keep the environment here")
    args, tests = parser.parse_known_args()
    with TemporaryDirectory() as scratch:
        venv.create(folder := args.venv or scratch, with_pip=True)
        python = Path(folder) / "bin" / "python"
        print("Installing", *lowest(), flush=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "-e", f"{ROOT}[test]", *lowest()], check=True)
        return subprocess.run([python, "-m", "pytest", "-q", *tests], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main())
