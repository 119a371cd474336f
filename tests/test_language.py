"""The language of the CPU kernels, on kernels of a few lines."""

import operator
import re

import numpy as np
import pytest
import torch

from chitorch.kernels.cpu import compiler, launch, simd
from chitorch.kernels.cpu.language import (
    BOOL,
    DOUBLE,
    FLOAT,
    INT,
    Variable,
    cast,
    ceil_div,
    loop,
    maximum,
    minimum,
    vector,
    when,
    where,
)
from chitorch.kernels.cpu.launch import kernel

DTYPES = [torch.float32, torch.float64]
COMPARISONS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq]

checked = pytest.mark.usefixtures("checked_kernels")


@pytest.fixture(params=[False, True], ids=["unchecked", "checked"])
def both_modes(request, monkeypatch):
    monkeypatch.setattr(launch, "check_indices", request.param)


def run(body, *arguments, **constants):
    kernel(body).bind(0, *arguments, **constants)()


def entrywise(functions, x, y, lanes=1):
    """Return each function of x and y as a row, computed so many entries at a time."""

    def body(_, x, y, out):
        for i in loop(0, x.shape[0], lanes):
            for row, function in enumerate(functions):
                out.vectors(lanes)[row, i] = function(x.vectors(lanes)[i], y.vectors(lanes)[i])

    run(body, x, y, out := x.new_empty(len(functions), len(x)))
    return out


def assert_as_in_torch(functions, x, y, lanes=1):
    expected = torch.stack([function(x, y).to(x.dtype) for function in functions])
    torch.testing.assert_close(entrywise(functions, x, y, lanes), expected, equal_nan=True)


# Numbers and vectors.


@pytest.mark.parametrize("lanes", [1, 4])
@pytest.mark.parametrize("dtype", DTYPES)
def test_operators_on_reals(dtype, lanes):
    x = torch.tensor([1.5, -2, 0, 3, torch.nan, torch.inf, 7, -0.25], dtype=dtype)
    y = torch.tensor([4, -2, 5, 0, 1, 2, torch.nan, -3], dtype=dtype)
    functions = [operator.add, operator.sub, operator.mul, operator.truediv, *COMPARISONS]
    functions += [lambda x, y: 2 - x, lambda x, y: 3 / y, lambda x, y: 1 + 0.5 * x]
    functions += [lambda x, y: -x, lambda x, y: abs(y), lambda x, y: ~(x < y)]
    functions += [lambda x, y: (x > 0) & (y > 0), lambda x, y: (x > 0) | (y > 0)]
    assert_as_in_torch(functions, x, y, lanes)


def test_operators_on_integers():
    x, y = torch.tensor([0, 7, 12, 2**40 + 1, 5]), torch.tensor([3, 2, 4, 7, 5])
    functions = [operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod]
    functions += [operator.and_, operator.or_, ceil_div, *COMPARISONS]
    functions += [lambda x, y: abs(y - x), lambda x, y: -x < y, lambda x, y: 1 - x]
    assert_as_in_torch(functions, x, y)


@pytest.mark.parametrize("lanes", [1, 4])
def test_choices_let_a_nan_in_their_first_argument_through(lanes):
    x, y = torch.tensor([1, 5, torch.nan, 2]), torch.tensor([3, 4, 0, torch.nan])
    found = entrywise([minimum, maximum, lambda x, y: where(x < y, 9, x)], x, y, lanes)
    np.testing.assert_array_equal(found, [[1, 4, np.nan, 2], [3, 5, np.nan, 2], [9, 5, np.nan, 2]])


