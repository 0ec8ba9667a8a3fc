"""Real maps, forecasts and worked cases, which are too large or not ours to keep in the repository."""

import os
from pathlib import Path

import pytest

_GIVEN = os.environ.get("STREAMROUTE_SAMPLES")
ROOT = Path(_GIVEN or Path(__file__).parents[2] / "shared")
ARE_EXPECTED = bool(_GIVEN) or (ROOT / "data").is_dir()
ABSENT = "no sample"
ADVICE = (
    "they read real maps, forecasts, positions and worked cases, which are not ours to ship; "
    f"put those in {ROOT}, or set STREAMROUTE_SAMPLES to their folder"
)


def sample(name):
    path = ROOT / name
    if not path.exists():
        pytest.skip(f"{ABSENT} {name}")
    return path
