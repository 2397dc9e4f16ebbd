"""Distributions, traffic, queues and measures: immutable pytrees that check their own parameters.

The layers above import from here.
"""

from jaxq.model.base import (
    Choice,
    Maybe,
    Model,
    Number,
    NumberOr,
    OneOrMore,
    Rule,
    Several,
    Whole,
    is_in_domain,
    rechecked,
    rules,
)
from jaxq.model.digest import digest, outside_values
from jaxq.model.estimate import Estimate, assemble, known, z_score
from jaxq.model.evident import evident_part, evident_values
from jaxq.model.geometric_sum import GeometricSum, as_geometric_sum
from jaxq.model.laws.base import Distribution, InverseHazard, Law, TailKind, common_span, span_of
from jaxq.model.laws.composite import Capped, Mixture, scaled
from jaxq.model.laws.continuous import Exponential, Pareto
from jaxq.model.laws.discrete import Deterministic, Geometric
from jaxq.model.laws.measured import Empirical, GeneralizedPareto
from jaxq.model.measures import Loss, Measure, Tail
from jaxq.model.modes import Cause, Mode, mode_rows
from jaxq.model.pools import MOST_SERVERS, ReplayedPool, Response, ServerPool, Wait, as_one_server
from jaxq.model.questions import (
    at_last_node,
    ceiling_of,
    check_measure,
    check_node,
    check_one_level,
    check_question,
    check_queue,
    check_stable,
    checked_question,
    checked_queue,
    in_its_units,
    needs_headroom,
)
from jaxq.model.queues import FluidQueue, LindleyQueue, Link, Queue, SlottedQueue, TandemQueue, WholeDrops, trace_of
from jaxq.model.registry import Registry
from jaxq.model.sources.base import Constant, Superposition, Traffic, as_traffic
from jaxq.model.sources.bursts import MOST_SOURCES, Bursts, Flows, OnOff, Population
from jaxq.model.sources.levy import CompoundPoisson, Levy
from jaxq.model.sources.markov import DBMAP, Markov, MarkovFluid
from jaxq.model.sources.matrices import Numbers
from jaxq.model.sources.semi_markov import SemiMarkov
from jaxq.model.sources.trace import Pieces, Reading, Samples, Trace, as_samples
from jaxq.model.sources.triplet import Jumps, PowerJumps, Triplet
