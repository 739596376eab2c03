"""pandas, plots and files."""
