import copy

import numpy as np
import pytest
import torch
from support import assert_same

import rayopt
from rayopt.core.oracle import Block, Query, Request


def network():
    torch.manual_seed(0)
    layers = [torch.nn.Linear(3, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.2)]
    module = torch.nn.Sequential(*layers, torch.nn.Linear(8, 1))
    module[0].bias.requires_grad_(False)
    return module


def loss(module, eta, size, generator):
    rows = 5 + torch.randn(size, 3, generator=generator)
    seen = rows + torch.randn(eta, size, 3, generator=generator).mean(dim=0)
    return ((module(seen)[:, 0] - (rows[:, 0] - 5)) ** 2).mean()


def test_the_gradient_is_autograds_with_the_same_dropout_at_every_query():
    module, request = network(), Request((), 20, seed=3, draw=0)
    oracle, state = rayopt.TorchOracle(module, loss), torch.get_rng_state()
    queries = (Query(oracle.x0, 4), Query(oracle.x0.copy(), 4))
    piece = oracle.compute(Request(queries, 20, seed=3, draw=0), Block(0, 20), {})
    assert torch.equal(state, torch.get_rng_state())
    dropout, samples = request.rng(0).integers(2**63, size=2).tolist()
    torch.manual_seed(dropout)
    loss(module, 4, 20, torch.Generator().manual_seed(samples)).backward()
    expected = torch.cat([p.grad.ravel() for p in module.parameters() if p.requires_grad])
    np.testing.assert_allclose(piece.value, [expected, expected], atol=1e-6)
    assert piece.work == 2 * 4 * 20


def test_it_trains_the_module_and_its_buffers_and_leaves_the_rest():
    module = network()
    before, oracle = copy.deepcopy(module), rayopt.TorchOracle(module, loss, eta=rayopt.Grid(1, 64))
    trained = oracle.module(rayopt.minimize(oracle, steps=120, shards=0).x)
    assert trained.training
    assert all(map(torch.equal, module.state_dict().values(), before.state_dict().values()))
    assert torch.equal(trained[0].bias, module[0].bias)
    assert trained[1].num_batches_tracked == 120
    # In eval mode it is right only if the running means are.
    assert (
        loss(trained.eval(), 256, 2000, torch.Generator().manual_seed(0)) < 0.2
    )  # 1 for a constant


@pytest.mark.slow
@pytest.mark.usefixtures("shared_ray")
def test_shards_and_a_resume_give_the_same_bits_and_buffers(tmp_path):
    def run(steps, **options):
        oracle = rayopt.TorchOracle(network(), loss, eta=rayopt.Grid(1, 16))
        result = rayopt.minimize(oracle, steps=steps, **options)
        return result, oracle.module(result.x).state_dict()

    whole, state = run(8, shards=0)
    run(4, shards=2, out=tmp_path)
    for _ in range(2):  # the second time there is nothing left to do
        resumed, other = run(8, shards=0, out=tmp_path, resume=True)
        assert_same(resumed, whole)
        assert all(map(torch.equal, state.values(), other.values()))


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda module, *_: module[0].weight.sum(dim=1), r"scalar tensor.*shape \(8,\)"),
        (lambda module, *_: 1.0, "gave float"),
        (lambda module, *_: module[0].weight.sum().detach(), "does not depend on the module"),
    ],
)
def test_a_bad_loss_is_named(bad, message):
    with pytest.raises(rayopt.OracleError, match=message):
        rayopt.minimize(rayopt.TorchOracle(network(), bad, eta=1), steps=1, shards=0)
