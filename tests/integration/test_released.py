"""What earlier releases offered and stored."""

from support import ROOT, run, script

import rayopt


def test_import_loads_no_heavy_library(tmp_path):
    source = """
    import rayopt, rayopt.cli.main
    oracle = rayopt.FunctionOracle(lambda x, *_: x, [1.0])
    rayopt.minimize(oracle, rayopt.ABSG(step_size=0.1, batch_size=8, eta=[1, 2]), steps=20)
    print(sorted({"ray", "torch", "gymnasium", "numba", "matplotlib"} & set(sys.modules)))
    """
    assert run(script(tmp_path, source), tmp_path) == "[]\n"


def test_every_public_name_loads():
    assert all(getattr(rayopt, name) is not None for name in rayopt.__all__)


def test_the_released_module_paths_still_import():
    from rayopt.problems.policy.compiled.classic import pendulum_observe
    from rayopt.problems.robust.tables.formats import read_table

    assert pendulum_observe((0.0, 2.0)) == (1, 0, 2)
    assert read_table(ROOT / "tests" / "support" / "release_1" / "table.csv").rows == 4
