"""Set up an environment, then lint, type-check and test. Arguments go to pytest.

With --sanitize, test a build with bounds checks and the address and
undefined-behaviour sanitisers instead (Linux, gcc).
"""

import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
SANITIZED_BUILD = [
    "-Dboundscheck=true",
    "-Db_sanitize=address,undefined",
    "-Db_lundef=false",
    "-Doptimization=1",
]


def run(*command: str | Path, **variables: str) -> None:
    print("$", *command, flush=True)
    if code := subprocess.call(command, cwd=ROOT, env=os.environ | variables):
        sys.exit(code)


def requirements() -> list[str]:
    config = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = config["project"]["optional-dependencies"]
    return [
        *config["build-system"]["requires"],
        "ninja",
        *config["project"]["dependencies"],
        *(line for name in ("plot", "dask", "test", "lint") for line in extras[name]),
    ]


def sanitizer_variables() -> dict[str, str]:
    libraries = [
        subprocess.check_output(["gcc", f"-print-file-name={name}"], text=True).strip()
        # Without the C++ library, the sanitiser cannot follow other packages' exceptions.
        for name in ("libasan.so", "libstdc++.so")
    ]
    return {
        "LD_PRELOAD": " ".join(libraries),
        # Python frees little at exit, so a leak report would be all noise.
        "ASAN_OPTIONS": "detect_leaks=0:malloc_context_size=0",
        "UBSAN_OPTIONS": "halt_on_error=1:print_stacktrace=1",
    }


def main(arguments: list[str]) -> None:
    sanitize = "--sanitize" in arguments
    folder = ROOT / (".venv-sanitize" if sanitize else ".venv-test")
    tools = folder / ("Scripts" if os.name == "nt" else "bin")
    if not tools.exists():
        venv.create(folder, with_pip=True)
    os.environ["PATH"] = f"{tools}{os.pathsep}{os.environ['PATH']}"
    # Packages are installed uncompiled, so let each module be compiled once, on use.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    install = (tools / "python", "-m", "pip", "install", "--quiet")
    run(*install, "--no-compile", *requirements())
    options = [f"--config-settings=setup-args={x}" for x in SANITIZED_BUILD if sanitize]
    run(*install, "--no-build-isolation", "--no-deps", *options, ".")
    if not sanitize:
        run(tools / "ruff", "check")
        run(tools / "ruff", "format", "--check")
        run(
            tools / "cython-lint",
            *(str(p.relative_to(ROOT)) for p in ROOT.glob("src/**/*.p[xy][dx]")),
        )
        run(tools / "mypy")
    variables = sanitizer_variables() if sanitize else {}
    passed_on = [argument for argument in arguments if argument != "--sanitize"]
    run(tools / "pytest", "-q", "-n", "auto", *passed_on, **variables)


if __name__ == "__main__":
    main(sys.argv[1:])
