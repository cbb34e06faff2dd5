"""The reference cases computed in R, and the figures that the paper prints."""

import subprocess
import sys

import pytest
from support import BASE, SHARED, needs_shared

import lcrt_std

pytestmark = needs_shared


@pytest.mark.parametrize("group", ["core", "models", "cohort", "design"])
def test_reference_cases(group):
    run = subprocess.run([sys.executable, SHARED / "reference/check.py", group], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_the_papers_global_tests():
    tests = lcrt_std.fit(SHARED / "reference/data/sw_c.csv", BASE).size_tests().filter(test="global")
    assert tests["statistic"].round(5).to_list() == [13.14064, 13.42656]
