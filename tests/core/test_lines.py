import numpy as np
import orjson
import pytest

from streamroute.engine.answers.lines import as_json
from streamroute.messages import encode


@pytest.mark.parametrize("decimals", [0, 3, 7, 8])
def test_a_line_is_written_as_any_other_numbers_are(decimals):
    random = np.random.default_rng(decimals)
    line = (random.uniform(-180, 180, (500, 2)) * random.choice([1, 0.1, 1e-3, 1e-9], (500, 1))).round(
        decimals
    )
    line[[0, -1]] = random.random((2, 2))
    assert isinstance(as_json(line), orjson.Fragment) == (decimals <= 7)
    assert orjson.loads(encode(as_json(line))) == line.tolist()
    line[7, 0] = 5e8
    assert orjson.loads(encode(as_json(line))) == line.tolist()
