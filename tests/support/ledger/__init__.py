"""An insurer's cash ledger in calendar days, written from the manual and without Ultimo's code.

``days`` is the calendar, ``payments`` the kinds of payment, ``products`` what each template pays,
``book`` draws policies and their lives, ``cash`` books a period, and ``files`` writes the inputs.
To add a product, write one function in ``products`` and list it in ``TEMPLATES``.
"""
