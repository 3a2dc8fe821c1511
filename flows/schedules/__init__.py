"""Studies that run by the clock, as Prefect deployments."""
