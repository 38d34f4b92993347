"""Declare the options that every call on samples takes. `select` applies them."""

import functools
import inspect
import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import (
    Any,
    Concatenate,
    Literal,
    ParamSpec,
    Protocol,
    SupportsIndex,
    TypeAlias,
    TypedDict,
    TypeVar,
    cast,
    overload,
)

import numpy as np
import xarray as xr

from xautocorr.inputs.chain_labels import Dims, Discard
from xautocorr.inputs.containers import Data, Same, Several
from xautocorr.inputs.plain.conversion import Plain, is_plain, with_labels

Weights: TypeAlias = Data | Plain | Hashable | Literal[False] | None
Period: TypeAlias = float | Mapping[Any, float | None] | Literal[False] | None
# A call lists here what it *honours*, that is, can apply. `select` refuses weights, a
# sign or a period that is not listed. With "phases", the weights themselves may be
# negative or complex. With "joint", the variables of a node are all put in dask if one
# is, so that they can be read side by side.
Honours: TypeAlias = Collection[Literal["weights", "sign", "phases", "period", "joint"]]
ANY_AVERAGING: Honours = ("weights", "sign", "period")

Call = TypeVar("Call", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")


class UnweightedOptions(TypedDict, total=False):
    """The options without `weights`, which `reweight` takes as an argument."""

    replica_dim: Dims
    discard: Discard
    skipna: bool
    period: Period
    sign: Weights


class Options(UnweightedOptions, total=False):
    """The options of every call, which the docstring of `summary` explains."""

    weights: Weights


DEFAULTS = Options(
    replica_dim=None, discard=0, skipna=True, weights=None, period=None, sign=None
)


def takes_options(call: Call) -> Call:
    """Replace `**options` in a call's signature by the keywords in `DEFAULTS`.

    The call then refuses any other keyword, unless `**options` is annotated as `Any`.
    """
    signature = inspect.signature(call)
    *named_parameters, var_keyword = signature.parameters.values()
    option_parameters = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
        for name, default in DEFAULTS.items()
        if name not in signature.parameters
    ]
    takes_any_keyword = var_keyword.annotation is Any
    signature = signature.replace(
        parameters=named_parameters
        + option_parameters
        + [var_keyword] * takes_any_keyword
    )

    @functools.wraps(call)
    def checked(*args: Any, **keywords: Any) -> Any:
        if (
            unknown := keywords.keys() - signature.parameters.keys()
        ) and not takes_any_keyword:
            raise TypeError(
                f"{call.__name__}() got an unexpected keyword argument {min(unknown)!r}"
            )
        return call(*args, **keywords)

    vars(checked)["__signature__"] = signature
    return cast(Call, checked)


def takes_samples(call: Call) -> Call:
    """Apply `takes_options`, and convert numpy or pandas `data` to xarray first."""
    labelled_call = takes_options(call)
    signature = inspect.signature(labelled_call)

    @functools.wraps(labelled_call)
    def labelling(*args: Any, **keywords: Any) -> Any:
        if not is_plain(args[0] if args else keywords.get("data")):
            return labelled_call(*args, **keywords)
        arguments = dict(**signature.bind_partial(*args).arguments, **keywords)
        compares_variables = "between" in signature.parameters
        return labelled_call(**with_labels(arguments, compares_variables))

    return cast(Call, labelling)


class PerVariable(Protocol[Arguments]):
    """A call that returns a Dataset, or for several variables a tree of Datasets."""

    @overload
    def __call__(
        self, data: xr.DataArray, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> xr.Dataset: ...
    @overload
    def __call__(
        self, data: Several, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> xr.DataTree: ...
    @overload
    def __call__(
        self, data: Plain, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Any: ...


def per_variable(
    call: Callable[Concatenate[Data, Arguments], Any],
) -> PerVariable[Arguments]:
    """Apply `takes_samples`, and give the call the type `PerVariable`."""
    return cast(PerVariable[Arguments], takes_samples(call))


class SameContainer(Protocol[Arguments]):
    """A call that returns the kind of container that it is given."""

    @overload
    def __call__(
        self, data: Same, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Same: ...
    @overload
    def __call__(
        self, data: Plain, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Any: ...


def same_container(
    call: Callable[Concatenate[Any, Arguments], Any],
) -> SameContainer[Arguments]:
    """Apply `takes_samples`, and give the call the type `SameContainer`."""
    return cast(SameContainer[Arguments], takes_samples(call))


def count(name: str, value: object, minimum: int = 0) -> int:
    """Check that an argument is an integer of at least `minimum`, and return it."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, SupportsIndex):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if operator.index(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}")
    return operator.index(value)
