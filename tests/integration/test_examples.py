import re

import pytest
from support import ROOT

NUMBER = r"(-?[\d.]+(?:e-?\d+)?)"
#: Arguments, a pattern of the output, and the range that its number must lie in.
EXAMPLES = [
    (["pendulum.py"], f"mean return: {NUMBER}", -200, 0),
    (["cluster_humanoid.py", "--envs", "4", "--max-work", "1"], f"return {NUMBER}", 50, 600),
    (["own_oracle.py"], rf"x: \[ *{NUMBER}", -0.05, 0.05),
    (["iwae_digits.py", "--work", "3e4"], f"no settings: {NUMBER}", 15, 25),  # 45 at the start
    (["bilevel.py"], f"optimum by {NUMBER}", 0, 0.003),
    (["sde_control.py"], f"gain {NUMBER}", 2.3, 2.5),
    (["unrolled.py", "--work", "3e3"], f"pendulum: from a cost of {NUMBER}", 1.7, 1.9),
    (["portfolio.py"], f"risk: {NUMBER}", -0.055, -0.054),
    (["inventory.py"], f"learned policy: {NUMBER}", 1500, 2000),
    (["store.py", "--work", "5e3"], f"rule earns {NUMBER}", -470, -458),
    (["feeders.py", "--work", "5e4"], f"feeder earns {NUMBER}", -155, -90),
    (["typed_digits.py", "--quick"], f"rho = 1 +{NUMBER}%", 88, 100),
    (["small_group.py", "--splits", "3"], f"poor health: .* change {NUMBER}", -2, -0.02),
    (["paper_composition.py", "--quick"], f"B-SGD +squared gradient {NUMBER}", 50, 300),
    (["paper_pendulum.py", "--quick"], f"first return {NUMBER}", -222, -214),
    (["paper_digits.py", "--quick"], f"MProxB-VSG +{NUMBER}", 0.5, 2),
]


@pytest.mark.slow
@pytest.mark.ray
@pytest.mark.parametrize(
    ("arguments", "pattern", "low", "high"), EXAMPLES, ids=[e[0][0] for e in EXAMPLES]
)
def test_example(arguments, pattern, low, high, as_program):
    printed = as_program(ROOT / "examples" / arguments[0], *arguments[1:])
    assert low <= float(re.search(pattern, printed)[1]) <= high, printed
