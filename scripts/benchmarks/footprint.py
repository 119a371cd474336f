"""Peak memory of whole processes, and how time and memory grow with the job."""

import json
import subprocess
import sys
from typing import Any

_PROCESS = """
import json, re, time, warnings, numpy, scipy.sparse, chitorch
warnings.simplefilter("ignore")
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
random = numpy.random.default_rng(0)
options = dict(device={device!r}, random_state=0, discard="none")
chitorch.nmf(random.random((1000, 100)), 5, n_init=1, max_iter=20, **options)
before = peak()
X = {data}
began = time.perf_counter()
try:
    chitorch.{call}, **options)
except chitorch.TooLargeError:
    pass
print(json.dumps([time.perf_counter() - began, peak(), peak() - before]))
"""

_WORDS = "scipy.sparse.random_array((7094, 41681), density=7.57e-4, random_state=random)"
_TALL = "scipy.sparse.random_array(({}, 2000), density=0.01, random_state=random)"
_CUBE = "random.random(({},) * 3, dtype='float32')"
_NMF, _NCP = "nmf(X, 10, max_iter=20", "ncp(X, 10, max_iter=20"
_JOBS = {
    "rank=10**9, refused": ("random.random((100, 100))", "nmf(X, 10**9"),
    "n_init=10**12, refused": ("random.random((100, 100))", "nmf(X, 5, n_init=10**12"),
    "5000×500, 16 starts": ("random.random((5000, 500))", "nmf(X, 10, n_init=16, max_iter=20"),
    "ten times the data": ("random.random((50000, 500))", "nmf(X, 10, n_init=16, max_iter=20"),
    "ten times the starts": ("random.random((5000, 500))", "nmf(X, 10, n_init=160, max_iter=20"),
    "sparse 7094×41681, rank 20, 16 starts": (_WORDS, "nmf(X, 20, n_init=16, max_iter=20"),
    "LM on 200³, rank 20, 10 starts": (
        "random.random((200, 200, 200))",
        "cp(X, 20, solver='lm', max_iter=5",
    ),
    "growth: sparse 10000×2000, 1 % filled": (_TALL.format(10_000), _NMF),
    "growth: sparse 100000×2000, 1 % filled": (_TALL.format(100_000), _NMF),
    "growth: 186³ in float32": (_CUBE.format(186), _NCP),
    "growth: 400³ in float32": (_CUBE.format(400), _NCP),
} | {
    # Each replicate returns 0.96 MB.
    f"{count} replicates by {kind}, {round(0.96 * count)} MB returned": (
        "random.poisson(5.0, (20000, 20))",
        f"bootstrap(X, 6, 'nmf', {count}, {kind!r}, n_init=2, max_iter=10",
    )
    for kind in ("counts", "noise", "rows", "halves", "starts")
    for count in (12, 120)
}


def measure(device: str, quick: bool, words: list[str] | None = None) -> dict[str, Any]:
    """For each job: seconds, the peak MB of the process, and how much of that the job added.

    With `words`, only the jobs that have one of them in their name.
    """
    names = [name for name in _JOBS if not words or any(word in name for word in words)]
    found = {}
    for name in names[: 1 if quick else None] if sys.platform == "linux" else ():
        code = _PROCESS.format(device=device, data=_JOBS[name][0], call=_JOBS[name][1])
        found[name] = json.loads(subprocess.check_output([sys.executable, "-c", code]))
    return found
