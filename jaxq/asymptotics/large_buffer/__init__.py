"""The published limits for a large buffer or level."""
