"""Per-example losses and their weighted gradients: linear models in NumPy, and any torch model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Protocol

import numpy as np

from rayopt.core import Array, OracleError, SettingsError, TorchModule, checks

if TYPE_CHECKING:
    from torch import Tensor

#: From a torch model's outputs and the targets, to a loss for each row.
TorchLoss = Callable[["Tensor", "Tensor"], "Tensor"]
#: From the same features, and a weight for each example, to the gradient of the weighted loss.
Backward = Callable[[Array, Array], Array]
Forward = Callable[[Array, Array], tuple[Array, Backward]]


class Model(Protocol):
    x0: Array
    #: Whether a backward pass takes little memory beside the features, so that it may be kept.
    light: bool
    #: The name of the loss, and how many of the last entries of x are intercepts.
    loss: str
    outputs: int

    def bind(self, x: Array) -> Forward:
        """A function from features and targets to the losses at x, and their backward pass."""


class Linear:
    """x holds a (features, outputs) matrix by rows, and then the intercepts."""

    def __init__(self, loss: str, features: Array, targets: Array) -> None:
        checks.choice("loss", loss, ["logistic", "softmax", "squared"])
        if features.ndim != 2 or targets.ndim != 1:
            raise SettingsError("a linear model takes a 2-D array of features and flat targets")
        top = 1 if loss == "logistic" else len(targets)
        odd = (targets != targets.round()) | (targets < 0) | (targets > top)
        if loss != "squared" and odd.any():
            labels = "0 and 1" if loss == "logistic" else "0, 1, 2, ..."
            raise SettingsError(f"the {loss} loss takes the targets {labels}")
        self.loss, self.outputs = loss, int(targets.max()) + 1 if loss == "softmax" else 1
        self.x0 = np.zeros((features.shape[1] + 1) * self.outputs)
        self.light = self.outputs <= 1 + features.shape[1] // 10
        if loss == "squared":
            self.x0[-1] = targets.mean()

    def bind(self, x: Array) -> Forward:
        def evaluate(features: Array, targets: Array) -> tuple[Array, Backward]:
            losses, slopes = self.losses_and_slopes(scores(x, features), targets)

            def backward(features: Array, weights: Array) -> Array:
                weighted = weights[:, None] * slopes
                by_weights = weighted.astype(features.dtype).T @ features
                return np.concatenate([by_weights.T.ravel(), weighted.sum(axis=0)])

            return losses, backward

        return evaluate

    def losses_and_slopes(self, out: Array, targets: Array) -> tuple[Array, Array]:
        by_name = {"squared": self._squared, "logistic": self._logistic, "softmax": self._softmax}
        return by_name[self.loss](out, targets)

    @staticmethod
    def _squared(out: Array, targets: Array) -> tuple[Array, Array]:
        errors = out - targets[:, None]
        return errors[:, 0] ** 2 / 2, errors

    @staticmethod
    def _logistic(out: Array, targets: Array) -> tuple[Array, Array]:
        signs = 1.0 - 2.0 * targets
        against = signs * out[:, 0]
        losses = np.maximum(against, 0) + np.log1p(np.exp(-np.abs(against)))
        return losses, (signs * np.exp(against - losses))[:, None]

    @staticmethod
    def _softmax(out: Array, targets: Array) -> tuple[Array, Array]:
        logs, chosen = log_softmax(out), (np.arange(len(out)), targets.astype(int))
        slopes = np.exp(logs)
        slopes[chosen] -= 1
        return -logs[chosen], slopes


def scores(x: Array, features: Array) -> Array:
    """A linear model's outputs, with a row for each example."""
    table = x.reshape(features.shape[1] + 1, -1)
    return np.asarray(features @ table[:-1].astype(features.dtype) + table[-1])


def by_class(out: Array) -> Array:
    """A column for each class. Of two classes, the first has the score 0."""
    return out if out.shape[1] > 1 else np.column_stack([np.zeros(len(out)), out])


def log_softmax(out: Array) -> Array:
    shifted = out - out.max(axis=1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True)))


class Torch:
    light, loss, outputs = False, "torch", 0

    def __init__(self, module: TorchModule, loss: str | TorchLoss) -> None:
        from rayopt.problems.torch_parameters import FlatModule

        if not callable(loss):
            raise SettingsError("a torch model needs loss(outputs, targets), with a value a row")
        self.flat, self._loss = FlatModule(module, "model"), loss
        self.x0 = self.flat.initial()

    def bind(self, x: Array) -> Forward:
        import torch

        from rayopt.problems.torch_parameters import flat, pulled

        module = self.flat.at(x)

        def tensor(values: Array) -> torch.Tensor:
            return torch.tensor(values, dtype=self.flat.dtype if values.dtype.kind == "f" else None)

        def evaluate(features: Array, targets: Array) -> tuple[Array, Backward]:
            with torch.enable_grad():
                losses = self._loss(module(tensor(features)), tensor(targets))
                if losses.numel() != len(features):
                    raise OracleError(
                        f"loss gave shape {tuple(losses.shape)} for {len(features)} rows; it must "
                        "give a value for each row, as with reduction='none'"
                    )
                losses = losses.reshape(-1)

            def backward(_: Array, weights: Array) -> Array:
                return flat(
                    pulled(self.flat.parameters(module), losses, tensor(weights), retain_graph=True)
                )

            return losses.detach().double().numpy(), backward

        return evaluate