def test_numbers_adapt_to_vectors_and_pythons_numbers_to_both():
    def body(_, singles, doubles, shorts, flags):
        single, double, four = singles[0], doubles[0], singles.vectors(4)[0]
        for value, kind in [
            (single * 0.1, FLOAT),
            (single + shorts[0], FLOAT),
            (single + double, DOUBLE),
            (shorts[0], INT),
            (flags[0], INT),
            (shorts[0] * 0.5, DOUBLE),
            ((single > 0) + shorts[0], INT),
            (single > double, BOOL),
            (four * double, vector(FLOAT, 4)),
            (four + doubles.vectors(4)[0], vector(DOUBLE, 4)),
            (where(four > 0, 1.0, 0), vector(DOUBLE, 4)),
            (Variable(0), INT),
            (Variable(0.0), DOUBLE),
        ]:
            assert value.type == kind
        doubles[1], doubles[2], doubles[3] = cast(double, FLOAT), shorts[0], flags[0] > 0

    doubles = torch.full((4,), 0.1, dtype=torch.float64)
    run(body, torch.ones(4), doubles, torch.tensor([-3], dtype=torch.int32), torch.tensor([True]))
    assert doubles.tolist() == [0.1, float(np.float32(0.1)), -3, 1]


def test_arguments_keep_their_structure():
    def body(_, out, nested, nothing, factor):
        (whole, (real, array)) = nested
        assert nothing is None
        out[0], out[1], out[2] = whole, real * factor, array[1]

    run(body, out := torch.zeros(3).double(), (-(2**40), (0.1, torch.arange(5))), None, factor=3)
    assert out.tolist() == [-(2**40), 0.1 * 3, 1]


# Loops and branches.


@pytest.mark.parametrize("bounds", [(4,), (0,), (-2,), (2, 5), (5, 2), (-3, 8, 4), (0, 8, 4)])
def test_a_loop_is_a_range(bounds):
    def body(_, out, bounds):
        count = Variable(0)
        for i in loop(*bounds):
            out[count] = i
            count += 1

    run(body, out := torch.full((6,), 99), bounds)
    assert out[out != 99].tolist() == list(range(*bounds))


def test_variables_outlast_nested_loops_and_branches():
    def body(_, out, n, limit):
        total, going = Variable(0), Variable(True, BOOL)
        for i in loop(n, only_while=going):
            for j in loop(i):
                with when(j % 2 == 0):
                    total += i
                    with when(j > 0):
                        total -= 1
            out[i] = total
            going.set(total < limit)

    run(body, out := torch.full((7,), -1), 7, 10)
    assert out.tolist() == [0, 1, 3, 8, 15, -1, -1]


def test_pythons_if_refuses_a_value():
    with pytest.raises(TypeError, match="use `when` or `where`"):
        run(lambda _, n: 1 if n > 0 else 0, 3)


@pytest.mark.parametrize("count", [0, 1, 1000])
def test_threads_do_each_task_once_and_then_what_comes_afterwards(count, two_threads, both_modes):
    @kernel
    def body(team, visits, total, count):
        for task in team.tasks(count):
            visits[task] += 1
        with team.afterwards():
            for task in loop(count):
                total[0] += visits[task]

    body.bind(np.inf, visits := torch.zeros(1001), total := torch.zeros(1), count)()
    assert visits.tolist() == [1] * count + [0] * (1001 - count) and total.item() == count


# Arrays.


def test_views_are_those_of_numpy(both_modes):
    def body(_, x, outs, at):
        for view, out in zip(views(x, at, lambda a: a.transposed()), outs, strict=True):
            for i in loop(view.shape[0]):
                for j in loop(view.shape[1]):
                    out[i, j] = view[i, j]

    def views(x, at, transposed):
        return x[at], x[at:, 2], x[:, at:, 1][1:], transposed(x[0]), x[1, 4:]

    x = torch.arange(120.0).view(3, 4, 10)[:, :, ::2]
    expected = views(x, 1, torch.t)
    run(body, x, outs := tuple(map(torch.zeros_like, expected)), 1)
    assert all(map(torch.equal, outs, expected))


def test_scratch_is_zeroed_and_its_vectors_are_rows_of_numbers(both_modes):
    def body(team, x, out, n):
        scratch = team.scratch(vector(x.type, 4), n)
        scratch[1] = x.vectors(4)[3]
        scratch.numbers()[2, 1] = 9
        for i in loop(n):
            out.vectors(4)[i, 0] = scratch[i]

    run(body, torch.arange(7.0), out := torch.ones(3, 4), 3)
    assert out.tolist() == [[0, 0, 0, 0], [3, 4, 5, 6], [0, 9, 0, 0]]


