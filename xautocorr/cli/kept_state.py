"""Keep the state of a growing run, in the store of `--state` or in memory."""

import os
from collections.abc import Mapping
from dataclasses import replace

from xautocorr.inputs.containers import Key, Kind
from xautocorr.inputs.selection import Selection
from xautocorr.inputs.warning import option
from xautocorr.states.batches import computed
from xautocorr.states.resuming.resume import resumed
from xautocorr.states.state import State
from xautocorr.states.stored import store
from xautocorr.states.variable_state import VariableState

States = dict[Key, VariableState]


class OutdatedStateError(ValueError):
    """A stored state does not fit the files, and no waiting will mend that."""


class KeptState:
    """The states from the last reading of a run, from which the next one resumes.

    They are stored at `path`, or are held only in memory if it is None.
    """

    def __init__(self, path: str | None = None) -> None:
        self._path, self._states = path, States()
        if path is not None and os.path.exists(store.writable(path) / ".zattrs"):
            self._states = store.load(path)[1]

    def updated(self, selection: Selection) -> States:
        """Add the new samples of these variables to their states, and return those."""
        if self._path is None:
            selection = selection.with_n_bins(0)
            try:
                self._states = computed(resumed(selection, self._states))
            except ValueError:
                if not self._states:
                    raise
                # The files no longer match the states, so all samples are read again.
                self._states = computed(resumed(selection, {}))
            return self._states
        try:
            states = computed(resumed(selection, self._matching_states(selection)))
        except ValueError as error:
            if not self._states:
                raise
            raise OutdatedStateError(
                f"cannot go on from {self._path}: {error}. To start anew, delete it or "
                f"give {option('state')} another path"
            ) from None
        # Variables that were not asked for this time stay as they were.
        self._states |= states
        is_flat = all(key.node == "/" for key in self._states)
        kind: Kind = "Dataset" if is_flat else "DataTree"
        State(kind, self._states).save(self._path)
        return states

    def _matching_states(self, selection: Selection) -> Mapping[Key, VariableState]:
        """Return the stored states of the selected variables, pooled as now asked.

        Raise ValueError if they differ from the command in `discard` or in their
        averaging.
        """
        matching_states = {}
        for key in selection.chains.keys() & self._states.keys():
            old, new = self._states[key], selection.chains[key].meta
            if (old.meta.discard, old.meta.averaging) != (new.discard, new.averaging):
                raise ValueError(
                    f"it has {key} with {option('discard', str(old.meta.discard))} and "
                    f"{old.meta.averaging}, but this command with "
                    f"{option('discard', str(new.discard))} and {new.averaging}"
                )
            matching_states[key] = replace(
                old, meta=replace(old.meta, pooled=new.pooled)
            )
        if self._states and not matching_states:
            raise ValueError("it has none of these variables")
        return matching_states
