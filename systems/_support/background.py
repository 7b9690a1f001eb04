"""Compiling in other processes, so that this one can go on.

A compiler process is a fresh interpreter that imports the kernels alone, and never the user's script. It
compiles a list of jobs into the cache, and also returns the code, since the cache may be read-only.

It cannot outlive the program: its standard input is a pipe that only the program holds, and it exits when
that closes, as it does however the program ends. Nothing here starts a thread in the program, or blocks,
but for `Compilers.wait`.
"""

import atexit
import importlib
import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import IO, Any, NamedTuple

import numba

START_SECONDS = 1.0  # to start an interpreter and import Numba
_MOST_PROCESSES = 3  # each takes about 300 MB

# The packages' __init__ files are not run, since importing python-control would take most of the time.
_PROGRAM = f"""
import json, os, sys, threading
threading.Thread(target=lambda: (os.read(0, 1), os._exit(1)), daemon=True).start()
sys.path[:], packages, jobs = json.loads(sys.argv[1])
from importlib import machinery, util
for name, folder in packages.items():
    sys.modules[name] = util.module_from_spec(machinery.PathFinder.find_spec(name, [folder]))
from {__name__} import serve
serve(jobs)
"""

try:
    # Numba's own lock, so that nothing is loaded while the user's code is being compiled either.
    lock = numba.core.compiler_lock.global_compiler_lock._lock
except AttributeError:
    lock = threading.RLock()


class Job(NamedTuple):
    """One version of a kernel."""

    module: str
    name: str
    fixed: tuple[int, ...]
    digest: str | None  # of the sources and the compiler, which an upgrade may change while we run


def serve(jobs: list[list[Any]]) -> None:
    """The work of a compiler process. It writes the code of each job, or else one error message."""
    answer: list[bytes] | str
    try:
        answer = [
            getattr(importlib.import_module(module), name).serialized(tuple(fixed), digest)
            for module, name, fixed, digest in jobs
        ]
    except Exception as error:
        answer = describe(error)
    sys.stdout.flush()
    with open(1, "wb") as output:
        output.seek(0)  # over anything that an import has printed
        pickle.dump(answer, output)
    os._exit(0)


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()[:300]}"


def spare_cores() -> int:
    """How many compiler processes can run without taking the program's own core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores - 1, _MOST_PROCESSES)


class _Process:
    """A compiler process. Its output goes to a file without a name, which needs no reader or cleaning up."""

    def __init__(self, jobs: dict[Job, float]) -> None:
        executable = Path(sys.executable or "")
        if getattr(sys, "frozen", False) or not executable.name.lower().startswith("python"):
            raise OSError(f"{executable} is not a Python interpreter")
        self.jobs, self.due = list(jobs), monotonic() + START_SECONDS + sum(jobs.values())
        names = {module.partition(".")[0] for module in (__name__, *(job.module for job in jobs))}
        packages = {name: os.path.dirname(next(iter(sys.modules[name].__path__))) for name in names}
        request = json.dumps([[str(entry) for entry in sys.path], packages, self.jobs])
        variables = {"OPENBLAS_NUM_THREADS": "1"}
        if numba.config.CACHE_DIR and not os.environ.get("NUMBA_CACHE_DIR"):
            variables["NUMBA_CACHE_DIR"] = str(numba.config.CACHE_DIR)
        self._output = _unnamed_file()
        try:
            self._child = subprocess.Popen(
                [executable, "-P", "-c", _PROGRAM, request],
                stdin=subprocess.PIPE,
                stdout=self._output,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                env=os.environ | variables,
                start_new_session=True,  # a Ctrl-C that the program survives must not end it
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except BaseException:
            self._output.close()
            raise

    def has_ended(self, timeout: float = 0.0) -> bool:
        if timeout:
            with suppress(subprocess.TimeoutExpired):
                self._child.wait(timeout)
        return self._child.poll() is not None

    def answer(self) -> list[bytes] | str:
        self._output.seek(0)
        try:
            return pickle.load(self._output)
        except Exception:
            return f"the compiler process ended with status {self._child.returncode}"

    def kill(self) -> None:
        self._child.kill()
        self._child.wait()
        self.release()

    def release(self) -> None:
        """Close our ends of its input and output. After a fork that leaves it to the parent."""
        if self._child.returncode is None:
            self._child.returncode = 0  # or Popen would warn of a process that is not ours to wait for
        if self._child.stdin:
            self._child.stdin.close()
        self._output.close()


def _unnamed_file() -> IO[bytes]:
    with suppress(AttributeError, OSError):  # on Linux this needs no writeable folder
        return open(os.memfd_create("pkf-blocks"), "w+b")
    return tempfile.TemporaryFile()


class Compilers:
    """The jobs that are queued, running and done. Hold `lock` to call its methods."""

    def __init__(self) -> None:
        self.problem: str | None = None  # why a process failed. No other is started after that
        self.done: dict[Job, bytes] = {}
        self._queued: dict[Job, float] = {}  # with the seconds that each takes
        self._running: list[_Process] = []

    def has(self, job: Job) -> bool:
        return job in self.done or job in self._queued or any(job in p.jobs for p in self._running)

    def order(self, job: Job, seconds: float) -> None:
        """Have a job done by the next process that starts."""
        if not self.has(job):
            self._queued[job] = seconds
        self.poll()

    def start(self, jobs: dict[Job, float]) -> None:
        """Start a process for these jobs now."""
        if self.problem is None:
            try:
                self._running.append(_Process(jobs))
            except Exception as error:  # such as a sandbox's refusal, of whatever type
                self.problem = f"no compiler process could be started; {describe(error)}"

    def poll(self) -> None:
        """Collect from the processes that have ended, and give the queue to a new one if there is room."""
        for process in [p for p in self._running if p.has_ended()]:
            answer = process.answer()
            self._running.remove(process)
            process.release()
            if isinstance(answer, str):
                self.problem = answer
            else:
                self.done.update(zip(process.jobs, answer, strict=True))
        if self._queued and len(self._running) < max(spare_cores(), 1):
            jobs, self._queued = self._queued, {}
            self.start(jobs)

    def wait(self, job: Job, seconds: float) -> bytes | None:
        """A job's code, if a process should have it within `seconds`. None if the caller must compile it."""
        self._queued.pop(job, None)
        for process in self._running:
            if job in process.jobs and process.due < monotonic() + seconds:
                process.has_ended(timeout=10 * (seconds + START_SECONDS))  # unless it has hung
        self.poll()
        return self.done.pop(job, None)

    def stop(self) -> None:
        while self._running:
            self._running.pop().kill()

    def leave_to_parent(self) -> None:
        """In the child of a fork, whose copy of a pipe would keep the parent's process alive."""
        while self._running:
            self._running.pop().release()
        lock.release()


compilers = Compilers()
atexit.register(compilers.stop)
if hasattr(os, "register_at_fork"):
    # A fork waits for a thread that is compiling. The child would inherit locks that nobody can release.
    os.register_at_fork(
        before=lock.acquire, after_in_parent=lock.release, after_in_child=compilers.leave_to_parent
    )
