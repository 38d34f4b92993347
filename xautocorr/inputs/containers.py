"""Flatten xarray's containers into mappings by `Key`, and rebuild them for results."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import xarray as xr

Kind: TypeAlias = Literal["DataArray", "Dataset", "DataTree"]
Data: TypeAlias = xr.DataArray | xr.Dataset | xr.DataTree
Several: TypeAlias = xr.Dataset | xr.DataTree
# This annotates calls that return the same kind of container as they are given.
Same = TypeVar("Same", xr.DataArray, xr.Dataset, xr.DataTree)
# `items_of` takes this many variables from a dataset at a time.
_VARIABLES_PER_BATCH = 32


class Key(NamedTuple):
    """The address of a variable: the path of its node in a tree, and its name."""

    node: str
    name: Hashable

    @property
    def path(self) -> str:
        return f"{self.node[1:]}/{self.name}" if self.node != "/" else str(self.name)

    def __str__(self) -> str:
        if self.name is None:
            return "the array"
        return f"variable {self.name!r}" + f" in {self.node!r}" * (self.node != "/")


def split(data: Data) -> tuple[Kind, dict[Key, xr.DataArray]]:
    """Return the kind of container, and each data variable with its coordinates."""
    if isinstance(data, xr.DataArray):
        return "DataArray", {Key("/", data.name): data}
    if isinstance(data, xr.Dataset):
        return "Dataset", {Key("/", name): array for name, array in items_of(data)}
    if isinstance(data, xr.DataTree):
        return "DataTree", {
            Key(path, name): array
            for path, node in tree_nodes(data).items()
            for name, array in items_of(node)
        }
    raise TypeError(
        f"expected samples or estimates, not {type(data).__name__}. Samples are an "
        "array, a list, a table or one of xarray's containers, and open_run reads them "
        "from a file. A State has its results as methods, and estimate() makes "
        "estimates"
    )


def items_of(dataset: xr.Dataset) -> Iterator[tuple[Hashable, xr.DataArray]]:
    """Yield what `Dataset.items` does, but without its quadratic cost.

    xarray scans all variables of a dataset to build each DataArray. So the DataArrays
    are built from small subsets of the dataset.
    """
    names = list(dataset.data_vars)
    for k in range(0, len(names), _VARIABLES_PER_BATCH):
        batch = (
            dataset[names[k : k + _VARIABLES_PER_BATCH]]
            if len(names) > _VARIABLES_PER_BATCH
            else dataset
        )
        yield from batch.items()


def tree_nodes(tree: xr.DataTree) -> dict[str, xr.Dataset]:
    """Return the dataset of each node by its path, as if the tree had no parent."""
    return {
        "/" if node is tree else "/" + node.relative_to(tree): node.to_dataset()
        for node in tree.subtree
    }


def gather_datasets(kind: Kind, results: Mapping[Key, xr.Dataset]) -> Any:
    """Return a DataArray's one result, or a tree with a child for each variable."""
    if kind == "DataArray":
        return next(iter(results.values()))
    paths = child_paths(results)
    return xr.DataTree.from_dict({paths[key]: results[key] for key in results})


def gather_arrays(kind: Kind, results: Mapping[Key, xr.DataArray]) -> Any:
    """Build a container of this kind, with a result in place of each variable."""
    if kind == "DataArray":
        return next(iter(results.values()))
    nodes: dict[str, dict[Hashable, xr.DataArray]] = {}
    for key, result in results.items():
        nodes.setdefault(key.node, {})[key.name] = result
    return gather_nodes(kind, {path: xr.Dataset(node) for path, node in nodes.items()})


def gather_nodes(kind: Kind, nodes: Mapping[str, xr.Dataset]) -> Any:
    """Build a container of this kind, with a result in place of each node."""
    return xr.DataTree.from_dict(nodes) if kind == "DataTree" else nodes["/"]


def child_paths(keys: Mapping[Key, object]) -> dict[Key, str]:
    """Return a valid path in a tree for each variable, as spelt by `safe_names`."""
    siblings: dict[str, list[Hashable]] = {}
    for key in keys:
        siblings.setdefault(key.node, []).append(key.name)
    return {
        Key(node, name): f"{node.rstrip('/')}/{child}"
        for node, names in siblings.items()
        for name, child in safe_names(names).items()
    }


def safe_names(
    names: Iterable[Hashable],
    reserved: Iterable[str] = (),
    forbidden: Iterable[str] = (),
    compared_as: Callable[[str], str] = str,
) -> dict[Hashable, str]:
    """Give each name a distinct spelling that can be one part of a path.

    An underscore replaces each slash, each backslash and each match of the regular
    expressions in `forbidden`. An underscore is also put before a leading dot, and
    appended until the spelling is neither `reserved` nor in use. Two spellings clash if
    `compared_as` maps them to the same text. Names that need no change are assigned
    first.
    """
    pattern = re.compile("|".join([r"[/\\]", *forbidden]))

    def respelled(name: Hashable) -> str:
        text = pattern.sub("_", str(name))
        return "_" + text if text[:1] in ("", ".") else text

    used_spellings, spellings = set(map(compared_as, reserved)), {}
    for name in sorted(dict.fromkeys(names), key=lambda name: respelled(name) != name):
        spelling = respelled(name)
        while compared_as(spelling) in used_spellings:
            spelling += "_"
        used_spellings.add(compared_as(spelling))
        spellings[name] = spelling
    return spellings
