"""One walk for each kind of traffic."""
