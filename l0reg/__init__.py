"""Best-subset and L0-penalised regression."""
