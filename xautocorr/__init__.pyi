from . import models as models
from .core.status import Status as Status
from .labels.analysis.averages import binning as binning
from .labels.analysis.averages import spectrum as spectrum
from .labels.analysis.averages import summary as summary
from .labels.analysis.averages import tau_int as tau_int
from .labels.analysis.correlation_function import autocorrelation as autocorrelation
from .labels.analysis.equilibration import burn_in as burn_in
from .labels.analysis.quantiles import quantile as quantile
from .labels.analysis.quantiles import rank_diagnostics as rank_diagnostics
from .labels.analysis.separate_modes import modes as modes
from .labels.analysis.thinning import thin as thin
from .labels.derived.bins import bin_averages as bin_averages
from .labels.derived.covariances import covariance as covariance
from .labels.derived.propagation import propagate as propagate
from .labels.derived.reweighting import reweight as reweight
from .labels.inputs.warning import AutocorrWarning as AutocorrWarning
from .labels.results.dataframes import to_table as to_table
from .labels.states.accumulator import Accumulator as Accumulator
from .labels.states.binning_table import BinningTable as BinningTable
from .labels.states.binning_table import from_binning as from_binning
from .labels.states.from_samples import state as state
from .labels.states.state import State as State
from .plotting import plot as plot
from .readers.runs import open_run as open_run
from .readers.text.text_table import open_table as open_table

__version__: str
