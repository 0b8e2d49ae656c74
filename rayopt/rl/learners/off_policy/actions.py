"""Actions as a critic reads them, and the way in which a policy's outputs climb it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from rayopt.core import Array
from rayopt.rl.envs.masks import choices
from rayopt.rl.learners.off_policy.config import OffPolicyConfig
from rayopt.rl.policies.composite import Composite
from rayopt.rl.policies.heads import Categorical, Gaussian, Head
from rayopt.rl.policies.masking import FAR


class _Choice(NamedTuple):
    """A discrete entry of an action: its column in a sample, its outputs, and its code's columns.

    A bit has one output, which is the logit of 1 against 0.
    """

    column: int
    outputs: slice
    code: slice


class ActionCode:
    """A code is the Box entries as the env takes them, and then each discrete entry one-hot.

    That second part is laid out as a flat mask is.
    """

    def __init__(self, head: Head) -> None:
        column = output = code = 0
        boxes: list[tuple[Array, ...]] = [(np.zeros(0, int),) * 2 + (np.zeros(0),) * 2]
        self._choices: list[_Choice] = []
        self._squash = False
        for part in head.parts if isinstance(head, Composite) else [head]:
            if isinstance(part, Gaussian):
                entries, half = np.arange(part.width), np.where(part.half, part.half, np.inf)
                bounds = [np.nan_to_num((b - part.centre) / half) for b in (part.low, part.high)]
                boxes.append((column + entries, output + entries, *np.clip(bounds, -1e30, 1e30)))
                column, output, self._squash = column + part.width, output + part.width, part.squash
                continue
            named = isinstance(part, Categorical)
            for count in choices(part.space):
                outputs = slice(output, output := output + (count if named else 1))
                self._choices.append(_Choice(column, outputs, slice(code, code := code + count)))
                column += 1
        self._columns, self._outputs, low, high = map(np.concatenate, zip(*boxes, strict=True))
        self._low, self._high = low.astype(np.float32), high.astype(np.float32)
        #: The number of Box entries, and the length of a code.
        self.boxes = len(low)
        self.width = self.boxes + code

    def of_samples(self, samples: Array) -> Array:
        """The codes of actions that were played."""
        code = np.zeros((len(samples), self.width), np.float32)
        code[:, : self.boxes] = samples[:, self._columns].clip(self._low, self._high)
        for choice in self._choices:
            chosen = self.boxes + choice.code.start + samples[:, choice.column].astype(int)
            code[np.arange(len(code)), chosen] = 1
        return code

    def write(self, code: Array, out: Array, legal: Array, noise: Array) -> None:
        """Fill in the codes of the most likely actions, with this noise on their Box entries."""
        if self.boxes:
            values = self._mean(out) + noise
            code[:, : self.boxes] = np.minimum(np.maximum(values, self._low), self._high)
        for choice in self._choices:
            logits = _logits(out, legal, choice)
            chosen = logits.argmax(axis=1)[:, None] == np.arange(logits.shape[1])
            code[:, self.boxes :][:, choice.code] = chosen

    def _mean(self, out: Array) -> Array:
        return np.tanh(out[:, self._outputs]) if self._squash else out[:, self._outputs]

    def climb_boxes(
        self, delta: Array, out: Array, slopes: Array, deviation: Array, config: OffPolicyConfig
    ) -> None:
        """Put into `delta` the gradient of minus Q, whose `slopes` are by the Box entries."""
        mean, usual = self._mean(out), np.abs(slopes).mean()
        if self._squash:  # as the entropy of a squashed Gaussian pulls (Haarnoja et al. 2018)
            pull = config.barrier * self.boxes * usual * deviation
            delta[:, self._outputs] = pull * mean - slopes * (1 - mean * mean)
        else:  # the usual slope takes it one deviation beyond a bound
            beyond = mean - mean.clip(self._low, self._high)
            delta[:, self._outputs] = usual * beyond / deviation - slopes

    def climb_choice(
        self,
        delta: Array,
        out: Array,
        legal: Array,
        rows: Array,
        values: Callable[[Array], Array],
        others: float,
        config: OffPolicyConfig,
        rng: Generator,
    ) -> None:
        """The same for one discrete entry, by the `values` of rows that differ only in it.

        A log barrier leaves the worse values a chance of about `others`, whatever Q's units are.
        """
        if not self._choices:
            return
        choice = self._choices[rng.integers(len(self._choices))]
        logits, lines = _logits(out, legal, choice), np.arange(len(out))[:, None]
        allowed, luck = logits > -FAR / 2, rng.random(logits.shape)
        luck[lines[:, 0], logits.argmax(axis=1)] = 2
        tried = np.argsort(-(luck + 1) * allowed, axis=1)[:, : config.candidates]
        varied = np.repeat(rows, tried.shape[1], axis=0)
        code = varied[:, rows.shape[1] - self.width + self.boxes :]
        code[:, choice.code] = tried.reshape(-1, 1) == np.arange(logits.shape[1])
        found, counts = values(varied).reshape(tried.shape), allowed.sum(axis=1, keepdims=True)
        gains = np.zeros_like(logits)
        gains[lines, tried] = (found - found[:, :1]) * allowed[lines, tried]
        gains *= np.maximum((counts - 1) / max(tried.shape[1] - 1, 1), 1)  # for those left out
        chances = np.exp(logits - logits.max(axis=1, keepdims=True))
        chances /= chances.sum(axis=1, keepdims=True)
        spread = np.abs(gains).sum(axis=1, keepdims=True) / np.maximum(counts - 1, 1)
        ascent = chances * (gains - (chances * gains).sum(axis=1, keepdims=True))
        ascent += others * spread * (allowed / np.maximum(counts, 1) - chances)
        delta[:, choice.outputs] = -ascent[:, choice.outputs.start - choice.outputs.stop :]


def _logits(out: Array, legal: Array, choice: _Choice) -> Array:
    logits = out[:, choice.outputs]
    if logits.shape[1] < choice.code.stop - choice.code.start:
        logits = np.hstack([0 * logits, logits])
    return np.where(legal[:, choice.code], logits, -FAR) if legal.size else logits
