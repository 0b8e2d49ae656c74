"""The kernel: for each tile of 32 rollouts, simulate, then take the gradient of every level.

It computes what `Estimator.gradient` does. Activations are kept only for the tile at hand, so
memory does not grow with the block.
"""

from rayopt.rl.kernel import dense, simd
from rayopt.rl.kernel.arguments import Baseline, KernelJob, Net, Pointer, Vector
from rayopt.rl.kernel.dense import helper, rows
from rayopt.rl.kernel.functions import exp, inline, normal, tanh
from rayopt.rl.kernel.layout import ALIVE, LANES, OBSERVATION, REWARD
from rayopt.rl.kernel.simd import fill, larger, load, pointer, shifted, smaller, store, total

#: Time steps whose weight gradients are summed in registers at once.
CHUNK = 32
#: A time step of `units` has the layers' rows, one for each learned deviation, and then these.
LIVE, STATE_VALUE, RETURN, COEFFICIENT, EXTRA_ROWS = 0, 1, 2, 3, 4


@inline
def _gaussian(
    net: Net, out: Pointer, samples: Pointer, actions: Pointer, keys: Pointer, t: int
) -> None:
    """Draw actions, and put the score of the outputs in their place."""
    head = pointer(net.head)
    for j in range(net.outputs):
        deviation, centre, half = head[5 * j], head[5 * j + 1], head[5 * j + 2]
        low, high = head[5 * j + 3], head[5 * j + 4]
        mean, noise = load(out, j), normal(keys, t * net.outputs + j + 1)
        score = noise * (1 / deviation)
        if net.squash:
            mean = tanh(mean)
            score = score * (1 - mean * mean)
        sample = mean + noise * deviation
        store(samples, j, sample)
        store(actions, j, smaller(larger(sample * half + centre, low), high))
        store(out, j, score)
        if net.learned:
            store(out, net.outputs + j, noise * noise - 1)


@inline
def _categorical(
    net: Net, out: Pointer, samples: Pointer, actions: Pointer, keys: Pointer, t: int
) -> None:
    top, mass = load(out, 0), fill(0)
    for j in range(1, net.outputs):
        top = larger(top, load(out, j))
    for j in range(net.outputs):
        store(out, j, exp(load(out, j) - top))
        mass += load(out, j)
    left, passed, choice = simd.uniforms(keys, t + 1)[0], fill(1), fill(0)
    for j in range(net.outputs):
        chance = load(out, j) / mass
        left = left - chance
        passes = left > 0 if j < net.outputs - 1 else fill(0)
        store(out, j, passed - passes - chance)
        passed, choice = passes, choice + passes
    store(samples, 0, choice)
    store(actions, 0, choice)


@inline
def _state_value(value: Baseline, z: Pointer) -> Vector:
    linear, quadratic, size = pointer(value.linear), pointer(value.quadratic), len(value.quadratic)
    result = fill(0)
    for i in range(len(value.linear)):
        factor = fill(linear[i])
        for j in range(i, size):
            factor += load(z, j) * quadratic[i * size + j]
        result += factor * load(z, i)
    return result


@helper
def _simulate(net: Net, value: Baseline, job: KernelJob, tile: int, steps: int) -> int:
    """Run a tile up to `steps`, going over the recorded part without the dynamics. Return the
    time by which all lanes had ended."""
    slot, inputs = tile % len(job.tape), net.sizes[0]
    lanes, keys = pointer(job.lanes[slot]), pointer(job.keys[tile])
    env_keys, observations = shifted(keys, LANES), rows(lanes, OBSERVATION)
    tape, width, units = pointer(job.tape[slot]), job.tape.shape[2], pointer(job.units)
    shift, scale, recorded = pointer(net.shift), pointer(net.scale), job.recorded[tile]
    lengths = pointer(job.lengths[tile])
    if recorded == 0:
        simd.call(job.reset, lanes, env_keys, 0)
        for lane in range(LANES):
            lanes[ALIVE * LANES + lane] = tile * LANES + lane < job.size
    for t in range(steps):
        alive = load(lengths, 0) > t if t < recorded else load(lanes, ALIVE)
        if total(alive) == 0:
            return t
        for i in range(inputs):
            if t >= recorded:
                seen = load(observations, i)
                scaled = smaller(larger((seen - shift[i]) * scale[i], -net.clip), net.clip)
                store(tape, i, scaled)
                store(units, i, scaled)
            else:
                store(units, i, load(tape, i))
        dense.forward(units, pointer(net.weights), pointer(net.sizes), len(net.sizes) - 1, net.relu)
        out, actions = rows(units, net.units - net.outputs), rows(observations, inputs)
        if net.discrete:
            _categorical(net, out, rows(tape, inputs), actions, keys, t)
        else:
            _gaussian(net, out, rows(tape, inputs), actions, keys, t)
        if t >= recorded:
            simd.call(job.step, lanes, env_keys, t + 1)
            store(tape, width - 1, load(lanes, REWARD))
            store(lengths, 0, load(lengths, 0) + alive)
            job.recorded[tile] = t + 1
        extra = rows(units, net.units + net.learned)
        store(extra, LIVE, alive)
        store(extra, STATE_VALUE, _state_value(value, units))
        tape, units = rows(tape, width), rows(units, job.units.shape[1])
    return steps


