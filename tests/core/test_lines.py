import numpy as np
import orjson
import pytest

from streamroute.network import BYTES_A_POINT, write_line


def written(line):
    text = np.empty(BYTES_A_POINT * (len(line) + 1), np.uint8)
    size = write_line(line, text)
    return orjson.loads(text[:size].tobytes()) if size >= 0 else None


@pytest.mark.parametrize("decimals", [0, 3, 7, 8])
def test_a_line_is_written_exactly_or_not_at_all(decimals):
    random = np.random.default_rng(decimals)
    line = random.uniform(-180, 180, (500, 2)) * random.choice([1, 0.1, 1e-3, 1e-9], (500, 1))
    line = line.round(decimals)
    assert written(line) == (line.tolist() if decimals <= 7 else None)
    line[7, 0] = 5e8
    assert written(line) is None


def test_the_longest_numbers_fit():
    line = np.full((9, 2), -179.1234567)
    assert written(line) == line.tolist()
