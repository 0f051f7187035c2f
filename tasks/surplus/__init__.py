"""The distribution of surplus: a plan, then each batch, then each cohort and the book."""
