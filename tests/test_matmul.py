import numpy as np
import pytest
import torch

from chitorch import matmul

GENERATOR = np.random.default_rng(0)


@pytest.fixture(scope="module", params=[((2, 2, 2), 7), ((2, 2, 3), 11)], ids=str)
def found(request):
    shape, rank = request.param
    algorithm = matmul.search(*shape, rank, random_state=0)
    assert (algorithm.shape, algorithm.rank) == request.param
    return algorithm


def operands(algorithm, block=(1, 1, 1), bound=99):
    m, k, n = np.multiply(algorithm.shape, block)
    return GENERATOR.integers(-bound, bound, (m, k)), GENERATOR.integers(-bound, bound, (k, n))


def test_tensor():
    A, B = GENERATOR.random((2, 3)), GENERATOR.random((3, 4))
    product = np.einsum("abc,a,b", matmul.tensor(2, 3, 4), A.ravel(), B.ravel())
    np.testing.assert_allclose(product, (A @ B).ravel())
    product = np.einsum(
        "abc,a,b", matmul.tensor(2, 3, 4, triangular=True), A[np.triu_indices(2, 0, 3)], B.ravel()
    )
    np.testing.assert_allclose(product, (np.triu(A) @ B).ravel())


def test_the_identity_holds_exactly(found):
    A, B = operands(found)
    assert ((A @ B).ravel() == found.W @ ((found.U.T @ A.ravel()) * (found.V.T @ B.ravel()))).all()
    assert set(np.abs(np.concatenate([found.U, found.V, found.W])).flat) <= {0, 0.5, 1, 2}


def test_the_printed_formulas_are_the_algorithm(found):
    A, B = operands(found)
    names = {
        f"{x}{i + 1}{j + 1}": M[i, j]
        for x, M in zip("ab", (A, B), strict=True)
        for i, j in np.ndindex(M.shape)
    }
    exec(str(found), names)
    assert all(names[f"c{i + 1}{j + 1}"] == value for (i, j), value in np.ndenumerate(A @ B))
    assert str(found).count(" + ") + str(found).count(" - ") == found.additions
    assert str(found).count(" * ") == found.rank


def test_blocks(found):
    A, B = operands(found, (3, 2, 4), bound=10**8)  # products that float64 would round
    assert found(A, B).dtype == np.int64 and (found(A, B) == A @ B).all()
    torch.testing.assert_close(
        found(torch.tensor(A / 3), torch.tensor(B / 3)), torch.tensor(A @ B / 9)
    )
    m, k, n = found.shape
    A, B = GENERATOR.random((m, k, 3, 2)), GENERATOR.random((k, n, 2, 4))
    np.testing.assert_allclose(found(A, B), np.einsum("ijab,jkbc->ikac", A, B))
    with pytest.raises(ValueError, match="A must cut into"):
        found(np.ones((5, 5)), np.ones((5, 6)))


def test_halves_keep_integers_exact():
    algorithm = matmul.Algorithm((1, 1, 1), [[2.0]], [[-1.0]], [[-0.5]])
    product = algorithm([[3**19]], [[3]])
    assert product.dtype == np.int64 and product == 3**20
    assert str(algorithm) == "m1 = (2*a11) * (-b11)\nc11 = -m1/2"


def test_an_approximation_is_never_an_algorithm(found):
    for W in (found.W * (1 + 1e-15), found.W[::-1]):
        with pytest.raises(ValueError, match="not an exact algorithm"):
            matmul.Algorithm(found.shape, found.U, found.V, W)


def test_six_multiplications_are_not_enough():
    with pytest.raises(matmul.NotFoundError, match=r"best residual .* diverging") as caught:
        matmul.search(2, 2, 2, 6, random_state=0, time_limit=1)
    assert caught.value.residual > 0.1


def test_bad_input():
    for name, change in (("m", {"m": 0}), ("rank", {"rank": 2.5}), ("init", {"init": [1]})):
        with pytest.raises((TypeError, ValueError), match=name):
            matmul.search(**{"m": 2, "k": 2, "n": 2, "rank": 7} | change)
