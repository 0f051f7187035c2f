"""The stages of a valuation. ``flows/plan.py`` finds each one's module by the stage's name.

A stage's module has up to three functions:

- ``run(book, executor)`` submits the stage's tasks and returns the outputs to publish.
- ``needs(book)``, optional, lists the stages whose outputs it uses, each as a ``Need``. The plan
  runs those first, once each, and ``run`` finds their outputs in ``book.needed``. A stage that is
  needed but was not asked for is run and not published.
- ``check(book)``, optional, raises ``InputError`` before anything is valued.
"""
