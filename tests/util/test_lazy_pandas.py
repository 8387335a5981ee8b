"""PyArrow loads no pandas for us, and still knows it once a user has."""

import subprocess
import sys

import pytest

START = """
import importlib.util, sys
import numpy as np, pyarrow as pa
import hjdist._campaign.rows
pa.array(np.zeros(2)).to_numpy()
assert importlib.util.find_spec("pandas") and "pandas" not in sys.modules
"""


@pytest.mark.slow
@pytest.mark.parametrize("first", ["import pandas", "pa.table({'x': [1]}).to_pandas()"])
def test_pandas_waits_until_it_is_asked_for(first):
    script = f"{START}{first}\nimport pandas\nframe = pandas.DataFrame({{'x': [1, np.nan]}})\n"
    script += "print(pa.table(frame).to_pylist(), pa.array(frame.x).null_count)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    assert done.stdout == "[{'x': 1.0}, {'x': None}] 1\n", done.stderr
