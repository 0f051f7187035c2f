"""What the stages reserves and means publish of policies with an account, and what others say."""
