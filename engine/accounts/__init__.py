"""The unit and non-unit parts of policies with an account, and the value of their guarantees."""
