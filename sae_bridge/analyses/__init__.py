"""One folder for each analysis: its function, its report and its check in R."""
