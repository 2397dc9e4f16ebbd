"""The walks of whole queues, and the loops that run queues forward."""
