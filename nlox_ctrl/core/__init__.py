"""What every layer shares: signals, runs, the metric, the `.nlox` file and the errors."""
