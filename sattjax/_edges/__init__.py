"""Files, plots, reports and progress bars, built on the front."""
