"""What a contract is: its states, transitions, payments and dates, and the policies' data."""
