import multiprocessing
import os
import py_compile
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest
import torch

import botwin as bt
from botwin.simulation.programs.folders import RunFolder
from botwin.simulation.programs.function import FileFunction
from botwin.simulation.runner import Runner
from tests.helpers import bend_data, lenient, unit_problem, wait_until

SPAWN = multiprocessing.get_context("spawn")


def run(simulator, ks, workers=1, folder=None, **options):
    runner = Runner(
        bt.Problem(simulator, parameters={"k": (0, 9)}, **options),
        workers,
        folder and RunFolder(folder),
    )
    try:
        return [
            each
            for _, each in sorted(runner.run({i: {"k": float(k)} for i, k in enumerate(ks)}, 0))
        ]
    finally:
        runner.close()


def gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_a_closure_and_a_torch_model_on_two_workers_that_do_not_import_torch_unasked():
    factor, net = 3, torch.nn.Linear(1, 1)
    runs = run(
        lambda k: [factor * k, "torch" in sys.modules, os.getpid()], [1, 2], 2, outputs=list("abc")
    )
    assert [each.outputs[:2] for each in runs] == [(3, 0), (6, 0)]
    assert len({os.getpid(), *(each.outputs[2] for each in runs)}) == 3
    assert run(lambda k: net(torch.tensor([k])), [2], 2)[0].outputs == (
        net(torch.tensor([2.0])).item(),
    )


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor])
def test_a_hang_and_an_exit_are_logged_and_leave_no_child(tmp_path, executor):
    def simulator(k):
        import subprocess

        print(f"solving {k}", file=sys.stderr, flush=True)
        if k == 1:
            (tmp_path / "pids").write_text(
                f"{os.getpid()} {subprocess.Popen(['sleep', '600']).pid}"
            )
            time.sleep(600)
        return os._exit(7) if k == 2 else k

    runs = run(simulator, range(4), executor(2) if executor else 2, timeout=2)
    assert [each.outputs for each in runs] == [(0,), None, None, (3,)]
    assert "time limit of 2 s" in runs[1].error
    assert "exited" in runs[2].error
    assert "solving 2" in runs[2].log
    wait_until(lambda: all(map(gone, (tmp_path / "pids").read_text().split())))


def test_an_executor_that_breaks_blames_no_run():
    with (
        ProcessPoolExecutor(1, SPAWN) as pool,
        pytest.raises(bt.SimulatorError, match="executor stopped working"),
    ):
        run(lambda k: os._exit(1), [1, 2], pool)


def test_a_simulator_that_cannot_be_sent_is_explained():
    lock = threading.Lock()
    with pytest.raises(bt.SettingError, match="cannot be sent"):
        run(lambda k: lock.locked(), [1], 2)


@pytest.fixture(scope="module")
def cluster():
    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.journey
@lenient
def test_any_workers_give_the_same_result_and_dask_survives_a_killed_worker(cluster, tmp_path):
    def calibrated(workers, flag=None):
        def simulator(x, theta, rng):
            import math

            if flag is not None and theta > 0.9 and not flag.exists():
                flag.touch()
                os.kill(os.getpid(), 9)
            time.sleep(0.03 * x)  # so that runs finish out of order
            return math.exp(theta * x) + theta + 0.01 * rng.standard_normal()

        options = {"budget": 16, "initial": 12, "batch_size": 2, "seed": 0}
        result = bt.calibrate(unit_problem(simulator), bend_data(), workers=workers, **options)
        return result.estimate, result.runs.to_dict()

    expected = calibrated(1)
    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(2, SPAWN) as processes:
        assert [calibrated(each) for each in (2, threads, processes)] == [expected] * 3
    assert calibrated(cluster, tmp_path / "killed") == expected
    assert (tmp_path / "killed").exists()


SOLVER = """
import json, pathlib, subprocess, sys, time
k = json.load(open(sys.argv[1]))["k"]
pathlib.Path("scratch").write_text(str(k))
print("iterating", k, file=sys.stderr, flush=True)
if k == 1:
    sys.exit(3)
if k == 2:
    pathlib.Path("pid").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
    time.sleep(600)
time.sleep(0.1)
if k != 3:
    text = json.dumps({"y": 2 * float(pathlib.Path("scratch").read_text())})
    pathlib.Path(sys.argv[2]).write_text({4: "{oops", 5: '{"y": null}'}.get(k, text))
"""


def test_an_executable_has_its_own_directory_a_time_limit_and_its_standard_error_kept(tmp_path):
    (tmp_path / "my solver.py").write_text(SOLVER)
    command = bt.Command([sys.executable, "my solver.py", "{input}", "{output}"], base=tmp_path)
    runs = run(command, [6, 7, 1, 2, 3, 4, 5], 2, tmp_path / "runs", timeout=2)
    assert [each.outputs for each in runs[:2]] == [(12,), (14,)]
    for each, words in zip(
        runs[2:], ["status 3", "time limit", "no file", "not JSON", "nan"], strict=True
    ):
        assert words in each.error
    assert all(f"iterating {each.point['k']}" in each.log for each in runs)
    assert len(list(tmp_path.glob("runs/*/stderr.txt"))) == 7
    wait_until(lambda: gone(next(tmp_path.glob("runs/*/pid")).read_text()))


