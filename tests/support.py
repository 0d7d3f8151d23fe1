"""Plain NumPy references, and ways to reach single kernels."""

import itertools
import math
import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import randomgen

from gpu_vr._chain.chain import discretise
from gpu_vr._chain.problem import Problem, Statement
from gpu_vr._chain.program import PlainStepping, build_program
from gpu_vr._model.grid import TimeGrid
from gpu_vr._schemes.noise import Noise
from gpu_vr.host import discovery
from gpu_vr.host.paths import Launcher

ROOT = Path(__file__).parents[1]
TWO_POINT = [(-1, 1 / 2), (1, 1 / 2)]
THREE_POINT = [(-math.sqrt(3), 1 / 6), (0, 2 / 3), (math.sqrt(3), 1 / 6)]
NORMAL = Noise("normal", 1)


def chain_of(sde, scheme, payoff, steps):
    problem = Problem.of(Statement(sde, scheme, payoff))
    return discretise(problem, problem.grid(steps))


def on_device(name, dtype, nodes, inputs, noise=NORMAL, seed=0, stream=0, step=0, first_path=0):
    """Graphs in x and the noise, evaluated by the path kernel. ``inputs`` is (entry, path)."""
    device, inputs = discovery.select(name), np.atleast_2d(inputs)
    program = build_program(PlainStepping(TimeGrid.of(1, 1.0), noise), [0.0] * len(inputs), [], nodes)
    launcher = Launcher(device, program, dtype, seed, stream)
    return device.download(launcher.apply(step, device.upload(inputs, dtype), first_path=first_path))


def philox_words(seed, path, count, stream=0):
    """From another library's Philox."""
    counter = ((path << 64) + (stream << 32) - 1) % 2**128
    return randomgen.Philox(key=seed, number=4, width=32, counter=counter).random_raw(count).astype(np.int64)


def reference_noise(kind, seed, path, steps, count):
    """One path's draws, as (step, draw), by the documented layout."""
    if kind == "two_point":
        share, blocks = max(128 // count, 1), -(-count // 128)
        words = philox_words(seed, path, 4 * blocks * steps, stream=1 << 31)
        bits = (words[:, None] >> np.arange(32) & 1).reshape(steps, -1)
        return 2.0 * bits[:, : share * count].reshape(-1, count)[:steps] - 1
    width = count if count <= 2 else -(-count // 4) * 4
    u = (philox_words(seed, path, 2 * steps * width) + 0.5) / 2**32
    if kind == "three_point":
        draws = math.sqrt(3) * ((u > 5 / 6) * 1.0 - (u < 1 / 6))
    else:
        angle = 2 * np.pi * u[1::2]
        draws = (np.sqrt(-2 * np.log(u[::2])) * [np.sin(angle), np.cos(angle)]).T.ravel()
    return draws[: steps * width].reshape(steps, width)[:, :count]


def enumerate_chain(step, x0, steps, law, noises=1):
    """Every path of a small chain, as (path, step, entry), and the paths' chances. ``step(j, x, xi)`` is vectorised."""
    outcomes = list(itertools.product(law, repeat=noises))
    xi = np.array([[value for value, _ in outcome] for outcome in outcomes])
    weights = [math.prod(chance for _, chance in outcome) for outcome in outcomes]
    paths, chances = np.array(x0, float).reshape(1, 1, -1), np.ones(1)
    for j in range(steps):
        draws, paths = np.tile(xi, (len(paths), 1)), np.repeat(paths, len(xi), axis=0)
        paths = np.concatenate([paths, step(j, paths[:, -1], draws)[:, None]], axis=1)
        chances = np.outer(chances, weights).ravel()
    return paths, chances


def agrees(estimate, truth, slack=0.0):
    """Within four standard errors, and ``slack`` for a known bias."""
    return bool(np.all(np.abs(estimate.value - np.asarray(truth)) <= 4 * estimate.stderr + slack + 1e-12))


def slow_unless(names, quick):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names]


def start_python(code, **environment):
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in environment.items()}
    command = [sys.executable, "-c", "import numpy as np, gpu_vr as vr\n" + textwrap.dedent(code)]
    return subprocess.Popen(command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def finish(process):
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out.strip()


def python(code, **environment):
    return finish(start_python(code, **environment))


def peak_bytes(code):
    """The high-water mark of a new process's memory."""
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    return 1024 * int(python(textwrap.dedent(code) + report).split()[-1])