@pytest.mark.parametrize(("other", "expected"), [(False, [0, 1]), (True, [0, 0, 1])])
def test_unless_chooses_an_array_with_its_shape(other, expected, both_modes):
    def body(_, short, long, other):
        chosen = short.unless(other > 0, long)
        chosen[chosen.shape[0] - 1] = 1

    run(body, *(arrays := (torch.zeros(2), torch.zeros(3))), other)
    assert arrays[other].tolist() == expected and not arrays[not other].any()


@pytest.mark.parametrize(
    ("misuse", "error", "message"),
    [
        (lambda _, x: x[0, 0, 0], IndexError, "3 indices are too many for 2 axes"),
        (lambda _, x: x[0][0, :], IndexError, "2 indices are too many"),
        (lambda _, x: operator.setitem(x, (0, 0, 0), 1), IndexError, "too many"),
        (lambda _, x: operator.setitem(x, 0, 1), IndexError, "every axis"),
        (lambda _, x: x[:1], IndexError, "no stop or step"),
        (lambda _, x: x[0, 1 : x.shape[1]], IndexError, "no stop or step"),
        (lambda _, x: x[::2], IndexError, "no stop or step"),
        (lambda _, x: x.transposed().vectors(2), TypeError, "contiguous"),
        (lambda team, _: team.scratch(FLOAT, 4, 4)[:, 0].vectors(2), TypeError, "contiguous"),
        (lambda _, x: [*x], TypeError, "not iterable"),
    ],
)
def test_a_misuse_of_an_array_is_refused_as_it_is_traced(misuse, error, message, both_modes):
    with pytest.raises(error, match=message):
        kernel(misuse).bind(0, torch.zeros(4, 4))


# Operations across lanes.


@pytest.mark.parametrize("lanes", [2, 4, 8])
def test_sums_across_lanes(lanes):
    def body(_, x, out):
        rows = [x.vectors(lanes)[i, 0] for i in range(lanes)]
        out.vectors(lanes)[0, 0] = simd.totals(rows)
        out.vectors(lanes)[1, 0] = simd.ramp(rows[0].type)
        for i, row in enumerate(rows):
            out[2, i], out[3, i] = simd.total(row), simd.total(simd.dot(row, rows[0], 16))
            out[4, i] = simd.any_of(row == 9)

    x = torch.arange(lanes**2).view(lanes, lanes).double() ** 2
    run(body, x, out := x.new_empty(5, lanes))
    expected = x.sum(1), torch.arange(lanes), x.sum(1), x @ x[0], (x == 9).any(1)
    assert out.tolist() == [row.tolist() for row in expected]


