"""Every public name's docstring matches its signature, and its examples run."""

import doctest
import functools
import inspect

import docstring_parser
import pytest

import jaxic

# jaxic makes these, so their docstrings list attributes, and no arguments.
RESULTS = {
    "Bootstrap",
    "Diagnostics",
    "Estimate",
    "Fit",
    "Matrices",
    "Prepared",
    "Score",
    "Selection",
    "Study",
}


def public():
    for name in jaxic.datasets.__all__:
        yield f"datasets.{name}", getattr(jaxic.datasets, name)
    for name in sorted({*jaxic.__all__} - {"datasets"}):
        yield name, (found := getattr(jaxic, name))
        bases = [
            own for own in getattr(found, "__mro__", ()) if own.__module__.startswith("jaxic.")
        ]
        for member, value in {k: v for base in bases[::-1] for k, v in vars(base).items()}.items():
            is_code = inspect.isfunction(value) or isinstance(
                value, property | functools.cached_property
            )
            if is_code and not member.startswith("_") and member != "bound_to":  # kept for 0.2.0
                yield f"{name}.{member}", value


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_matches_its_signature(name):
    found = PUBLIC[name]
    assert found.__doc__
    doc = docstring_parser.parse(inspect.getdoc(found), docstring_parser.Style.NUMPYDOC)
    described = [each.arg_name for each in doc.params if each.description]
    if name in RESULTS:
        fields = getattr(found, "_fields", None) or [
            *getattr(found, "__dataclass_fields__", described)
        ]
        assert described == list(fields) != []
    elif callable(found) and name != "Status" and not name.endswith(("Error", "Warning")):
        assert described == [each for each in inspect.signature(found).parameters if each != "self"]
        assert inspect.isclass(found) or doc.returns.description


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, found in PUBLIC.items() if ">>>" in found.__doc__])
def test_examples(name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
