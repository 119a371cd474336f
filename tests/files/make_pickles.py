"""Write the pickles that test_pickles.py opens: `python make_pickles.py OUTPUT.npz`.

Run it with a release of chitorch on the path. Each pickle is stored as an array of bytes.
"""

import pickle
import sys
import warnings

import numpy as np

import chitorch
from chitorch import estimators, matmul

warnings.simplefilter("ignore")
random = np.random.default_rng(0)
X = random.random((12, 2)) @ random.random((2, 6)) + 0.01 * random.random((12, 6))
quick = {"n_init": 2, "random_state": 0, "max_iter": 20}
states = []
result = chitorch.nmf(X, 2, callback=states.append, **quick)
things = {
    "Result": result,
    "Run": result.runs[0],
    "Status": chitorch.Status.CONVERGED,
    "Axis": chitorch.Axis("site", np.array(["a", "b"])),
    "SearchState": states[0],
    "Consensus": chitorch.consensus(result),
    "RankSweep": chitorch.sweep_ranks(X, [1, 2], **quick),
}
if hasattr(chitorch, "bootstrap"):
    things["Bootstrap"] = chitorch.bootstrap(X, 2, n_replicates=3, **quick)
for name in chitorch.__all__:
    if name.endswith(("Error", "Warning")):
        things[name] = getattr(chitorch, name)("a message")
things["NotFoundError"] = matmul.NotFoundError("a message")
things["Algorithm"] = matmul.search(1, 1, 2, 2, random_state=0)
arrays = {"X": X}

things["NMF"] = estimators.NMF(2, **quick).fit(X)
arrays["NMF/expected"] = things["NMF"].transform(X)
for affinity in ("default", "rbf", "nearest_neighbors", "precomputed"):
    name, data = f"SymNMFClustering {affinity}", X @ X.T if affinity == "precomputed" else X
    chosen = {} if affinity == "default" else {"affinity": affinity}
    try:
        things[name] = estimators.SymNMFClustering(2, **chosen, **quick).fit(data)
    except ValueError as error:  # the first release has fewer affinities
        print(f"no {name}: {error}")
        continue
    arrays[f"{name}/expected"] = things[name].predict(data)

for name, thing in things.items():
    # NumPy 1.26.0 knows its core only by the older name, which NumPy 2 also reads. Protocol 3 has
    # the names of modules as plain lines, so they can be replaced.
    pickled = pickle.dumps(thing, 3).replace(b"cnumpy._core.", b"cnumpy.core.")
    arrays[name] = np.frombuffer(pickled, np.uint8)
np.savez_compressed(sys.argv[1], **arrays)
