"""What a design is asked: its variables, constraints and cost."""