@helper
def _advantages(
    net: Net, value: Baseline, job: KernelJob, tile: int, level: int, steps: int
) -> float:
    """Write each step's coefficient, and return the tile's total reward."""
    tape, width = pointer(job.tape[tile % len(job.tape)]), job.tape.shape[2]
    tables, gain, rewards = job.tables[level], fill(0), fill(0)
    ahead = fill(0)
    for t in range(steps - 1, -1, -1):
        extra = rows(pointer(job.units), t * job.units.shape[1] + net.units + net.learned)
        reward, alive = load(tape, (t + 1) * width - 1), load(extra, LIVE)
        gain, rewards = reward + gain * value.discount, rewards + reward
        rate = smaller(larger(load(extra, STATE_VALUE) + tables[2, t], value.low), value.high)
        expected = rate * tables[1, t] * alive
        residual = reward + ahead * value.discount - expected
        ahead = expected + residual * value.decay
        share = 1 / (total(alive) - 1 + value.shrinkage)
        residual = residual - (total(residual) - residual) * share
        store(extra, RETURN, gain)
        store(extra, COEFFICIENT, residual * alive * -tables[0, t])
    return total(rewards)


@helper
def _gradient(net: Net, job: KernelJob, gradient: Pointer, steps: int) -> None:
    stride, sizes, depth = job.units.shape[1], pointer(net.sizes), len(net.sizes) - 1
    deltas, last = pointer(job.deltas), net.units - net.outputs
    weights_end = shifted(pointer(net.weights), len(net.weights))
    for start in range(0, steps, CHUNK):
        count, units = min(CHUNK, steps - start), rows(pointer(job.units), start * stride)
        for t in range(count):
            scores, out = rows(units, t * stride + last), rows(deltas, t * stride + last)
            coefficient = load(scores, net.outputs + net.learned + COEFFICIENT)
            for j in range(net.outputs + net.learned):
                store(out, j, load(scores, j) * coefficient)
            dense.backward(out, scores, weights_end, sizes, depth, net.relu)
        target, row = gradient, 0
        for layer in range(depth):
            inputs, outputs = sizes[layer], sizes[layer + 1]
            dense.accumulate(
                target, rows(deltas, row + inputs), rows(units, row), outputs, inputs, count, stride
            )
            target, row = shifted(target, (inputs + 1) * outputs), row + inputs
        dense.accumulate_rows(target, rows(deltas, net.units), net.learned, count, stride)


@helper
def _pick_rows(net: Net, job: KernelJob, tile: int, steps: int, filled: int) -> int:
    """Copy out live steps, spread evenly over time, as (observation, time, return)."""
    wanted, inputs = -(-len(job.rows) // len(job.keys)), net.sizes[0]
    extra = net.units + net.learned
    lanes = min(LANES, job.size - tile * LANES)
    for pick in range(min(wanted, steps * lanes)):
        t = int((pick + (tile + pick) * 0.6180339887 % 1) * steps / min(wanted, steps * lanes))
        lane = pick % lanes
        if filled < len(job.rows) and job.units[t, extra + LIVE, lane]:
            for i in range(inputs):
                job.rows[filled, i] = job.units[t, i, lane]
            job.rows[filled, inputs] = t
            job.rows[filled, inputs + 1] = job.units[t, extra + RETURN, lane]
            filled += 1
    return filled


def run(net: Net, value: Baseline, job: KernelJob) -> int:
    """The entry point. The last of `job.horizons` is the largest. Return the rows filled."""
    filled, top = 0, len(job.horizons) - 1
    for tile in range(len(job.keys)):
        steps = _simulate(net, value, job, tile, job.horizons[top])
        for level in range(top + 1):
            cut = min(steps, job.horizons[level])
            rewards = _advantages(net, value, job, tile, level, cut)
            if len(job.gradients):
                _gradient(net, job, pointer(job.gradients[level]), cut)
        job.returns[0] += rewards
        job.returns[1] += total(load(pointer(job.units), net.units + net.learned + RETURN))
        filled = _pick_rows(net, job, tile, steps, filled)
    return filled
