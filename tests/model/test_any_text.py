"""Any text gives a ModelError, or a model that prints as text which reads back as itself."""

from pathlib import Path

from hypothesis import given, settings
from hypothesis import strategies as st

from nlmebayes.errors import ModelError
from nlmebayes.model.columns import specify
from nlmebayes.model.model import Model, parse_toml

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)

FILE = (Path(__file__).parents[1] / "fixtures" / "model-v1.toml").read_text("utf-8")
COLUMNS = ["y", "x", "g", "h", "conc", "time", "Subject", "Wt", "Apgar", "dose", "Größe"]
FORMULAS = [
    "y ~ x * C(h, ref='b') + I(x^2) + (x||g/h)",
    "log(y) | cens(h) ~ a * where(g == 'm', lag(a * x, 1), SSmicmen(x, a, 2))",
    "y ~ a * exp(-k * diff(x)) ~ (a + k|g)",
]
PIECES = st.one_of(
    st.sampled_from([*"()~|+-*/^:,=<`'\"\\\n .[]01axg", "||", "lag(", "pi", "1e999", ""]), st.text(max_size=3)
)


@st.composite
def mistyped(draw, texts):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(0, 3))):
        start = draw(st.integers(0, len(text)))
        text = text[:start] + draw(PIECES) + text[start + draw(st.integers(0, 3)) :]
    return text


def check(build):
    try:
        model = build()
        specification = specify(model, COLUMNS)
    except ModelError as error:
        assert len(str(error).split()) > 3
    else:
        assert set(specification.columns) <= set(COLUMNS)
        assert parse_toml(str(model)) == model


@seeded
@given(st.one_of(mistyped(FORMULAS), st.text()), st.sampled_from([None, {"a": "1 + (1|g)"}]))
def test_any_formula(text, params):
    check(lambda: Model(text, params, order="x|g"))


@seeded
@given(st.one_of(mistyped([FILE]), st.text()))
def test_any_file(text):
    check(lambda: parse_toml(text))


@seeded
@given(
    column=st.text(st.characters(exclude_characters="`"), min_size=1),
    start=st.dictionaries(st.text().filter(str.strip), st.floats(allow_nan=False, allow_infinity=False)),
)
def test_any_names_and_numbers_print_and_read_back(column, start):
    model = Model(f"y ~ `{column}`", variance=[f"by(`{column}`)"], start=start)
    assert parse_toml(str(model)) == model
