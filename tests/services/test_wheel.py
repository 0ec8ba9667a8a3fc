import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_the_wheel_holds_both_packages_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, cwd=tmp_path)
    with zipfile.ZipFile(*tmp_path.glob("*.whl")) as wheel:
        names = set(wheel.namelist())
        wheel.extractall(tmp_path / "installed")

    tops = {name.split("/")[0] for name in names if ".dist-info/" not in name}
    assert tops == {"streamroute", "streamroute_services"}
    for package in ROOT / "streamroute", ROOT / "services" / "streamroute_services":
        assert {path.relative_to(package.parent).as_posix() for path in package.rglob("*.py")} <= names
    demo_map = {
        f"streamroute_services/demo_map/{name}" for name in ("nodes.csv.gz", "edges.csv.gz", "CREDIT.md")
    }
    assert demo_map | {"streamroute/py.typed"} <= names

    script = "import streamroute_services.cli as cli; print(cli.__file__); cli.main()"
    result = subprocess.run(
        [sys.executable, "-c", script, "--help"], cwd=tmp_path / "installed", capture_output=True, text=True
    )
    assert result.stdout.startswith(str(tmp_path / "installed"))
    assert "Usage: streamroute" in result.stdout
