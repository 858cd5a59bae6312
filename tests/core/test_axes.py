import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_blurkit._arrays.axes import check_axes, guess_axes, letters_of, stack_axis
from napari_blurkit._arrays.units import standard_unit


@pytest.mark.parametrize(
    ("names", "letters"),
    [
        (("time", "Channel", "z", "row", "col"), "TCZYX"),
        (("well", "Z", "y", "x", "rgb"), "AZYXS"),
        (("a", "well", "y", "x"), "ABYX"),
        (("dim_0", "dim_1", "dim_2"), None),
        (("-3", "-2", "-1"), None),
    ],
)
def test_names_become_letters(names, letters):
    assert letters_of(names) == letters


@pytest.mark.parametrize(
    ("shape", "axes"), [((9, 8), "YX"), ((9, 8, 3), "YXS"), ((3, 9, 8), "ZYX"), ((3, 9, 8, 4), "ZYXS")]
)
def test_the_plain_cases_are_guessed(shape, axes):
    assert guess_axes(shape, "Z") == axes


@given(st.lists(st.integers(1, 6), min_size=2, max_size=7))
def test_a_guess_or_its_suggestion_fits_the_shape(shape):
    try:
        axes = guess_axes(shape, "Z")
    except ValueError as error:
        axes = str(error).split('axes="')[1].split('"')[0]
    assert check_axes(axes, shape) == axes


@given(st.text("tzcyxsTZCYXSß1 ", max_size=6), st.integers(0, 6))
def test_axes_are_accepted_only_if_they_name_each_axis_once(axes, ndim):
    letters = axes.upper()
    if axes.isascii() and axes.isalpha() and len(set(letters)) == len(axes) == ndim and {"Y", "X"} <= set(letters):
        assert check_axes(axes, (2,) * ndim) == letters
    else:
        with pytest.raises(ValueError, match="axes"):
            check_axes(axes, (2,) * ndim)


@given(st.lists(st.text(max_size=8), min_size=1, max_size=6))
def test_any_names_give_one_letter_each(names):
    letters = letters_of(names)
    assert letters is None or (len(letters) == len(names) and letters.isupper() and letters.isascii())


def test_a_time_series_is_not_taken_for_a_stack():
    assert stack_axis("TIYX", (2, 2, 2, 2), "Z") == "I"
    with pytest.raises(ValueError, match='axes="ZYX"'):
        stack_axis("TYX", (2, 2, 2), "Z")


@pytest.mark.parametrize(
    ("unit", "meaning"),
    [
        *((micron, ("µm", 1)) for micron in ("µm", "μm", "um", "\\u00B5m", "Microns", "micrometre")),
        ("Å", ("µm", 1e-4)),
        ("ms", ("s", 1e-3)),
        ("minutes", ("s", 60)),
        ("frame", None),
        ("pixel", None),
    ],
)
def test_units(unit, meaning):
    assert standard_unit(unit) == meaning
