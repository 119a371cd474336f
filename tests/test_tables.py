"""Row numbers, totals and cells of text are named, and clean tables are silent."""

import io

import numpy as np
import pandas as pd
import pytest

import chitorch

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::chitorch.ConvergenceWarning")
RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(RANDOM.random((90, 2)) @ RANDOM.random((2, 6)), columns=list("abcdef"))
COUNTS = pd.DataFrame(RANDOM.poisson(20 * CLEAN), columns=CLEAN.columns)
GAPPY = CLEAN.mask(RANDOM.random(CLEAN.shape) < 0.1)
STEPS = np.arange(1, 31)


def fit(X, **options):
    return chitorch.nmf(X, 1, n_init=1, max_iter=1, random_state=0, **options)


def reread(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv()), **options)


def summed(table, label="z"):
    return table.assign(**{label: table.sum(axis=1)})


MARGINS = {
    "index": (reread(CLEAN), "column 'Unnamed: 0' numbers"),
    "index twice": (reread(reread(CLEAN)), "0.1' numbers.*0' numbers"),
    "index of some rows": (reread(CLEAN[CLEAN.a > 0.3]), "'Unnamed: 0' numbers"),
    "any name": (COUNTS.assign(z=np.arange(1001, 1091)), "column 'z' numbers"),
    "shuffled": (CLEAN.assign(z=np.arange(90)).sort_values("a"), "column 'z' numbers"),
    "array": (reread(GAPPY).to_numpy(), "column 0 numbers"),
    "transposed": (reread(CLEAN).T, "row 'Unnamed: 0' numbers the columns"),
    "total": (summed(CLEAN), "column 'z' holds the totals"),
    "total of counts": (summed(COUNTS).to_numpy(), "column 6 holds"),
    "total in float32": (summed(CLEAN).astype("float32"), "'z' holds"),
    "total rounded": (summed(100 * CLEAN).round(1), "'z' holds"),
    "total of gaps": (summed(GAPPY), "'z' holds"),
    "total before gaps": (GAPPY.assign(z=CLEAN.sum(axis=1)), "'z' holds"),
    "total of more": (summed(CLEAN, "Total").drop(columns="a"), "'Total' holds"),
    "total of two": (summed(COUNTS[["a", "b"]], "Sum"), "'Sum' holds"),
    "row": (summed(CLEAN.T).T, "row 'z' holds"),
    "both": (summed(summed(COUNTS).T, "y").T, "column 'z' holds.*row 'y' holds"),
    "index and total": (reread(summed(CLEAN)), "0' numbers.*'z' holds"),
    "index and row": (reread(summed(CLEAN.T).T.reset_index(drop=True)), "numbers.*row 90 holds"),
}


@pytest.mark.parametrize("case", MARGINS)
def test_row_numbers_and_totals_are_named(case):
    X, message = MARGINS[case]
    with pytest.warns(UserWarning, match=message):
        fit(X)


def test_clean_tables_are_silent():
    random = np.random.default_rng(1)
    W = np.c_[STEPS, random.integers(0, 5, 30)]
    tables = [
        *(CLEAN, COUNTS, GAPPY, CLEAN.rename(columns={"a": "id", "c": "Total"})),
        *(np.outer(STEPS, [1, 2, 3, 6]), np.outer(STEPS, STEPS), np.add.outer(STEPS, STEPS)),
        *(np.vander(STEPS, 4), np.minimum.outer(STEPS, STEPS), abs(STEPS - STEPS[:, None])),
        *(np.arange(120).reshape(10, 12), np.eye(9), np.ones((9, 3)), np.tri(12)),
        W @ [[1, 0, 1], [0, 1, 1]],
        W @ [[1, 0, 1, 2], [0, 1, 2, 3]],
        np.argsort(random.random((30, 25))),
        CLEAN.div(CLEAN.sum(axis=1), axis=0),
        *(random.integers(1, 4, (12, 2)) @ random.integers(0, 3, (2, 5)) for _ in range(20)),
    ]
    for X in tables:
        assert np.isfinite(fit(X).objective)


def test_a_margin_that_is_masked_is_silent():
    X = summed(CLEAN)
    assert not fit(X, mask=np.tile(X.columns != "z", (90, 1))).factors[1][-1].any()


@pytest.mark.parametrize("text", ["<LOD", "<0.01", "n.d."])
def test_the_cell_that_is_no_number_is_quoted_and_the_remedy_works(text):
    table = CLEAN.rename(index="site {}".format).astype(object)
    table.loc[["site 7", "site 15"], "c"] = text
    read = reread(table, index_col=0)
    with pytest.raises(TypeError, match=f"column 'c' .*'{text}' in row 'site 7'.*missing") as error:
        fit(read)
    assert f"na_values={[text]}" in str(error.value)
    assert np.isfinite(fit(reread(table, index_col=0, na_values=[text])).objective)
    for X in read.to_numpy(), read.to_numpy(str), table.to_numpy().tolist():
        with pytest.raises(TypeError, match=rf"'{text}' at \(7, 2\)"):
            fit(X)


@pytest.mark.parametrize("cell, remedy", [("1.5", "astype"), ("1,5", "decimal"), ("x", "index")])
def test_a_column_of_text_gets_the_remedy_that_suits_it(cell, remedy):
    with pytest.raises(TypeError, match=remedy):
        fit(CLEAN.assign(z=cell))


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
def test_a_total_is_found_beside_other_measurements(order):
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.random((30, 6)).round(3), columns=list("abcdef"))
    table = table.assign(t=table.sum(axis=1), pH=5 + 3 * random.random(30))
    table.insert(0, "depth", 100 * random.random(30))
    with pytest.warns(UserWarning, match="column 't' holds the totals"):
        chitorch.nmf(table.iloc[:, order], 1, n_init=1)


def test_an_estimator_names_the_cell_that_is_no_number():
    from chitorch.estimators import NMF

    with pytest.raises(ValueError, match=r"column 'Pb'.*'<LOD' in row 1"):
        NMF(1).fit(pd.DataFrame({"Zn": [1.0, 2.0], "Pb": ["0.1", "<LOD"]}))
