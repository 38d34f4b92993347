"""Labels that have the name of a result."""

import pytest

from tests.support import ar

X = ar(0.5, 4000, 2).rename("x")


def labelled(name, kind):
    if kind == "dimension":
        return X.drop_vars("replica", errors="ignore").rename(replica=name)
    return X.assign_coords({name: 7.0 if kind == "scalar" else ("replica", [7.0, 8.0])})


@pytest.mark.parametrize("kind", ["scalar", "coordinate", "dimension"])
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("ess", lambda x: x.to_dataset().autocorr.propagate(lambda a: a.x, "step")),
        ("tau_int", lambda x: x.autocorr.reweight(1 + x**2, "step")),
        ("tau_int_lower", lambda x: x.autocorr.summary("step")),
        ("tau_int_upper", lambda x: x.autocorr.state("step").summary()),
        ("weight_oscillating", lambda x: x.autocorr.spectrum("step")),
    ],
)
def test_the_refusal_names_the_label_and_the_cure(name, call, kind):
    with pytest.raises(ValueError, match=f"named '{name}'.*rename"):
        call(labelled(name, kind))
