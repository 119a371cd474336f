import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from helpers import planted

import chitorch
from chitorch import plot

LABELS = ["$x$", r"$\nonsense{$", "<b>", *"abcdef"]
FRAME = pd.DataFrame(planted((30, 9), 6, noise=0.1), columns=pd.Index(LABELS, name="$_$"))


@pytest.fixture(scope="module")
def result():
    return chitorch.nmf(FRAME, 3, random_state=0)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


@pytest.mark.parametrize("function", [plot.race, plot.schedule, plot.minima])
def test_every_start_is_marked(function, result, ax):
    others = chitorch.least_squares(lambda x: torch.sqrt(x - 0.5) - 0.5, 1, random_state=0)
    assert function(result, ax) is ax
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert sum(int(text.split("(")[1][:-1]) for text in legend if "(" in text) == 10
    for axes in (ax, function(others), function(chitorch.nmf(np.ones((2, 2)), 1))):
        axes.figure.canvas.draw()


def test_the_race_draws_out_the_winner(result, ax):
    (winner,) = (line for line in plot.race(result, ax).lines if line.get_label() == "winner")
    np.testing.assert_allclose(
        (winner.get_ydata() + 1) * result.objective, result.runs[result.best_index].history
    )


@pytest.mark.parametrize("kind", ["auto", "line", "bar", "image"])
def test_labels_stay_text(result, kind, ax):
    panels = plot.factors(result, kind=kind)
    for labelled in (panels[1], plot.consensus(result, ax, mode=1)):
        labelled.figure.canvas.draw()  # would fail on the label that is bad mathematics
        assert sorted(label.get_text() for label in labelled.get_xticklabels()) == sorted(LABELS)
    assert panels[1].get_title() == "$_$"


def test_components_as_pictures(result, ax):
    (panel,) = plot.factors(result, ax, modes=[1], image_shape={1: (3, 3)})
    first = result.factors[1][:, 0].reshape(3, 3)
    np.testing.assert_allclose(panel.images[0].get_array()[:3, :3], first / first.max())
    with pytest.raises(ValueError, match="image_shape"):
        plot.factors(result, image_shape={1: (4, 4)})
    with pytest.raises(ValueError, match="one axes for each"):
        plot.factors(result, ax)


def test_sweep(ax):
    sweep = chitorch.sweep_ranks(FRAME, [1, 2], random_state=0)
    np.testing.assert_array_equal(
        sweep.plot(ax).lines[1].get_ydata(), sweep.table["held_out_error"]
    )
