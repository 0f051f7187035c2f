"""Reading input files into the tables of ``ultimo.schemas``.

``files`` opens a file as a ``Grid`` of text or as typed columns. ``headers`` finds the ``Table`` in
it, and ``parsing`` converts its cells to the declared types, as a ``Parsed`` table with its faults.
``portfolio``, ``rates`` and ``curves`` add what is special to each kind of table.
"""
