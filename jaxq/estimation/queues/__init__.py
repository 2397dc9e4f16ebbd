"""The queue interface, and each kind of queue as an exit problem and as a forward run."""
