"""The units of work of a run, which read stored tables, call the engine and write results.

A *batch* is the unit of work: some policies of one cohort. A *cohort* is a name in the results. A
*variant* is the policies of one product that are valued on the same settings. A task is a function
``task(folder, *arguments)`` that writes its results into the folder.
"""
