"""The stages, a module each.

``run(book, executor)`` submits a stage's tasks and returns the outputs to publish. An optional
``check(book)`` raises ``InputError`` before anything is valued.
"""
