"""Reading input files into the tables of ``ultimo.schemas``."""
