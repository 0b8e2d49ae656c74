"""Noticing that the observation hides a part of the env's state, so that a memory would help.

Two networks predict each step's reward and the change of its observation. One has the present and
the action, and the other also has what a memory would recall.
"""

import math

import numpy as np
from numpy.random import Generator

from rayopt.core import Array, Findings
from rayopt.rl.actor_critic import regression
from rayopt.rl.actor_critic.segments import Segments
from rayopt.rl.envs import spaces
from rayopt.rl.policies.architecture import Architecture
from rayopt.rl.policies.memory import Memory

#: The updates after which it looks. Early actions are near random, which shows the most.
LOOKS = (2, 32, 512)
#: The fewest steps to judge by. One run of so many steps in four is held out.
_FEWEST, _RUN = 1500, 64
#: The most entries whose past is tried.
_ENTRIES = 48
#: Adam's passes, and the steps in one of its batches.
_PASSES, _BATCH = 12, 128
#: Inputs and targets are kept within so many deviations.
_FAR = 5.0
#: The past must explain this share of the variance, by so many standard errors.
_GAIN, _SURE = 0.1, 4.0
#: The most error that it may leave: of the reward or the mean entry, and of a single entry. Where a
#: small network fits the dynamics poorly, the last change alone halves the error of some entry,
#: and it takes a third off that of a reward that follows from contacts.
_LEFT, _LEFT_OF_ONE = 0.55, 0.25


def note(findings: Findings, sample: Segments, design: Architecture, rng: Generator) -> None:
    """`sample` is scaled."""
    if (errors := _errors(sample, design, rng)) is None:
        return
    reward, *entries = np.moveaxis(errors, 2, 0)
    candidates = [("the next observation", np.mean(entries, axis=0), _LEFT)]
    candidates += [("the reward", reward, _LEFT)]
    candidates += [("an entry of the next observation", one, _LEFT_OF_ONE) for one in entries]
    for name, (present, past), most in candidates:
        gains = present - past
        least = max(_GAIN, _SURE * gains.std() / math.sqrt(len(gains)))
        if gains.mean() >= least and past.mean() <= most * present.mean():
            findings.add(
                "needs_memory",
                f"the episode so far predicts {name} with {gains.mean() / present.mean():.0%} less "
                "squared error than the present alone, so the env hides a part of its state",
                "add --memory (memory=True), and call policy.reset() before each episode",
            )
            return


def _errors(sample: Segments, design: Architecture, rng: Generator) -> Array | None:
    """Held-out squared errors without the past and with it, by step and target, if it may help.

    The targets have a variance of 1 or 0, and the reward is the first.
    """
    seen, head = sample.observations[:, : len(design.shift)], design.head
    later = np.ones(sample.steps, dtype=bool)
    later[sample.ends - sample.lengths] = False  # a segment's first step has no past
    varying = np.flatnonzero(np.ptp(seen, axis=0))
    if later.sum() < _FEWEST:
        return None
    some = varying[:: math.ceil(len(varying) / _ENTRIES)] if len(varying) else np.zeros(1, int)
    following = np.roll(seen[:, some], -1, axis=0)
    following[sample.ends - 1] = sample.last[:, some]
    changes = (following - seen[:, some]) * ~sample.final[:, None]
    targets = _standard(np.column_stack([sample.rewards, changes])[later])
    actions = spaces.flatten(head.space, head.action(sample.samples))
    present = _standard(np.hstack([seen[:, varying], actions])[later])
    alone = _held_out_errors(present, targets, rng, _GAIN)
    if alone.mean(axis=0).max() < _GAIN:
        return None
    past = _standard(
        _recalled(sample, seen[:, some], actions, design.one_hot_sizes[some] == 0)[later]
    )
    return np.array([alone, _held_out_errors(np.hstack([present, past / 2]), targets, rng)])


def _recalled(sample: Segments, seen: Array, actions: Array, smooth: Array) -> Array:
    """As if each segment were an episode."""
    memory = Memory.suiting(seen.shape[1], actions.shape[1])
    order = np.argsort(-sample.lengths, kind="stable")
    starts, lengths = (sample.ends - sample.lengths)[order], sample.lengths[order]
    state, found = (np.zeros((len(a), memory.size), np.float32) for a in (starts, seen))
    for t in range(lengths[0]):
        rows = starts[lengths > t] + t
        found[rows] = memory.recall(state[: len(rows)], seen[rows], smooth)
        state = memory.after(state[: len(rows)], seen[rows], actions[rows])
    return found


def _standard(values: Array) -> Array:
    for _ in range(2):  # the second time without the pull of what was far out
        values = values - values.mean(axis=0, dtype=float)
        deviation = values.std(axis=0)
        values = np.clip(values / np.where(deviation > 0, deviation, np.inf), -_FAR, _FAR)
    return values.astype(np.float32)


def _held_out_errors(rows: Array, targets: Array, rng: Generator, enough: float = 0) -> Array:
    """It stops early once every target's error is below `enough`."""
    held = np.arange(len(rows)) // _RUN % 4 == 0
    parameters, count = regression.initial(rows.shape[1], targets.shape[1], rng), 0
    mean, square = np.zeros((2, len(parameters)), dtype=np.float32)
    for left in range(_PASSES, 0, -1):
        order = rng.permutation(np.flatnonzero(~held))
        batch = rows[order], targets[order], _BATCH
        count = regression.train(parameters, mean, square, count, *batch, 2 * left / _PASSES)
        errors = (regression.predict(parameters, rows[held], targets.shape[1]) - targets[held]) ** 2
        if errors.mean(axis=0).max() < enough:
            break
    return errors
