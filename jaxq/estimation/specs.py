"""Which spec serves each kind of queue."""

from jaxq.estimation.pools.spec import PoolSpec, ReplayedPoolSpec
from jaxq.estimation.queues.base import QueueSpec
from jaxq.estimation.queues.lindley import LindleySpec
from jaxq.estimation.queues.link import LinkSpec, WholeDropSpec
from jaxq.estimation.queues.trace import TraceSpec
from jaxq.model import LindleyQueue, Link, Registry, ReplayedPool, ServerPool, TandemQueue, Trace, WholeDrops

queue_spec = Registry[QueueSpec]("queue", "{} cannot be simulated", "Use one of jaxq's queues")
queue_spec.register(Link, TandemQueue)(LinkSpec)
queue_spec.register(LindleyQueue)(LindleySpec)
queue_spec.register(Trace)(TraceSpec)
queue_spec.register(ServerPool)(PoolSpec)
queue_spec.register(ReplayedPool)(ReplayedPoolSpec)
queue_spec.register(WholeDrops)(WholeDropSpec)