@pytest.mark.parametrize("dtype", DTYPES)
def test_transposing_and_covering_reach_the_ragged_end(dtype, both_modes):
    @kernel
    def body(_, x, doubled, sums):
        rows = [x[j] for j in range(simd.lanes_in(simd.REGISTER_BYTES, x.type))]
        simd.transpose(rows, x.shape[1], doubled, lambda entry: 2 * entry)
        for lanes, places in simd.covering(x.shape[1], 4):
            for i in places:
                sums.vectors(lanes)[i] += x.vectors(lanes)[1, i]

    for n in (1, 4, 11):
        x = torch.arange(simd.REGISTER_BYTES // dtype.itemsize * n, dtype=dtype).view(-1, n)
        body.bind(0, x, doubled := x.new_zeros(n, len(x)), sums := x.new_zeros(n))()
        assert torch.equal(doubled, 2 * x.T) and torch.equal(sums, x[1])


@pytest.mark.parametrize("dtype", DTYPES)
def test_elementary_functions(dtype):
    x = torch.tensor([1e-30, 0.3, 0.7, 0.71, 1, 1.41, 1.42, 50], dtype=dtype)
    functions = [lambda x, _: simd.sqrt(x), lambda x, _: simd.exp(x), lambda x, _: simd.log(x)]
    functions += [lambda x, _: simd.frexp(x)[0], lambda x, _: simd.frexp(x)[1]]
    exponent = x.log2().round()
    expected = torch.stack([x.sqrt(), x.exp(), x.log(), exponent, x / 2**exponent])
    torch.testing.assert_close(entrywise(functions, x, x, lanes=4), expected)


# The checks of indices.

ACCESSES = {  # to a 3 × 5 array, each with the last index that it allows
    "row": (lambda team, x, i: x[i, 0], 2),
    "column": (lambda team, x, i: x[1, i], 4),
    "store": (lambda team, x, i: operator.setitem(x, (1, i), 1), 4),
    "view": (lambda team, x, i: x[i], 2),
    "slice": (lambda team, x, i: x[:, i:], 5),
    "in a slice": (lambda team, x, i: x[1, 2:][i], 2),
    "transposed": (lambda team, x, i: x.transposed()[0, i], 2),
    "vector load": (lambda team, x, i: x.vectors(4)[1, i], 1),
    "vector store": (lambda team, x, i: operator.setitem(x[1].vectors(4), i, 1), 1),
    "vector in a slice": (lambda team, x, i: x.vectors(2)[:, 1:][1, i], 2),
    "scratch": (lambda team, x, i: team.scratch(x.type, 2, x.shape[0])[0, i], 2),
    "lane": (lambda team, x, i: team.scratch(vector(x.type, 4), 2).numbers()[0, i], 3),
    "unless": (lambda team, x, i: x.unless(i > 0, x[1:])[i, 0], 1),
}


@checked
@pytest.mark.parametrize("name", ACCESSES)
def test_an_index_out_of_bounds_raises_before_it_touches_memory(name):
    (access, last), x = ACCESSES[name], torch.zeros(3, 5)
    compiled = kernel(access)
    for i in (last + 1, -1, 2**40, -(2**62), 2**62):  # the last two wrap to 0 as bytes
        with pytest.raises(IndexError, match="out of bounds"):
            compiled.bind(0, x, i)()
    assert not x.any()
    for i in (0, last):
        compiled.bind(0, x, i)()


@checked
def test_the_error_names_the_kernel_and_the_line_from_any_thread(two_threads):
    def scatter(team, out, places):
        for task in team.tasks(places.shape[0]):
            out[places[task]] = 1

    places = torch.arange(100)
    call = kernel(scatter).bind(np.inf, out := torch.zeros(100), places)
    places[77], line = 100, f"{__file__}:{scatter.__code__.co_firstlineno + 2}"
    with pytest.raises(IndexError, match=rf"test_language\.scatter .* {re.escape(line)}$"):
        call()
    places[77] = 77
    call()
    assert out.all()


@checked
def test_a_prefetch_and_a_branch_that_is_not_taken_may_be_out_of_bounds():
    @kernel
    def body(_, x, taken):
        simd.prefetch(x, 2**20)
        with when(taken > 0):
            x[7] = 1

    body.bind(0, torch.zeros(2), False)()
    with pytest.raises(IndexError):
        body.bind(0, torch.zeros(2), True)()


def test_each_mode_has_its_own_code_and_only_one_has_checks(monkeypatch):
    @kernel
    def store(_, x, i):
        x[i] = 1

    sources, address_of, buffer = [], compiler.address_of, torch.zeros(3)
    monkeypatch.setattr(compiler, "address_of", lambda s: sources.append(s) or address_of(s))
    store.bind(0, buffer[:1], 1)()
    with monkeypatch.context() as patch, pytest.raises(IndexError):
        patch.setattr(launch, "check_indices", True)
        store.bind(0, buffer[:1], 1)()
    store.bind(0, buffer[:1], 2)()
    assert buffer.tolist() == [0, 1, 1]
    assert ["icmp" in source for source in sources] == [False, True]
