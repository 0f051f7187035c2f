"""The result store: ``STORE/<name>/<date>/v0001/``, written once and never changed."""
