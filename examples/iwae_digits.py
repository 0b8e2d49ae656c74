"""An importance-weighted autoencoder on scikit-learn's digits, where η counts the latent samples.

`minimize` with no settings meets Adam at fixed η, at equal work. The score is minus the
log-likelihood of held-out digits, from 500 latent samples each.
"""

import argparse
import math

import torch
from sklearn.datasets import load_digits

import rayopt

PIXELS = (torch.tensor(load_digits().data) > 7).float()
TRAINING, HELD_OUT, LATENT = PIXELS[:1500], PIXELS[1500:], 8


class Autoencoder(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = (
            torch.nn.Sequential(torch.nn.Linear(a, 32), torch.nn.Tanh(), torch.nn.Linear(32, b))
            for a, b in [(64, 2 * LATENT), (LATENT, 64)]
        )

    def forward(self, images, eta, generator):
        mean, log_deviation = self.encoder(images).chunk(2, dim=1)
        noise = torch.randn(eta, *mean.shape, generator=generator)
        codes = mean + log_deviation.exp() * noise
        logits = self.decoder(codes)
        fit = (images * logits - torch.nn.functional.softplus(logits)).sum(dim=2)
        weights = fit + ((noise**2 - codes**2) / 2 + log_deviation).sum(dim=2)
        return (math.log(eta) - weights.logsumexp(dim=0)).mean()


def loss(module, eta, size, generator):
    return module(
        TRAINING[torch.randint(len(TRAINING), (size,), generator=generator)], eta, generator
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=float, default=3e5)
    work = parser.parse_args().work
    torch.manual_seed(0)
    oracle = rayopt.TorchOracle(Autoencoder(), loss, eta=rayopt.Grid(1, 64))
    solvers = {"no settings": None} | {
        f"Adam at eta {eta}": rayopt.BSGD(
            step_size=0.01, batch_size=64, eta=eta, update=rayopt.Adam()
        )
        for eta in (1, 8, 64)
    }
    for name, solver in solvers.items():
        trained = oracle.module(rayopt.minimize(oracle, solver, max_work=work, shards=0).x)
        with torch.no_grad():
            print(f"{name}: {trained(HELD_OUT, 500, torch.Generator().manual_seed(0)):.2f}")
