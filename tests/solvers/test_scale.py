"""Every way of holding or sharing out the data gives the same fit."""

import json
import os
import socket
import subprocess
import sys

import h5py
import numpy as np
import pytest

import jaxthermo as jt
from jaxthermo import _threads
from jaxthermo.data import sources
from jaxthermo.dynamics.integrals import _batch_steps
from jaxthermo.models import Polynomial
from jaxthermo.solvers.moments import _batch_moments
from tests.checks import slow

SYSTEM = jt.systems.LinearSystem([[-2, 1], [1, -2]], [1, 2], covariance=[6, 3])


def fit(x):
    return jt.overdamped.fit(x, 0.03, model=Polynomial(2))


@pytest.mark.parametrize("shape", [slow((600, 20)), (2, 6000)])
def test_disk_chunks_and_small_blocks_change_nothing(shape, tmp_path, monkeypatch):
    x = jt.systems.record(SYSTEM.sample(*shape, 0.03), missing=0.05)
    whole = fit(x)
    monkeypatch.setattr(sources, "_BLOCK_POINTS", 1024)
    np.save(tmp_path / "x.npy", x)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        forms = [
            np.load(tmp_path / "x.npy", mmap_mode="r"),
            file.create_dataset("x", data=x),
            lambda: iter(np.array_split(x, 2)),
            jt.Trajectories.from_array(x),
            list(x),
        ]
        for other in map(fit, forms):
            assert other.points == whole.points
            assert other.rate.value == pytest.approx(whole.rate.value, rel=1e-3)
            np.testing.assert_allclose(other.entropies, whole.entropies, rtol=1e-2, atol=1e-2)


def test_threads_change_no_digit_even_if_chunks_share_a_buffer(monkeypatch):
    x = SYSTEM.sample(600, 20, 0.03)

    def chunks():
        buffer = np.empty_like(x[:100])
        for part in np.split(x, 6):
            buffer[:] = part
            yield buffer

    found = []
    for cores in (1, 4):
        monkeypatch.setattr(_threads, "_cores", lambda cores=cores: cores)
        found.append(fit(chunks).entropies)
    np.testing.assert_array_equal(*found)


def test_a_new_number_of_paths_compiles_nothing():
    fit(SYSTEM.sample(500, 20, 0.03))
    before = _batch_moments._cache_size()
    fit(SYSTEM.sample(5000, 33, 0.03))
    assert _batch_moments._cache_size() == before


def test_a_fit_and_other_paths_of_another_length_share_their_compiled_entropy():
    def of_length(steps):
        x = SYSTEM.sample(500, steps, 0.03)
        settings = {"model": Polynomial(1), "time_functions": 2, "propagate": False}
        return jt.overdamped.fit(x, 0.03, stationary=False, **settings), x

    of_length(20)
    before = _batch_steps._cache_size()
    result, x = of_length(25)
    assert np.isfinite(result.path_entropy(x)).all() and _batch_steps._cache_size() == before


def test_far_apart_frames_cost_nothing():
    x = jt.systems.beads().sample(1, 19_999, 0.02)[0]
    frames = np.arange(20_000) + 10**12 * (np.arange(20_000) >= 10_000)
    data = jt.Trajectories(
        values=x, frames=frames, offsets=np.array([0, 20_000]), ids=("a",), dt=0.02
    )
    rate = jt.overdamped.fit(data, model=Polynomial(1)).rate
    assert abs(rate.value - 2.025) < 4 * rate.stderr


def test_many_dimensions_keep_few_features():
    system = jt.systems.beads(40, 1, 1)
    result = jt.overdamped.fit(system.sample(1, 20_000, 0.02), 0.02)
    assert result.model["velocity"] == "Polynomial(degree=1)"
    assert abs(result.rate.value) < 4 * result.rate.stderr


PROGRAM = """
import json, sys, warnings, jax
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import flax.linen as nn, jaxthermo as jt
warnings.simplefilter("ignore")
x = jt.systems.LinearSystem(-1.0, 1.0, covariance=6.0).sample(9000, 5, 0.05)
small = jt.models.MLP(module=nn.Dense, max_epochs=2)
exact = jt.overdamped.fit(x, 0.05, model=jt.models.Polynomial(2))
network = jt.overdamped.fit(x, 0.05, model=small, order=1)
discs = jt.systems.TransverseDiscs(lambda r: 5 * (1 - r) ** 2, 1.0, 1.0, box=6.0)
places = discs.sample([divmod(n, 6) for n in range(36)], 400, 0.004, substeps=2)[0]
crowd = jt.particles.fit(places, 0.004, box=6.0)
medium = jt.movies.fit(jt.systems.coupled_fields(16, 2.0).sample(3000, 0.02), 0.02, channels=True)
every = (exact, 1000), (network, 1000), (crowd, 4), (medium, 1)
print(json.dumps([[*f.entropy[:2], *f.entropies[::n]] for f, n in every]))
"""


READING = """
import json, sys, jax, numpy as np
if len(sys.argv) > 1:
    address, rank = sys.argv[1], int(sys.argv[2])
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
import jaxthermo as jt
opened, touched = set(), set()
sys.addaudithook(lambda event, what: event == "open" and opened.add(str(what[0])))
data = jt.read("runs", distributed=True)

class OnDisk:
    def __init__(self, x):
        self.x, self.shape, self.dtype, self.ndim, self.chunks = x, x.shape, x.dtype, 3, None
    def __getitem__(self, cut):
        touched.update(range(len(self.x))[cut[0]])
        return self.x[cut]

x = data.to_array()
fit = jt.overdamped.fit(OnDisk(x), 0.03, model=jt.models.Polynomial(1), order=1, stationary=True)
x[-1, -1] = np.inf
try:
    jt.overdamped.fit(OnDisk(x), 0.03)
except jt.InputError as error:
    files = sorted(name[-5] for name in opened if name.endswith(".npy") and "runs" in name)
    print(json.dumps([files, sorted(touched), [*fit.rate, *fit.entropies], data.ids, str(error)]))
"""


def start(program, *arguments, devices=1):
    flags = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    # Loopback must not be sent through a proxy.
    plain = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    command = [sys.executable, "-c", program, *arguments]
    return subprocess.Popen(command, env=plain | flags, stdout=subprocess.PIPE, text=True)


def results(*processes):
    try:
        return [json.loads(p.communicate(timeout=240)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()


def alone_and_on_two_hosts(program, devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    hosts = (start(program, address, rank, devices=devices) for rank in "01")
    return results(start(program), *hosts)


@pytest.mark.slow
def test_devices_and_hosts_give_the_single_device_result():
    single, *hosts = alone_and_on_two_hosts(PROGRAM, 2)
    for host in hosts:
        np.testing.assert_allclose(np.hstack(host), np.hstack(single), rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_each_host_reads_only_its_share_and_hears_of_the_others_errors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "runs").mkdir()
    for seed in range(4):
        np.save(f"runs/{seed}.npy", jt.systems.beads().sample(16, 199, 0.03, seed=seed))
    single, *hosts = alone_and_on_two_hosts(READING, 1)
    assert [host[0] for host in hosts] == [["0", "2"], ["1", "3"]]
    assert [host[1] for host in hosts] == [[*range(32)], [*range(32, 64)]]
    np.testing.assert_allclose([host[2] for host in hosts], [single[2]] * 2, rtol=1e-3, atol=1e-4)
    assert all(host[3:] == single[3:] for host in hosts) and "infinite" in single[4]
