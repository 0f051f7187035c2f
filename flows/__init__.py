"""Order, fan-out and schedules: one plan, run directly or through Prefect."""
