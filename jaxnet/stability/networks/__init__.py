"""Questions about given networks: their gains, their stability, and bounds on their chances."""
