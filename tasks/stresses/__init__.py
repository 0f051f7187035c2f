"""Named stresses, and the tasks of the stage stresses."""
