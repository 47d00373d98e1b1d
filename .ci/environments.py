"""Fresh virtual environments outside the checkout, and the commands that the checks run in them."""

import json
import os
import subprocess
import sys
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
CONSTRAINTS = ROOT / ".ci" / "constraints.txt"


def require(holds: object, otherwise: str) -> None:
    if not holds:
        sys.exit(f"Failed: {otherwise}")


@dataclass(frozen=True)
class Environment:
    """A virtual environment in `folder`, whose commands start with `prefix` and run in that folder."""

    folder: Path
    prefix: tuple[str, ...] = ()
    variables: dict[str, str] = field(default_factory=dict)

    @classmethod
    def fresh(cls, folder: Path, *, pip: bool = False) -> "Environment":
        without = [] if pip else ["--without-pip"]
        subprocess.run([sys.executable, "-m", "venv", *without, folder / "venv"], check=True)
        return cls(folder)

    def program(self, name: str) -> Path:
        return self.folder / "venv" / "bin" / name

    def run(self, name: str, *arguments: str | Path, status: int = 0) -> str:
        """What a program of the environment prints. It must end with `status`."""
        command = [*self.prefix, self.program(name), *arguments]
        # These would lead a program to the checkout, or to a cache other than the one under test.
        hidden = ("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "MPLCONFIGDIR")
        variables = {key: value for key, value in os.environ.items() if key not in hidden} | self.variables
        ran = subprocess.run(command, cwd=self.folder, env=variables, capture_output=True, text=True)
        printed = ran.stdout + ran.stderr
        shown = " ".join(map(str, command))
        require(ran.returncode == status, f"{shown} ended with {ran.returncode}, not {status}:\n{printed}")
        return printed

    def install(self, *arguments: str | Path) -> None:
        """Install with uv, which fills an environment in seconds."""
        command = [
            sys.executable,
            "-m",
            "uv",
            "pip",
            "install",
            "--quiet",
            "--python",
            self.program("python"),
        ]
        subprocess.run([*command, *arguments], cwd=self.folder, check=True)

    def run_example(self, *options: str) -> str:
        """Write the example and run it. Each model's abundance must be near the truth."""
        self.run("densurf", "example", "example")
        printed = self.run("densurf", "run", "example/run.toml", "--out", "results", *options)
        truth = json.loads((self.folder / "example" / "truth.json").read_text())["abundance"]
        for name, model in json.loads((self.folder / "results" / "summary.json").read_text())[
            "models"
        ].items():
            require(0.7 < model["abundance"] / truth < 1.3, f"{name} gives {model['abundance']}, not {truth}")
        report = (self.folder / "results" / "report.html").read_text(encoding="utf-8")
        require("data:image/svg+xml" in report, "the report has no figure")
        return printed
