"""The public interface. Everything else in the package is private."""

from .asymptotics.bounding import Bounds as Bounds, bounds as bounds
from .asymptotics.decay import decay_exponent as decay_exponent
from .asymptotics.tandem import Regime as Regime, regime as regime
from .asymptotics.verb import asymptotic as asymptotic
from .dimensioning.design import Design as Design
from .dimensioning.formula_verb import dimension_by_formula as dimension_by_formula
from .dimensioning.frontier import Frontier as Frontier, frontier as frontier
from .dimensioning.verb import dimension as dimension
from .errors import (
    AssumptionWarning as AssumptionWarning,
    HostError as HostError,
    InputError as InputError,
    JaxqError as JaxqError,
    TargetError as TargetError,
)
from .estimation.forward import Simulation as Simulation, simulate as simulate
from .estimation.paths import SamplePath as SamplePath, sample_path as sample_path
from .estimation.verb import estimate as estimate
from .fitting.results import Fit as Fit
from .fitting.verb import fit as fit
from .fleets.verb import FleetRun as FleetRun, dimension_fleet as dimension_fleet
from .machines.joining import across_hosts as across_hosts
from .model.bursts import Flows as Flows, OnOff as OnOff
from .model.composite import Capped as Capped, Mixture as Mixture, Scaled as Scaled
from .model.continuous import (
    Exponential as Exponential,
    Gamma as Gamma,
    LogNormal as LogNormal,
    Lomax as Lomax,
    Pareto as Pareto,
    Weibull as Weibull,
)
from .model.discrete import (
    Deterministic as Deterministic,
    DiscretePareto as DiscretePareto,
    Geometric as Geometric,
    Zeta as Zeta,
)
from .model.estimate import Estimate as Estimate
from .model.levy import Brownian as Brownian, CompoundPoisson as CompoundPoisson, Stable as Stable
from .model.markov import DBMAP as DBMAP, MarkovFluid as MarkovFluid
from .model.measured import Empirical as Empirical, GeneralizedPareto as GeneralizedPareto
from .model.measures import Delay as Delay, Full as Full, Loss as Loss, LossRate as LossRate, Tail as Tail
from .model.queues import FluidQueue as FluidQueue, LindleyQueue as LindleyQueue, SlottedQueue as SlottedQueue
from .model.tandem import TandemQueue as TandemQueue
from .model.trace import Samples as Samples, Trace as Trace
from .model.traffic import Constant as Constant
from .reports.plots import plot as plot, plot_tail as plot_tail
from .reports.verb import report as report
from .scenario.files import load as load
from .sensitivities.verb import Sensitivity as Sensitivity, sensitivity as sensitivity
from .solvers.verb import exact as exact
from .traces.reading import read_trace as read_trace
