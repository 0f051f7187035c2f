"""The movement since an earlier version: match the policies, follow each side, add up."""
