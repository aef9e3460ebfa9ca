"""The README's problem trains and runs, with the README's own commands."""

import re
import shlex

import pytest
from support import ROOT, succeed


@pytest.mark.slow
def test_the_whole_problem(tmp_path):
    section = (ROOT / "README.md").read_text().split("## A whole problem")[1].split("\n## ")[0]
    problem, commands, on_the_robot = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
    (tmp_path / "cart.py").write_text(problem)
    for command in commands.splitlines():
        printed = succeed(*shlex.split(command, comments=True)[1:], cwd=tmp_path)
    assert "shows no fault" in printed
    force, status = succeed("-c", on_the_robot, cwd=tmp_path).rsplit(maxsplit=1)
    assert status == "OK"
    assert float(force.strip("[]")) > 1  # towards the target
