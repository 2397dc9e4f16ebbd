"""The public interface. Everything else in the package is private."""

from .asymptotics.bounding import Bounds as Bounds, bounds as bounds
from .asymptotics.verb import asymptotic as asymptotic
from .dimensioning.verb import Design as Design, dimension as dimension
from .errors import (
    AssumptionWarning as AssumptionWarning,
    InputError as InputError,
    JaxqError as JaxqError,
    TargetError as TargetError,
)
from .estimation.forward import Simulation as Simulation, simulate as simulate
from .estimation.paths import SamplePath as SamplePath, sample_path as sample_path
from .estimation.result import Estimate as Estimate
from .estimation.verb import estimate as estimate
from .model.composite import Mixture as Mixture
from .model.continuous import (
    Exponential as Exponential,
    Gamma as Gamma,
    LogNormal as LogNormal,
    Lomax as Lomax,
    Pareto as Pareto,
    Weibull as Weibull,
)
from .model.discrete import Deterministic as Deterministic
from .model.measures import Full as Full, Loss as Loss, LossRate as LossRate
from .model.queues import FluidQueue as FluidQueue
from .model.traffic import Constant as Constant, OnOff as OnOff, Trace as Trace
from .scenario.files import load as load
from .traces.reading import read_trace as read_trace
