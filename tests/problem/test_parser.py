import contextlib
import random

import numpy as np
import pytest
from support import close

import cmlstats as cml
from cmlstats.problem.constraints._expression import FUNCTIONS
from cmlstats.problem.constraints._set import ConstraintSet
from cmlstats.problem.constraints._specification import ConstraintReader

NAMES = ["a", "b", "lambda", "C(g)[T.b]", "I(x ** 2)", "x:z", "x", "alpha[1]", "âge", "np.log(x)"]
NAMES += ["I(age < 30)[T.True]", 'Q("a b")', "hh income", "ar.L1", "0/1", "a-b"]
POINT = np.linspace(0.3, 1.8, len(NAMES))
VALUE = dict(zip(NAMES, POINT, strict=True))


READER = ConstraintReader(NAMES, POINT)


def read(text):
    return ConstraintSet(READER.constraints(text), len(NAMES))


@pytest.mark.parametrize("name", NAMES[:-2])
def test_any_name_bare_or_in_backticks(name):
    for text in (f"2*{name}>=1", f"2 * `{name}` >= 1"):
        close(read(text).values(POINT), [2 * VALUE[name] - 1])
        assert read(text).rows[0].kind == "bound"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("a = b", "a == b"),
        ("a < b", "a <= b"),
        ("a =< b", "a <= b"),
        ("a^2 > b", "a**2 >= b"),
        ("a² ≥ 2×b − 1", "a**2 >= 2*b - 1"),
        ("a·b ≤ 1÷2", "a*b <= 0.5"),
        ("\u00a0 a   +b<=1 ,\n", "a + b <= 1"),
        ("I(x**2) >= 0", "`I(x ** 2)` >= 0"),
        ("Q('a b') >= 0", '`Q("a b")` >= 0'),
        ("a\u0302ge >= 0", "âge >= 0"),
        ("0 <= a <= b; b = 1", "0 <= a, a <= b, b == 1"),
        ("-a^2 >= -2^-1", "0.5 >= a*a"),
        ("np.exp(a) >= 2^3^2", "exp(a) >= 512"),
        ("a - b >= 0", "a >= b"),
    ],
)
def test_constraints_as_typed(typed, meant):
    close(read(typed).values(POINT), read(meant).values(POINT), 1e-14)
    assert list(read(typed).equality) == list(read(meant).equality)


def test_kinds_are_recognised():
    rows = read("a / 2 >= exp(1), 2 * (a - b) == 1, a + b <= 1, a * b == 1, 1 / a <= 2")
    assert [row.kind for row in rows] == [
        "bound",
        "linear equality",
        "linear inequality",
        "nonlinear equality",
        "nonlinear inequality",
    ]


@pytest.mark.parametrize(
    "text",
    [f"{name}(a * b / 2) >= 0" for name in FUNCTIONS]
    + ["a ^ b >= 0", "2 ^ (a * b) >= 0", "a / (b + x) / a ^ 3 >= 0", "(a - 2) ^ 3 * b * b >= 0"],
)
def test_derivatives_are_exact(text):
    rows = read(text)

    def function(p):
        return rows.values(p)[0]

    close(rows.jacobian(POINT)[0], cml.numeric_gradient(function, POINT), 1e-6, 1e-9)
    close(rows.curvature(POINT, np.ones(1)), cml.numeric_hessian(function, POINT), 1e-4, 1e-6)


@pytest.mark.parametrize(
    ("text", "position", "words"),
    [
        ("a + lamda >= 0", 4, "Did you mean 'lambda'"),
        ("Lambda >= 0", 0, "Did you mean 'lambda'"),
        ("alpha[2] >= 0", 0, r"Did you mean 'alpha\[1\]'"),
        ("C(g)[T.c] >= 0", 0, r"Did you mean 'C\(g\)\[T.b\]'"),
        ("a + >= 1", 4, "Expected a name"),
        ("(a + b >= 1", 7, r"'\)'"),
        ("a + b", 5, "comparison"),
        ("a <= 1,5", 8, "comparison"),
        ("2 a >= 1", 2, "operator"),
        ("a != b", 2, "Not equal"),
        ("a >= 0/1", 5, "backticks"),
        ("a-b >= 0", 0, "backticks"),
        ("a >= 1e999", 5, "too large"),
        ("", 0, "Expected"),
        ("__import__('os').getcwd() >= 0", 0, "Unknown name"),
    ],
)
def test_mistakes_are_placed_and_explained(text, position, words):
    with pytest.raises(cml.ParseError, match=words) as caught:
        read(text)
    assert caught.value.position == position and f"position {position}" in str(caught.value)


@pytest.mark.parametrize("text", ["1 <= 2", "a / 0 >= 1", "a >= log(-1)"])
def test_meaningless_constraints(text):
    with pytest.raises(cml.ConstraintError):
        read(text)


def test_limits_on_length_and_nesting():
    close(read(" + ".join(["a"] * 20_000) + " >= 0").values(POINT), [20_000 * VALUE["a"]])
    close(read("(" * 50 + "a" + ")" * 50 + " >= 0").values(POINT), [VALUE["a"]])
    with pytest.raises(cml.ParseError, match="100,000 characters"):
        read("a + " * 10**6)
    for deep in ("(" * 5000, "a^" * 5000, "exp(" * 5000):
        with pytest.raises(cml.ParseError, match="50 levels"):
            read(deep + "a >= 0")


def test_any_string_parses_or_raises_our_error():
    rng = random.Random(0)
    pieces = [
        *NAMES,
        *FUNCTIONS,
        *"+-*/^()[],;.`'\"<>=!²≤−:\\\0\n é\ud800",
        "np.",
        "1",
        "2.5e",
        "0",
    ]
    pieces += ["<=", "==", " ", "(", ")", "a", "b", "pi", "1e308", "٣", "½"] * 3
    parsed = 0
    for _ in range(10_000):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 7))) + rng.choice(["", ">= a"])
        with contextlib.suppress(cml.ConstraintError), np.errstate(all="ignore"):
            rows = read(text)
            rows.curvature(POINT, np.ones(len(rows)))
            parsed += 1
    assert parsed > 100
