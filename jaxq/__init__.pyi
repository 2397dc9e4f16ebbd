"""The public interface. Everything else in the package is private."""

from .asymptotics.api import asymptotic as asymptotic
from .asymptotics.bounds.api import Bounds as Bounds, bounds as bounds
from .asymptotics.decay import decay_exponent as decay_exponent
from .asymptotics.large_buffer.tandem import Regime as Regime, regime as regime
from .dimensioning.api import dimension as dimension
from .dimensioning.by_formula import dimension_by_formula as dimension_by_formula
from .dimensioning.design import Design as Design
from .dimensioning.frontier import Frontier as Frontier, frontier as frontier
from .errors import (
    AssumptionWarning as AssumptionWarning,
    HostError as HostError,
    InputError as InputError,
    JaxqError as JaxqError,
    TargetError as TargetError,
)
from .estimation.api import estimate as estimate
from .estimation.simulate import (
    SamplePath as SamplePath,
    Simulation as Simulation,
    sample_path as sample_path,
    simulate as simulate,
)
from .fitting.api import fit as fit
from .fitting.results import Fit as Fit
from .fleets.api import FleetRun as FleetRun, dimension_fleet as dimension_fleet
from .machines.joining import across_hosts as across_hosts
from .model.estimate import Estimate as Estimate
from .model.laws.base import Distribution as Distribution, TailKind as TailKind
from .model.laws.composite import Capped as Capped, Mixture as Mixture, Scaled as Scaled
from .model.laws.continuous import (
    Exponential as Exponential,
    Gamma as Gamma,
    LogNormal as LogNormal,
    Lomax as Lomax,
    Pareto as Pareto,
    Weibull as Weibull,
)
from .model.laws.discrete import (
    Deterministic as Deterministic,
    DiscretePareto as DiscretePareto,
    Geometric as Geometric,
    Zeta as Zeta,
)
from .model.laws.measured import Empirical as Empirical, GeneralizedPareto as GeneralizedPareto
from .model.measures import Delay as Delay, Full as Full, Loss as Loss, LossRate as LossRate, Tail as Tail
from .model.modes import Mode as Mode
from .model.pools import Response as Response, ServerPool as ServerPool, Wait as Wait
from .model.queues import (
    FluidQueue as FluidQueue,
    LindleyQueue as LindleyQueue,
    SlottedQueue as SlottedQueue,
    TandemQueue as TandemQueue,
)
from .model.sources.base import Constant as Constant
from .model.sources.bursts import Flows as Flows, OnOff as OnOff
from .model.sources.levy import Brownian as Brownian, CompoundPoisson as CompoundPoisson, Stable as Stable
from .model.sources.markov import DBMAP as DBMAP, MarkovFluid as MarkovFluid
from .model.sources.semi_markov import SemiMarkov as SemiMarkov
from .model.sources.trace import Samples as Samples, Trace as Trace
from .reports.api import report as report
from .reports.loading import from_json as from_json
from .reports.plots import plot as plot, plot_tail as plot_tail
from .scenario.files import load as load
from .scenario.writing import save as save
from .sensitivities.api import Sensitivity as Sensitivity, sensitivity as sensitivity
from .sensitivities.estimator import estimator as estimator
from .solvers.api import exact as exact
from .traces.api import read_trace as read_trace
