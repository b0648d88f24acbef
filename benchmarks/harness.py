"""The benchmark volume, the clock, and the rows of the table."""

import functools
import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

import volfilt

PEAK = 1000
SIGMA = 40
THREADS = 2
BIN = Path(sys.executable).parent

_scratch = tempfile.TemporaryDirectory(prefix="volfilt-bench-")
SCRATCH = Path(_scratch.name)


@dataclass
class Row:
    work: str
    ours: str
    against: str
    measured: str
    target: str
    met: bool | None  # None where there is no target


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1000:.3g} ms"


def faster(work, ours, peer, theirs, target=None):
    """A row for `ours` seconds, which should be `target` times fewer than the peer's."""
    goal, met = (f"{target:g}× faster", theirs / ours >= target) if target else ("", None)
    return Row(work, duration(ours), f"{peer}, {duration(theirs)}", f"{theirs / ours:.1f}× faster", goal, met)


def at_most(work, ours, other, theirs, target):
    measured, goal = f"{ours / theirs:.2f}× the time", f"at most {target:g}×"
    return Row(work, duration(ours), f"{other}, {duration(theirs)}", measured, goal, ours / theirs <= target)


def versus(work, ours, peer, theirs):
    """A row with no target, which either side may win."""
    return Row(
        work, duration(ours), f"{peer}, {duration(theirs)}", f"{ours / theirs:.2f}× the time", "", None
    )


def once(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def seconds(work, budget=1.5):
    """The best of as many runs as fit the budget, 15 at most. The first may compile, if it is ours."""
    times = []
    while len(times) < 15 and sum(times) < budget:
        times.append(once(work))
    return min(times)


def stage_seconds(volume, stage, **options):
    """Through `volfilt.run`, warm."""
    work = functools.partial(volfilt.run, volume, [{stage: options}], threads=THREADS)
    work()
    return seconds(work)


def command(*words):
    environment = {**os.environ, "OMP_NUM_THREADS": str(THREADS)}
    return subprocess.run([str(word) for word in words], check=True, capture_output=True, env=environment)


def command_seconds(*words):
    command(*words)
    return seconds(lambda: command(*words), budget=4)


def peak_bytes(*words):
    """A fresh parent starts the command, since a child's peak includes what its parent held."""
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    return int(command(sys.executable, "-c", script, *words).stdout.split()[-1]) * 1024


def memory(stages, copies, path=None, note=""):
    """A row for the whole command's peak against 300 MB and so many float32 volumes."""
    path = path or head_file()
    words = [BIN / "volfilt", "run", path, SCRATCH / "out.nii.gz", "--threads", THREADS, *stages.split()]
    command(*words)
    peak, limit = peak_bytes(*words), 300e6 + copies * 4 * np.prod(nib.load(path).shape[:3])
    work, goal = f"peak memory, `{stages}`{note}", f"300 MB + {copies} copies"
    return Row(
        work, f"{peak / 1e6:.0f} MB", f"{limit / 1e6:.0f} MB", f"{peak / limit:.0%}", goal, peak <= limit
    )


@functools.cache
def template():
    """The ICBM152 T1 template that ships in nilearn, from 0 to PEAK."""
    folder = Path(importlib.util.find_spec("nilearn").origin).parent / "datasets" / "data"
    image = nib.load(folder / "mni_icbm152_t1_tal_nlin_sym_09a_converted.nii.gz")
    data = image.get_fdata()
    return volfilt.Volume((data * (PEAK / data.max())).astype(np.float32), image.affine)


def with_noise(clean, sigma, model="rician", seed=0):
    random = np.random.default_rng(seed)
    real = clean + random.normal(0, 1, clean.shape) * sigma
    noisy = np.hypot(real, random.normal(0, 1, clean.shape) * sigma) if model == "rician" else real
    return np.asfortranarray(noisy, np.float32)


@functools.cache
def head_file():
    path = SCRATCH / "head.nii.gz"
    noisy = np.rint(with_noise(template().data, SIGMA)).astype(np.int16)
    nib.save(nib.Nifti1Image(noisy, template().affine), path)
    return path


@functools.cache
def head():
    """The benchmark volume as `volfilt.load` gives it. Peers get the same float32 array."""
    return volfilt.load(head_file())


def real_scans():
    """T1 scans of single subjects. None ships with the project, so VOLFILT_SCANS lists their paths."""
    paths = filter(None, os.environ.get("VOLFILT_SCANS", "").split(os.pathsep))
    return {Path(path).name.partition(".")[0]: volfilt.load(path) for path in paths}


def scanner_data(name):
    """A scan with its scanner's own noise, if one of the folders that VOLFILT_DATA lists holds it."""
    path = scanner_file(f"{name}.nii.gz")
    return volfilt.load(path) if path else None


def scanner_file(name):
    folders = filter(None, os.environ.get("VOLFILT_DATA", "").split(os.pathsep))
    return next((path for folder in folders if (path := Path(folder, name)).exists()), None)
