"""The SQL of ``where`` and ``derive``: what may be written, and what each column must hold."""
