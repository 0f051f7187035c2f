"""Reading and validating the inputs, warning of doubtful ones, and cutting them into cohorts."""