def test_arguments_never_pass_through_a_shell(tmp_path):
    text = f"$(touch {tmp_path}/a); touch {tmp_path}/b"
    code = "from sys import argv as a; print('hi'); print([len(a[1]), float(a[2][2:]), int(a[3])])"
    command = bt.Command([sys.executable, "-c", code, text, "k={k}", "{seed}"])
    first, second = run(command, [2, 2], outputs=list("abc"))
    assert first.outputs[:2] == (len(text), 2)
    assert first.outputs[2] != second.outputs[2]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("argv", "cause"),
    [
        ("./solver {input}", "is a list"),
        (["./absent"], "not found"),
        ([Path(__file__)], "not executable"),
        (["echo", "{ouput}"], "Did you mean 'output'"),
    ],
)
def test_a_bad_command_is_refused(argv, cause):
    with pytest.raises(bt.SettingError, match=cause):
        bt.Command(argv).check_names(["k"])
    with pytest.raises(bt.SettingError, match=cause):
        run(bt.Command(argv), [1])


STATEFUL = """
import time
inputs = {}

def solve(k):
    inputs["k"] = k
    time.sleep(0.1)
    return inputs["k"]
"""


@pytest.fixture
def threaded():
    from distributed import Client

    options = {"processes": False, "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=3, host="tcp://127.0.0.1", **options) as client:
        yield client


def test_a_simulator_with_state_gives_the_runs_of_one_worker(threaded, tmp_path):
    (tmp_path / "stateful.py").write_text(STATEFUL)
    simulator, before = FileFunction("stateful.py:solve", tmp_path), psutil.Process().children()
    with ThreadPoolExecutor(2) as threads:
        for workers in (2, threads, threaded):
            assert [e.outputs for e in run(simulator, range(6), workers)] == [*zip(range(6))]
    left = set(psutil.Process().children()) - set(before)
    assert all(gone(each.pid) or "resource_tracker" in " ".join(each.cmdline()) for each in left)


def test_threads_take_turns_with_a_simulator_that_cannot_leave_the_process():
    def simulator(k):
        shared["k"] = k
        time.sleep(0.05)
        return shared["k"]

    shared = {"connection": threading.Lock()}
    with ThreadPoolExecutor(3) as threads, pytest.warns(bt.BotwinWarning, match="take turns"):
        assert [each.outputs for each in run(simulator, range(3), threads)] == [*zip(range(3))]


def test_dask_s_executor_has_all_its_threads_and_repeats_no_answer(threaded):
    problem = bt.Problem(lambda k: time.time_ns() % 10**9, parameters={"k": (0, 9)})
    runner = Runner(problem, threaded.get_executor())
    assert runner.size == 3
    assert len({each.outputs for _, each in runner.run({i: {"k": 1} for i in range(3)}, 0)}) == 3
    runner.close()


ESCAPES = """
import os, pathlib, subprocess, sys, time
subprocess.run("setsid sleep 600 & echo $PPID $! > " + sys.argv[1], shell=True)
time.sleep(float(sys.argv[2]))
print(1)
"""


def test_a_child_that_leaves_its_session_and_its_parent_is_killed(tmp_path):
    command = bt.Command([sys.executable, "-c", ESCAPES, str(tmp_path / "pids"), "{k}"])
    assert run(command, [0])[0].outputs == (1,)
    wait_until(lambda: all(map(gone, (tmp_path / "pids").read_text().split())), 5)


@pytest.mark.journey
def test_a_program_dies_with_its_dask_worker(cluster, tmp_path):
    pids = tmp_path / "pids"
    command = bt.Command([sys.executable, "-c", ESCAPES, str(pids), "600"])
    with ThreadPoolExecutor(1) as background:
        future = background.submit(run, command, [0], cluster, timeout=2)
        wait_until(lambda: pids.exists() and pids.read_text())
        first = pids.read_text().split()
        psutil.Process(int(first[0])).parent().parent().kill()
        wait_until(lambda: all(map(gone, first)), 5)
        assert "time limit" in future.result()[0].error


@pytest.mark.parametrize(
    ("name", "outputs", "expected"), [("plant_model", "ab", (3, 6)), ("signal", "xy", (6, 3))]
)
def test_a_file_s_function_may_return_a_named_tuple_and_use_processes(
    name, outputs, expected, tmp_path
):
    (tmp_path / f"{name}.py").write_text(
        f"""
import collections, multiprocessing
Result = collections.namedtuple("Result", "b a")

def part(k):
    return Result(2 * k, k)

def solve(k):
    with multiprocessing.get_context({"fork" if name == "signal" else "spawn"!r}).Pool(1) as pool:
        return pool.apply(part, [k])
"""
    )
    simulator = FileFunction(f"{name}.py:solve", tmp_path)
    [found] = run(simulator, [3], 2, outputs=[*outputs])
    sys.path[:] = [each for each in sys.path if each != str(tmp_path)]
    assert found.outputs == expected


def test_an_edit_that_keeps_a_file_s_size_and_time_is_seen(tmp_path, monkeypatch):
    texts = {
        "edited": "from edited_part import GAIN\ndef solve(k):\n    return GAIN * k + 1\n",
        "edited_part": "GAIN = 1\n",
    }
    for name, text in texts.items():
        path = tmp_path / f"{name}.py"
        path.write_text(text)
        before = path.stat()
        py_compile.compile(path, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
        path.write_text(text.replace("1", "2"))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    monkeypatch.setattr(sys, "path", [*sys.path])
    assert FileFunction("edited.py:solve", tmp_path)(k=10) == 22


def test_workers_share_only_the_processors_that_are_allowed(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(allowed)])
    try:
        [found] = run(lambda k: float(os.environ["OMP_NUM_THREADS"]), [0], timeout=60)
    finally:
        os.sched_setaffinity(0, allowed)
    assert found.outputs == (1,)
