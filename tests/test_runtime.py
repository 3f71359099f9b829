"""Memory limits, threads, interrupts and the compile cache."""

import ctypes.util
import os
import shutil
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import mne
import numba
import numpy as np
import pytest
import threadpoolctl
from helpers import (
    at_depths,
    ball,
    electrodes,
    lead_field,
    percent_error,
    small_head,
    spiral,
)

import mne_calderon as mc
from mne_calderon._adapter.base import running as jobs
from mne_calderon._api.bem import as_bem
from mne_calderon._core.formulation import costs
from mne_calderon._core.operators import head_operators
from mne_calderon._core.runtime import limits, simd, threads
from mne_calderon._core.sensors import rehearsal, sensor_solver

linux = pytest.mark.skipif(
    sys.platform != "linux", reason="needs Linux's limits and signals"
)


def run_python(code, **environment):
    command, env = [sys.executable, "-c", code], os.environ | environment
    return subprocess.run(
        command, env=env, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@linux
@pytest.mark.slow
def test_two_million_triangles_under_a_cap():
    code = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
import numpy as np, mne_calderon as mc
rng = np.random.default_rng(0)
rr, tris = rng.uniform(0, 0.2, (10**6, 3)), rng.integers(10**6, size=(2 * 10**6, 3))
surf = dict(rr=rr, tris=tris, sigma=1)
for call in (lambda: mc.make_bem_solution([surf]), lambda: mc.make_bem_model([surf], [1])):
    try:
        call()
    except MemoryError as error:
        print(error)
"""
    lines = run_python(code, OPENBLAS_NUM_THREADS="2").splitlines()
    assert len(lines) == 2
    for line in lines:
        assert "2,000,000 triangles needs about" in line and "n_triangles=" in line
        assert float(line.split("only ")[1].split()[0]) < 4


@pytest.mark.slow
def test_jobs_that_cannot_fit_are_refused_before_assembly(monkeypatch):
    monkeypatch.setattr(head_operators, "assemble", None)
    with limits.memory_cap(limits.psutil.Process().memory_info().rss + 6e9):
        with pytest.raises(MemoryError, match="needs about.*solver='gmres'"):
            mc.make_bem_solution(small_head(5), solver="direct")
        with pytest.raises(MemoryError, match="lower ico or refine"):
            mc.make_bem_solution(small_head(), refine=6)
        info = electrodes(0.092 * spiral(3000))
        with pytest.raises(MemoryError, match="fewer sources"):
            lead_field(small_head(), info, at_depths([30], 50_000))


@pytest.mark.parametrize("folds", [0, 0.15], ids=["smooth", "folded"])
@pytest.mark.slow
def test_the_operators_size_is_known_before_assembly(folds):
    (surf,) = mc.analytic.sphere_surfaces([0.07], [1], 4)
    surf["rr"] *= 1 + folds * np.sin(200 * surf["rr"]).sum(axis=1, keepdims=True) / 2
    solver = as_bem([surf, ball(0.09, ico=3)], None)._solver
    layouts = solver.operators.missing([0, 1]).values()
    estimate = sum(costs.estimate_bytes(layout, solver.fineness) for layout in layouts)
    solver.assemble()
    assert 1 < estimate / solver.operators.nbytes < 1.4


@pytest.mark.slow
def test_auto_avoids_what_does_not_fit(spheres_ico4, monkeypatch):
    fresh = spheres_ico4.with_conductivity(spheres_ico4.conductivity)._solver
    monkeypatch.setattr(costs, "free_memory", lambda: 1.6e9)
    strategy = fresh.plan(5000)
    assert strategy.method.name == "gmres" and "direct would not fit" in strategy.reason


@pytest.mark.parametrize(
    "membership, files",
    [
        (
            "0::/job/step",
            {
                "job/memory.max": "3000",
                "job/memory.current": "1500",
                "job/memory.stat": "anon 1000\ninactive_file 500",
                "job/step/memory.max": "max",
                "job/step/memory.current": "1500",
                "job/cpu.max": "50000 100000",
            },
        ),
        (
            "4:memory:/hidden\n3:cpu,cpuacct:/",
            {
                "memory/memory.limit_in_bytes": "3000",
                "memory/memory.usage_in_bytes": "1000",
                "cpu,cpuacct/cpu.cfs_quota_us": "100000",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
            },
        ),
    ],
    ids=["cgroup v2", "cgroup v1"],
)
def test_container_limits(tmp_path, monkeypatch, membership, files):
    for name, text in dict(files, cgroup=membership).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_CGROUP_MEMBERSHIP", tmp_path / "cgroup")
    assert (limits.free_memory(), limits.usable_cores()) == (2000, 1)


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


@pytest.mark.parametrize("n_threads", [1, 2])
def test_kernels_and_blas_share_one_budget(n_threads):
    before = blas_threads()
    with threads.thread_budget(n_threads):
        seen = threads.run_tasks(
            lambda _: (threading.get_ident(), max(blas_threads())), range(8)
        )
        with threads.threaded_blas():
            assert max(blas_threads()) <= n_threads
    assert len({ident for ident, _ in seen}) <= n_threads
    assert {count for _, count in seen} == {1}
    assert blas_threads() == before


@pytest.mark.slow
def test_limits_that_are_kept_per_thread_reach_the_pool():
    """OpenMP's runtime stands in for the builds of BLAS that follow it."""
    if not (name := ctypes.util.find_library("gomp")):
        pytest.skip("needs GNU OpenMP")
    code = f"""
import ctypes, threadpoolctl
from mne_calderon._core.runtime import threads
openmp = ctypes.CDLL({name!r})
threads._blas = lambda: threadpoolctl.ThreadpoolController().select(user_api="openmp")
with threads.thread_budget(2):
    print(set(threads.run_tasks(lambda _: openmp.omp_get_max_threads(), range(8))))
print(openmp.omp_get_max_threads())
"""
    assert run_python(code, OMP_NUM_THREADS="3").split() == ["{1}", "3"]


@pytest.mark.parametrize(
    "early_import, limit", [("import mne_calderon", "1"), ("", "3")]
)
@pytest.mark.slow
def test_a_local_cluster_leaves_our_thread_count_alone(
    early_import, limit, monkeypatch
):
    code = f"""
import os, distributed
{early_import}
with distributed.LocalCluster(
    n_workers=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
):
    from mne_calderon._adapter.base import running as jobs
jobs.usable_cores = lambda: 8
print(os.environ["OPENBLAS_NUM_THREADS"], jobs.count_threads(None))
"""
    for name in (*jobs._THREAD_VARIABLES, "MALLOC_TRIM_THRESHOLD_"):
        monkeypatch.delenv(name, raising=False)
    assert run_python(code, OMP_NUM_THREADS=limit).split() == ["1", limit]


def test_n_jobs(monkeypatch, cap):
    gains = [
        lead_field(small_head(), cap, at_depths([30], 300), n_jobs=n) for n in (1, 2)
    ]
    np.testing.assert_allclose(*gains, atol=1e-5 * abs(gains[0]).max())
    monkeypatch.setattr(jobs, "usable_cores", lambda: 8)
    monkeypatch.delenv(
        "MALLOC_TRIM_THRESHOLD_", raising=False
    )  # an earlier test's Dask
    for name in jobs._THREAD_VARIABLES:
        monkeypatch.setenv(name, "3")
    assert [jobs.count_threads(n) for n in (None, 2, 99, -1, -2)] == [3, 2, 8, 8, 7]


@pytest.fixture
def ctrl_c():
    """A shell starts background jobs with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
    signal.signal(signal.SIGINT, before)


@linux
def test_ctrl_c_drops_the_queued_work(ctrl_c):
    started, never = [], threading.Event()

    def task(index):
        started.append(index)
        if index == 20:
            ctrl_c()
        never.wait(0.02)

    with pytest.raises(KeyboardInterrupt), threads.thread_budget(2):
        threads.run_tasks(task, range(1000))
    assert len(started) < 1000


@linux
def test_ctrl_c_ends_long_tasks_at_their_next_step(ctrl_c):
    steps, never = [], threading.Event()

    def task(index, report):
        for step in range(500):
            steps.append(index)
            if (index, step) == (1, 3):
                ctrl_c()
            never.wait(0.02)
            report(step / 500)

    with pytest.raises(KeyboardInterrupt), threads.thread_budget(2):
        threads.run_long_tasks(task, range(4), "Waiting", True)
    assert set(steps) == {0, 1} and len(steps) < 500


@pytest.mark.parametrize("side_by_side, shares", [(True, (1, 2)), (False, (2, 1))])
def test_long_tasks_keep_the_thread_budget_and_the_memory_cap(side_by_side, shares):
    def task(index, report):
        counts = threads.thread_count(), threads.tasks_side_by_side()
        return index, counts, limits.free_memory()

    with limits.memory_cap(0), threads.thread_budget(2):
        found = threads.run_long_tasks(task, range(3), "Looking", side_by_side)
        assert threads.thread_count() == 2
    assert found == [(index, shares, 0) for index in range(3)]


def test_short_tasks_keep_the_memory_cap_and_start_no_more_threads():
    with limits.memory_cap(0), threads.thread_budget(2):
        found = threads.run_tasks(
            lambda _: (limits.free_memory(), threads.thread_count()), range(4)
        )
    assert found == [(0, 1)] * 4


def test_what_macos_can_reclaim_counts_and_the_user_has_the_last_word(monkeypatch):
    full = SimpleNamespace(total=16e9, available=1e9, wired=3e9)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: full)
    assert limits._machine_headroom(2e9) == 11e9
    del full.wired
    with pytest.raises(MemoryError, match="1.00 GB is free.*MNE_CALDERON_MEMORY_GB"):
        limits.require_memory(5e9, "This", "")
    monkeypatch.setenv("MNE_CALDERON_MEMORY_GB", "64")
    limits.require_memory(50e9, "This", "")
    monkeypatch.setenv("MNE_CALDERON_MEMORY_GB", "0.01")
    with pytest.raises(MemoryError):
        mc.make_bem_solution(small_head())
    monkeypatch.setenv("MNE_CALDERON_MEMORY_GB", "lots")
    with pytest.raises(ValueError, match="number of GB"):
        limits.free_memory()


def test_accelerate_is_held_to_the_budget(monkeypatch):
    """A stand-in for Apple's library keeps its setting for each thread, as that does."""
    state = threading.local()
    library = SimpleNamespace(
        BLASGetThreading=lambda: getattr(state, "single", 0),
        BLASSetThreading=lambda single: setattr(state, "single", single),
    )
    monkeypatch.setattr(threads, "_accelerate", lambda: library)
    for n_cores, stays_single in ((2, 0), (8, 1)):
        monkeypatch.setattr(os, "cpu_count", lambda n=n_cores: n)
        with threads.thread_budget(2):
            seen = threads.run_tasks(lambda _: library.BLASGetThreading(), range(8))
            assert {*seen, library.BLASGetThreading()} == {1}
            with threads.threaded_blas():
                assert library.BLASGetThreading() == stays_single
        assert library.BLASGetThreading() == 0


def test_register_kernels_refuse_strided_arrays():
    @numba.njit
    def copy(source, target):
        simd.store_run(target, 0, simd.load_run(source, 0))

    numbers, target = np.arange(32, dtype=np.float32), np.zeros(16, np.float32)
    copy(numbers, target)
    assert (target == numbers[:16]).all()
    for arrays in ((numbers[::2], target), (target, numbers[::2])):
        with pytest.raises(numba.TypingError, match="C-contiguous"):
            copy(*arrays)


@pytest.mark.slow
def test_threads_with_blocks_of_their_own_solve_every_sensor(monkeypatch):
    info, points = electrodes(0.092 * spiral(150)), at_depths([30], 10)
    expected = lead_field(
        mc.make_bem_solution(small_head(), solver="direct"), info, points
    )
    solve, widths = sensor_solver.solve, []

    def watched(system, solver, loads, *rest):
        widths.append((loads.shape[1], threads.tasks_side_by_side()))
        return solve(system, solver, loads, *rest)

    monkeypatch.setattr(jobs, "usable_cores", lambda: 2)
    monkeypatch.setattr(sensor_solver, "solve", watched)
    bem = mc.make_bem_solution(small_head(), solver="gmres")
    assert percent_error(lead_field(bem, info, points, n_jobs=2), expected).max() < 0.02
    assert widths == [(30, 2)] * 5


def test_progress_and_the_choice_of_solver_are_reported(cap, monkeypatch, capsys):
    labels, bar = [], jobs.ProgressBar
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(
        jobs, "ProgressBar", lambda n, **kw: labels.append(kw["mesg"]) or bar(n, **kw)
    )
    lead_field(small_head(), cap, at_depths([30], 300))
    assert labels == []
    lead_field(small_head(), cap, at_depths([30], 300), verbose=True)
    assert {"Assembling", "Factorising", "Solving", "Lead field"} <= set(labels)
    assert "solver='direct': expected to be fastest" in capsys.readouterr().out


def test_a_log_gets_a_line_now_and_then_and_no_bar(monkeypatch, capsys):
    seconds = iter(range(0, 10**6, 2))
    monkeypatch.setattr(jobs, "time", SimpleNamespace(monotonic=lambda: next(seconds)))
    monkeypatch.setattr(jobs, "ProgressBar", None)
    with mne.use_log_level("info"), jobs.running(1):
        assert threads.run_tasks(abs, range(50), "Counting") == list(range(50))
    out, err = capsys.readouterr()
    assert (
        out.splitlines() == [f"    Counting: {n} %" for n in (30, 60, 90)] and not err
    )


@pytest.mark.parametrize("n_threads", [1, 2])
def test_background_work_gives_its_result_or_its_error(n_threads):
    with threads.thread_budget(n_threads):
        with threads.in_background(threading.get_ident) as ident:
            assert threads.run_tasks(abs, [-1, -2]) == [1, 2]
        assert (ident() == threading.get_ident()) == (n_threads == 1)
        with pytest.raises(ZeroDivisionError), threads.in_background(lambda: 1 / 0):
            pass


def test_background_work_ends_with_an_error_beside_it():
    steps, started = [], threading.Event()

    def step(index):
        steps.append(index)
        started.set()
        threading.Event().wait(0.02)

    with (
        threads.thread_budget(2),
        pytest.raises(KeyError),
        threads.in_background(lambda: threads.run_tasks(step, range(100))),
    ):
        raise KeyError(started.wait())
    assert len(steps) < 100


def test_the_solver_is_compiled_ahead_only_if_it_is_needed_and_allowed(monkeypatch):
    monkeypatch.setattr(rehearsal, "_start", start := Mock())
    monkeypatch.setattr(rehearsal, "near_panel", SimpleNamespace(_cache=Mock()))
    for is_empty, n_threads, count in ((False, 2, 0), (True, 1, 0), (True, 2, 1)):
        rehearsal.near_panel._cache.is_empty = is_empty
        with threads.thread_budget(n_threads):
            rehearsal.compile_ahead()
        assert start.call_count == count


@pytest.mark.slow
def test_the_rehearsal_compiles_what_a_meshed_head_needs(made_template):
    code = f"""
import sys, mne, mne_calderon as mc
from mne_calderon._core.sensors import rehearsal
from helpers import at_depths, electrodes, lead_field, spiral

def overloads():
    modules = [m for name, m in sys.modules.items() if name.startswith("mne_calderon")]
    kernels = [k for m in modules for k in vars(m).values() if hasattr(k, "overloads")]
    return {{(k.__name__, types) for k in kernels for types in k.overloads}}

mne.set_log_level("error")
print(rehearsal._start().wait())
model = mc.subject_head("template", {str(made_template.parent)!r}, ico=3, cache=False)
rehearsal.rehearse()
before, bem = overloads(), mc.make_bem_solution(model, solver="gmres")
lead_field(bem, electrodes(model[0]["rr"][::20]), at_depths([75], 400))
print(*sorted(name for name, _ in overloads() - before))
"""
    found = run_python(code, PYTHONPATH=str(Path(__file__).parent))
    assert found.split() == ["0"]


@pytest.mark.slow
def test_no_writable_cache(tmp_path):
    """Files stand where the folders would go, which stops root as well."""
    package = tmp_path / "site" / "mne_calderon"
    shutil.copytree(
        Path(mc.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "file").touch()
    code = """
import sys
sys.path.insert(0, {site!r})
import mne_calderon as mc, numpy as np
from mne_calderon._core.geometry import mesh, queries
assert mc.__file__.startswith({site!r})
(surf,) = mc.analytic.sphere_surfaces([1], [1], 1)
print(queries.contains(mesh.Mesh(surf["rr"], surf["tris"]), np.eye(3) * [0.5, 2, 2]))
"""
    blocked = dict.fromkeys(
        ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(tmp_path / "file" / "cache")
    )
    assert (
        run_python(code.format(site=str(package.parent)), **blocked)
        == "[ True False False]\n"
    )
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.fixture
def toy(tmp_path):
    """Return a package with one kernel, and a function that runs it in a new process."""
    package = tmp_path / "toy"
    shutil.copytree(
        Path(threads.__file__).parent,
        package / "_core" / "runtime",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    header = "from ._core.runtime.jit import inlined, kernel\n"
    (package / "top.py").write_text(
        header + "from .middle import helper\n@kernel\ndef top(): return helper()"
    )
    (package / "middle.py").write_text(
        header + "from .leaf import VALUE\n@inlined\ndef helper(): return VALUE"
    )

    def run(value, file_size=-1, first=""):
        """Return the kernel's result, and whether it came from the cache."""
        (package / "leaf.py").write_text(f"VALUE = {value}")
        code = f"""
import resource
resource.setrlimit(resource.RLIMIT_FSIZE, ({file_size}, -1))
{first}
from toy.top import top
print(top(), len(top.stats.cache_hits))
"""
        settings = dict(NUMBA_CACHE_DIR="", PYTHONDONTWRITEBYTECODE="1")
        output = run_python(code, PYTHONPATH=str(tmp_path), **settings)
        return tuple(map(int, output.split()))

    return package, run


@linux
@pytest.mark.parametrize(
    "change",
    [
        "del caching.IndexDataCacheFile",
        "caching.FunctionCache.__init__ = lambda self, function, more: None",
        "del caching.IndexDataCacheFile._load_index, caching.IndexDataCacheFile._dump",
        "caching.IndexDataCacheFile.load = lambda self, key, more: None",
        "caching.CacheImpl.filename_base = 'no-key'",
    ],
)
@pytest.mark.slow
def test_kernels_compile_if_numba_changes_its_cache(toy, change):
    run, first = toy[1], f"from numba.core import caching; {change}"
    assert [run(1, first=first), run(2, first=first)] == [(1, 0), (2, 0)]


@linux
@pytest.mark.slow
def test_the_cache_follows_imports_and_survives_a_full_disk_and_damage(toy):
    package, run = toy
    assert run(1) == (1, 0)
    files = set(package.glob("__pycache__/*"))
    (package / "unrelated.py").write_text("VALUE = 0")
    assert run(1) == (1, 1)
    assert run(2, file_size=2000) == (2, 0)  # room for the index, but not for the code
    assert {path.suffix for path in package.glob("__pycache__/*")} == {".nbi"}
    assert run(2) == (2, 0)
    now = set(package.glob("__pycache__/*"))
    assert len(now) == len(files) and not now & files
    for suffix, damage in (
        (".nbc", lambda data: data[:2000] + bytes(64) + data[2064:]),
        (".nbi", lambda data: data[:40]),
    ):
        (file,) = package.glob(f"__pycache__/*{suffix}")
        file.write_bytes(damage(file.read_bytes()))
        assert [run(2), run(2)] == [(2, 0), (2, 1)]


@linux
@pytest.mark.slow
def test_code_for_other_types_is_not_loaded(toy):
    """Two processes that store a kernel at once may write to the same numbered file."""
    package, run = toy
    (package / "twice.py").write_text(
        "from ._core.runtime.jit import kernel\n@kernel\ndef twice(x): return 2 * x"
    )
    first = "from toy.twice import twice; print(int(twice(1.5)), twice(1))"
    assert run(1, first=first)[:2] == (3, 2)
    for_floats, for_integers = sorted(package.glob("__pycache__/twice*.nbc"))
    shutil.copy(for_integers, for_floats)
    assert run(1, first=first)[:2] == (3, 2)
